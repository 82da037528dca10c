// Converts between stored values and MessagePack, with msgpackr doing the encoding.
//
// Left to itself, msgpackr changes some values in silence, and writes others in ways that only it
// can read. So it is given only what MessagePack has a standard form for, and `undefined`. Every
// other value becomes a tagged array: its first element is a type tag, which is an extension that
// holds a type's name, and the rest are the value's parts. docs/reference/import-export.md lists them.
//
// Both conversions change arrays and objects in place, so that a large value is not held twice.
import * as msgpackr from 'msgpackr/pack'
import { setField } from '../../../base/plain-objects.js'
import {
  className,
  isOpaque,
  isTypeName,
  kindOf,
  OpaqueInstance,
  TYPED_ARRAYS,
} from '../../../engine/index.js'
import { quote } from '../../../errors.js'
import { InvalidInput } from '../../json/errors.js'
import { checkCollectionSize, checkObjectSize } from '../../json/limits.js'
import type { JsonObject } from '../../json/parse.js'
import { Extension } from './scan.js'

// Unlike the main entry, this one never loads the optional native addon, so decoding is the same on
// every machine. Its own declarations do not resolve under `nodenext`.
const { addExtension, Packr } = msgpackr as typeof import('msgpackr')

/** The first element of a tagged array. */
class TypeTag {
  readonly name: string

  constructor(name: string) {
    this.name = name
  }
}

addExtension({
  Class: TypeTag,
  type: Extension.typeTag,
  pack: ({ name }: TypeTag) => Buffer.from(name, 'latin1'),
  unpack: (name) => new TypeTag(Buffer.from(name).toString('latin1')),
})

const packr = new Packr({ useRecords: false, variableMapSize: true, useToJSON: false })

/** Encodes a value as a store returns it, and leaves that value unusable. */
export function packValue(value: unknown): Buffer {
  return packr.pack(toStandard(value))
}

/**
 * Decodes one item that `scanItem` has accepted, and in which it counted `members` entries of maps.
 * Throws an {@link InvalidInput} for what cannot be stored as it stands. Buffers in the result are views
 * of `bytes`.
 */
export function unpackValue(bytes: Buffer, members: number): unknown {
  const tally = { members: 0 }
  const value = fromStandard(packr.unpack(bytes), tally)
  if (tally.members === members) return value
  throw new InvalidInput('A map has the same key twice. Remove one.')
}

/** True if every library reads this back from a `str`. Several drop a leading U+FEFF. */
export function fitsStr(text: string): boolean {
  return text.isWellFormed() && !text.startsWith('\ufeff')
}

function toStandard(value: unknown): unknown {
  switch (typeof value) {
    case 'string':
      return fitsStr(value) ? value : tagged('String', [Buffer.from(value, 'utf16le')])
    case 'number':
      // msgpackr would write an integer past 32 bits as a float, unless it is given a bigint.
      return Number.isSafeInteger(value) && (value | 0) !== value ? BigInt(value) : value
    case 'bigint':
      // Hexadecimal digits take linear time to convert, and decimal ones do not.
      return tagged('BigInt', [
        value < 0n ? `-0x${(-value).toString(16)}` : `0x${value.toString(16)}`,
      ])
    case 'object':
      return value === null ? null : objectToStandard(value)
    default:
      return value
  }
}

function objectToStandard(value: object): unknown {
  switch (kindOf(value)) {
    case 'object': {
      const object = value as JsonObject
      const names = Object.keys(object)
      if (!names.every((name) => name !== '__proto__' && fitsStr(name))) {
        return tagged('Object', Object.entries(object).flat())
      }
      for (const name of names) object[name] = toStandard(object[name])
      return object
    }
    case 'array': {
      const array = value as unknown[]
      for (let i = 0; i < array.length; i++) array[i] = toStandard(array[i])
      return array
    }
    case 'date':
      return Number.isNaN((value as Date).getTime()) ? tagged('Date', []) : value
    case 'map':
      return tagged('Map', [...(value as Map<unknown, unknown>)].flat())
    case 'set':
      return tagged('Set', [...(value as Set<unknown>)])
    case 'regExp': {
      const { source, flags, lastIndex } = value as RegExp
      return tagged('RegExp', [source, flags, lastIndex])
    }
    case 'buffer':
      return value
    case 'arrayBuffer':
      return tagged('ArrayBuffer', [Buffer.from(value as ArrayBuffer)])
    case 'typedArray': {
      const { buffer, byteOffset, byteLength } = value as ArrayBufferView
      return tagged(className(value), [Buffer.from(buffer, byteOffset, byteLength)])
    }
    case undefined:
      if (isOpaque(value)) return tagged('Instance', [value.type, value.encoded])
      throw new TypeError(`A store keeps no instance of ${className(value)}`)
  }
}

function tagged(type: string, parts: readonly unknown[]): unknown[] {
  return [new TypeTag(type), ...parts.map(toStandard)]
}

interface TaggedType {
  /** What must follow the tag, for an error message. */
  readonly expects: string
  /** Builds the value from the elements after the tag. Returns `undefined` if they are wrong. */
  revive(parts: unknown[]): unknown
}

