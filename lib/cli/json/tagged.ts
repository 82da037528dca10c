// Tagged JSON, in which the command prints and reads values. Plain data is plain JSON. Any other
// value that a store can hold is a tag: an object such as `{"$pact":"Set","value":[1]}`. Reading
// what was written always gives an equal value. The first half of this file writes, and the second
// reads.
import { isUtf8 } from 'node:buffer'
import { MAX_TYPE_NAME_LENGTH } from '../../base/limits.js'
import { isRecord } from '../../base/plain-objects.js'
import {
  className,
  isOpaque,
  isTypeName,
  kindOf,
  OpaqueInstance,
  TYPED_ARRAYS,
} from '../../engine/index.js'
import { quote } from '../../errors.js'
import { InvalidInput } from './errors.js'
import { checkCollectionSize, parseBigInt } from './limits.js'
import { writeNumber } from './numbers.js'
import { parseJson, type JsonObject } from './parse.js'

/**
 * Every object with this member is a tag, and an unknown type is refused. So a new type changes
 * the meaning of no file that could be read before.
 */
export const TAG = '$pact'

/** Writes any stored value as one line of tagged JSON. */
export function toTaggedJson(value: unknown): string {
  return isPlain(value) ? JSON.stringify(value) : write(value)
}

/** Undoes {@link toTaggedJson}, or throws an `InvalidInput`. */
export function fromTaggedJson(text: string): unknown {
  return reviveTags(parseJson(text))
}

/** Writes plain data with no tags. Unlike `JSON.stringify`, this gives an integer's true digits. */
export function toUntaggedJson(value: unknown): string {
  if (typeof value !== 'object' || value === null) return write(value)
  return Array.isArray(value)
    ? writeList(value, toUntaggedJson)
    : writeMembers(value, toUntaggedJson)
}

/** Writes a key as a JSON string, or as a `Buffer` tag if it is not UTF-8. */
export function keyToJson(bytes: Uint8Array): string {
  const key = asBuffer(bytes)
  return toTaggedJson(isUtf8(key) ? key.toString() : key)
}

/** Writes a key and its value as a line of `export`, or of `list --json`. */
export function entryToJson(key: Uint8Array, value: unknown): string {
  return `{"key":${keyToJson(key)},"value":${toTaggedJson(value)}}`
}

/** True if `JSON.stringify`, which is much faster, would write the same text. */
function isPlain(value: unknown): boolean {
  if (typeof value === 'number') return Math.abs(value) <= Number.MAX_SAFE_INTEGER
  if (typeof value === 'string' || typeof value === 'boolean' || value === null) return true
  if (typeof value !== 'object') return false
  if (Array.isArray(value)) return !value.includes(undefined) && value.every(isPlain)
  const isUntagged = Object.getPrototypeOf(value) === Object.prototype && !(TAG in value)
  return isUntagged && Object.values(value).every(isPlain)
}

function write(value: unknown): string {
  switch (typeof value) {
    case 'undefined':
      return `{"${TAG}":"undefined"}`
    case 'number':
      return Number.isFinite(value) ? writeNumber(value) : tag('Number', `"${value}"`)
    case 'bigint':
      return tag('BigInt', `"${String(value)}"`)
    case 'object':
      return value === null ? 'null' : writeObject(value)
    default:
      return JSON.stringify(value)
  }
}

function writeObject(value: object): string {
  switch (kindOf(value)) {
    case 'object':
      return Object.hasOwn(value, TAG) ? tag('Object', writeMembers(value)) : writeMembers(value)
    case 'array':
      return writeList(value as unknown[])
    case 'date':
      return tag('Date', JSON.stringify(value))
    case 'map':
    case 'set':
      return tag(className(value), writeList(value as Iterable<unknown>))
    case 'regExp': {
      const { source, flags, lastIndex } = value as RegExp
      return tag('RegExp', writeMembers({ source, flags, ...(lastIndex !== 0 && { lastIndex }) }))
    }
    case 'arrayBuffer':
      return tag('ArrayBuffer', writeBytes(new Uint8Array(value as ArrayBuffer)))
    case 'buffer':
    case 'typedArray':
      return tag(className(value), writeBytes(value as ArrayBufferView))
    case undefined:
      if (isOpaque(value))
        return `{"${TAG}":"Instance","type":${JSON.stringify(value.type)},"value":${write(value.encoded)}}`
      throw new TypeError(`A store keeps no instance of ${className(value)}`)
  }
}

