import { isUtf8 } from 'node:buffer'
import { className, kindOf } from '../../engine/index.js'
import { writeNumber } from './numbers.js'
import { parseJson } from './parse.js'
import { reviveTags, TAG } from './revive.js'

/** One line: plain JSON for plain data, and type tags for all else that a store keeps. */
export function toTaggedJson(value: unknown): string {
  return isPlain(value) ? JSON.stringify(value) : write(value)
}

/** Undoes {@link toTaggedJson}, or throws a `JsonError`. */
export function fromTaggedJson(text: string): unknown {
  return reviveTags(parseJson(text))
}

/** For plain data, with no tags. Unlike `JSON.stringify`, it gives an integer's true digits. */
export function toUntaggedJson(value: unknown): string {
  if (typeof value !== 'object' || value === null) return write(value)
  return Array.isArray(value)
    ? writeList(value, toUntaggedJson)
    : writeMembers(value, toUntaggedJson)
}

export function keyToJson(bytes: Uint8Array): string {
  const key = asBuffer(bytes)
  return toTaggedJson(isUtf8(key) ? key.toString() : key)
}

/** A line of `export`, and of `list --json`. */
export function entryToJson(key: Uint8Array, value: unknown): string {
  return `{"key":${keyToJson(key)},"value":${toTaggedJson(value)}}`
}

/** Whether `JSON.stringify`, which is much faster, would write the same. */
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