const TYPES = new Map<string, TaggedType>([
  ['BigInt', { expects: 'one str such as "-0x1f"', revive: toBigInt }],
  [
    'String',
    { expects: 'one bin of UTF-16LE', revive: (parts) => binOf(parts, 2)?.toString('utf16le') },
  ],
  [
    'Date',
    { expects: 'nothing', revive: (parts) => (parts.length > 0 ? undefined : new Date(NaN)) },
  ],
  ['Map', { expects: 'keys and values in turn, with no key twice', revive: toMap }],
  ['Set', { expects: 'its members, with none twice', revive: toSet }],
  ['Object', { expects: 'names and values in turn, with no name twice', revive: toObject }],
  ['RegExp', { expects: 'a valid source, flags and lastIndex', revive: toRegExp }],
  ['Instance', { expects: "a type's name and an encoded form", revive: toInstance }],
  ['ArrayBuffer', { expects: 'one bin', revive: (parts) => toArrayBuffer(parts, 1) }],
])
for (const Type of TYPED_ARRAYS) {
  const revive = (parts: unknown[]): unknown => {
    const buffer = toArrayBuffer(parts, Type.BYTES_PER_ELEMENT)
    return buffer && new Type(buffer)
  }
  TYPES.set(Type.name, { expects: 'one bin of whole elements', revive })
}

/** Undoes `toStandard`, and adds the members of each map to `tally`. */
function fromStandard(item: unknown, tally: { members: number }): unknown {
  // msgpackr gives every 64-bit integer as a bigint.
  if (typeof item === 'bigint') return Number.isSafeInteger(Number(item)) ? Number(item) : item
  if (typeof item !== 'object' || item === null) return item
  if (item instanceof Date || item instanceof Uint8Array) return item
  if (item instanceof TypeTag)
    throw new InvalidInput('A type tag must be the first element of an array.')
  if (!Array.isArray(item)) {
    const object = item as JsonObject
    for (const name of Object.keys(object)) {
      object[name] = fromStandard(object[name], tally)
      tally.members++
    }
    return object
  }
  const array: unknown[] = item
  const tag = array[0] instanceof TypeTag ? (array.shift() as TypeTag) : undefined
  for (let i = 0; i < array.length; i++) array[i] = fromStandard(array[i], tally)
  return tag === undefined ? array : reviveTagged(tag, array)
}

function reviveTagged({ name }: TypeTag, parts: unknown[]): unknown {
  const type = TYPES.get(name)
  if (type === undefined) {
    throw new InvalidInput(
      `The type tag ${quote(name, 40)} is no type that this release knows. If a newer pactdb wrote it, upgrade.`,
    )
  }
  const value = type.revive(parts)
  if (value !== undefined) return value
  throw new InvalidInput(`The type tag "${name}" must be followed by ${type.expects}.`)
}

function toBigInt([text, ...rest]: unknown[]): bigint | undefined {
  if (typeof text !== 'string' || rest.length > 0 || !/^-?0x[\da-f]+$/i.test(text)) return undefined
  try {
    return text.startsWith('-') ? -BigInt(text.slice(1)) : BigInt(text)
  } catch {
    throw new InvalidInput('A bigint passes the limit of 2^30 bits.')
  }
}

function toMap(parts: unknown[]): Map<unknown, unknown> | undefined {
  checkCollectionSize('Map', parts.length / 2)
  const map = new Map<unknown, unknown>()
  for (let i = 0; i < parts.length; i += 2) map.set(parts[i], parts[i + 1])
  return map.size === parts.length / 2 ? map : undefined
}

function toSet(parts: unknown[]): Set<unknown> | undefined {
  checkCollectionSize('Set', parts.length)
  const set = new Set(parts)
  return set.size === parts.length ? set : undefined
}

function toObject(parts: unknown[]): JsonObject | undefined {
  if (parts.length % 2 !== 0) return undefined
  const names = parts.filter((_, i) => i % 2 === 0)
  if (!names.every((name) => typeof name === 'string')) return undefined
  checkObjectSize(names.length, names.filter((name) => /^\d+$/.test(name)).length)
  const object: JsonObject = {}
  for (const [i, name] of names.entries()) {
    if (Object.hasOwn(object, name)) return undefined
    setField(object, name, parts[2 * i + 1])
  }
  return object
}

function toRegExp(parts: unknown[]): RegExp | undefined {
  const [source, flags, lastIndex] = parts
  if (parts.length !== 3 || typeof source !== 'string' || typeof flags !== 'string')
    return undefined
  try {
    return Object.assign(new RegExp(source, flags), { lastIndex })
  } catch (error) {
    if (error instanceof SyntaxError) return undefined
    throw error
  }
}

function toInstance(parts: unknown[]): OpaqueInstance | undefined {
  const [type, encoded] = parts
  const isValid = parts.length === 2 && isTypeName(type) && encoded !== undefined
  return isValid ? new OpaqueInstance(type, encoded) : undefined
}

function toArrayBuffer(parts: unknown[], elementSize: number): ArrayBuffer | undefined {
  const bytes = binOf(parts, elementSize)
  return bytes && new Uint8Array(bytes).buffer
}

/** Returns the only part, if that is bytes that make whole elements of this size. */
function binOf(parts: unknown[], elementSize: number): Buffer | undefined {
  const [bytes] = parts
  const isValid = parts.length === 1 && Buffer.isBuffer(bytes) && bytes.length % elementSize === 0
  return isValid ? bytes : undefined
}