function writeMembers(object: object, writeOne = write): string {
  const members = Object.entries(object).map(
    ([name, member]) => `${JSON.stringify(name)}:${writeOne(member)}`,
  )
  return `{${members.join(',')}}`
}

function writeList(members: Iterable<unknown>, writeOne = write): string {
  return `[${Array.from(members, writeOne).join(',')}]`
}

function writeBytes(view: ArrayBufferView): string {
  return `"${asBuffer(view).toString('base64')}"`
}

function asBuffer({ buffer, byteOffset, byteLength }: ArrayBufferView): Buffer {
  return Buffer.from(buffer, byteOffset, byteLength)
}

function tag(type: string, json: string): string {
  return `{"${TAG}":"${type}","value":${json}}`
}

/** Matches a time that has a zone, and is no finer than the millisecond that a `Date` keeps. */
const TIMESTAMP =
  /^((?:\d{4}|[+-]\d{6})-\d\d-\d\d)[T ](\d\d:\d\d:\d\d(?:\.\d{1,3}0{0,6})?)(Z|[+-]\d\d:?\d\d)$/

interface TagType {
  /** Describes a valid `value` of the tag, for an error message. */
  readonly expects: string
  /** Builds what the tag stands for. Returns `undefined` if its `value` is not valid. */
  revive(value: unknown): unknown
}

const TYPES = new Map<string, TagType>([
  ['Number', { expects: '"NaN", "Infinity" or "-Infinity"', revive: toNumber }],
  ['BigInt', { expects: 'a string of digits', revive: toBigInt }],
  ['Date', { expects: 'a time such as "2026-01-31T12:00:00.000Z", or null', revive: toDate }],
  ['Map', { expects: 'an array of [key, value] pairs, with no key twice', revive: toMap }],
  ['Set', { expects: 'an array with no member twice', revive: toSet }],
  ['RegExp', { expects: 'an object with a valid "source" and "flags"', revive: toRegExp }],
  ['Object', { expects: 'an object', revive: toObject }],
  ['Buffer', { expects: 'base64', revive: toBuffer }],
  ['ArrayBuffer', { expects: 'base64', revive: (value) => toArrayBuffer(value, 1) }],
])
for (const Type of TYPED_ARRAYS) {
  const revive = (value: unknown): unknown => {
    const buffer = toArrayBuffer(value, Type.BYTES_PER_ELEMENT)
    return buffer && new Type(buffer)
  }
  TYPES.set(Type.name, { expects: 'base64 of whole elements', revive })
}

/** Turns the tags in freshly parsed JSON into what they stand for, in place where it can. */
export function reviveTags(json: unknown): unknown {
  if (Array.isArray(json)) return reviveElements(json)
  if (!isRecord(json)) return json
  return Object.hasOwn(json, TAG) ? reviveTag(json) : reviveMembers(json)
}

function reviveElements(array: unknown[]): unknown[] {
  for (let i = 0; i < array.length; i++) {
    if (typeof array[i] === 'object') array[i] = reviveTags(array[i])
  }
  return array
}

function reviveMembers(object: JsonObject): JsonObject {
  for (const name of Object.keys(object)) {
    if (typeof object[name] === 'object') object[name] = reviveTags(object[name])
  }
  return object
}

function reviveTag({ [TAG]: name, ...rest }: JsonObject): unknown {
  const members = Object.keys(rest)
  if (name === 'undefined') {
    if (members.length === 0) return undefined
    throw new InvalidInput('A tag of the type "undefined" must have no other member.')
  }
  if (name === 'Instance') return toInstance(rest)
  const type = typeof name === 'string' ? TYPES.get(name) : undefined
  if (type === undefined) {
    throw new InvalidInput(
      `"${TAG}" marks a type tag, but ${typeof name === 'string' ? quote(name) : 'its value'} is ` +
        'no type that this release knows. If a newer pactdb wrote it, upgrade. If the object is ' +
        `your own, write it as {"${TAG}":"Object","value":{…}}.`,
    )
  }
  const revived = members.length === 1 && 'value' in rest ? type.revive(rest.value) : undefined
  if (revived !== undefined) return revived
  throw new InvalidInput(
    `A tag of the type "${String(name)}" must have one other member, "value": ${type.expects}.`,
  )
}

function toInstance({ type, value, ...rest }: JsonObject): OpaqueInstance {
  const encoded = reviveTags(value)
  if (isTypeName(type) && encoded !== undefined && Object.keys(rest).length === 0)
    return new OpaqueInstance(type, encoded)
  throw new InvalidInput(
    'A tag of the type "Instance" must have two other members: "type", a name of 1 to ' +
      `${MAX_TYPE_NAME_LENGTH} characters, and "value", the encoded form.`,
  )
}

function toNumber(value: unknown): number | undefined {
  return [NaN, Infinity, -Infinity].find((number) => String(number) === value)
}

function toBigInt(value: unknown): bigint | undefined {
  return typeof value === 'string' && /^-?\d+$/.test(value) ? parseBigInt(value) : undefined
}

/**
 * The text is checked first, because `new Date` also takes local times, and reads February 30 as a
 * day in March.
 */
function toDate(value: unknown): Date | undefined {
  if (value === null) return new Date(NaN)
  const parts = typeof value === 'string' ? TIMESTAMP.exec(value) : null
  if (parts === null) return undefined
  const [, day, time, zone] = parts
  const isRealDay = new Date(`${day}T00:00Z`).getUTCDate() === Number(day.slice(-2))
  const date = new Date(`${day}T${time}${zone}`)
  return isRealDay && !Number.isNaN(date.getTime()) ? date : undefined
}

function toMap(value: unknown): Map<unknown, unknown> | undefined {
  const isPair = (entry: unknown): boolean => Array.isArray(entry) && entry.length === 2
  if (!Array.isArray(value) || !value.every(isPair)) return undefined
  checkCollectionSize('Map', value.length)
  const map = new Map(reviveElements(value) as [unknown, unknown][])
  return map.size === value.length ? map : undefined
}

function toSet(value: unknown): Set<unknown> | undefined {
  if (!Array.isArray(value)) return undefined
  checkCollectionSize('Set', value.length)
  const set = new Set(reviveElements(value))
  return set.size === value.length ? set : undefined
}

function toRegExp(value: unknown): RegExp | undefined {
  if (!isRecord(value)) return undefined
  const { source, flags, lastIndex = 0, ...rest } = value
  if (typeof source !== 'string' || typeof flags !== 'string') return undefined
  if (Object.keys(rest).length > 0) return undefined
  try {
    return Object.assign(new RegExp(source, flags), { lastIndex: reviveTags(lastIndex) })
  } catch (error) {
    if (error instanceof SyntaxError) return undefined
    throw error
  }
}

function toObject(value: unknown): JsonObject | undefined {
  return isRecord(value) ? reviveMembers(value) : undefined
}

/** The bytes are encoded again as a check, because Node's decoder skips whatever is not base64. */
function toBuffer(value: unknown): Buffer | undefined {
  if (typeof value !== 'string') return undefined
  const bytes = Buffer.from(value, 'base64')
  return bytes.toString('base64') === value ? bytes : undefined
}

function toArrayBuffer(value: unknown, elementSize: number): ArrayBuffer | undefined {
  const bytes = toBuffer(value)
  if (bytes === undefined || bytes.length % elementSize !== 0) return undefined
  return new Uint8Array(bytes).buffer
}
