import { Buffer, isUtf8 } from 'node:buffer'
import { types } from 'node:util'
import { MAX_KEY_BYTES } from '../base/limits.js'
import { PactError, quote } from '../errors.js'
import { decodeTuple, describeTuple, type Part } from './tuple.js'

/**
 * A key inside the engine: a string with one character for each byte. Such strings compare with
 * `<` in byte order and can index a `Map`, and an ASCII key is its own encoding.
 *
 * A user's key may hold any bytes, so the keys that pactdb needs for itself begin with a character
 * that is greater than any byte. `encodeKey` cannot make one of those. By their first character:
 *
 *     U+0000 to U+00FF   users' keys, with the empty key before them
 *     U+0100 and U+0101  names of locks, which no object has (see `key-range.ts`)
 *     U+0102 to U+01FF   the second key space, which holds pactdb's own objects
 */
export type Key = string

/** A key of the second space has this added to the code of its first byte. */
export const SECOND_SPACE_OFFSET = 0x100
/** The least first byte in the second space. The two below it would give the names of locks. */
const FIRST_KIND = 2

/** The kinds of the keys that collections have. Each is followed by a tuple that begins with a collection's name. */
export const CollectionKind = { definition: 3, record: 4, entry: 5, progress: 6 } as const

/** The name of the index that orders a collection's records by expiry. Users cannot give this name. */
export const EXPIRY_INDEX = ''

export type KeyEncoding = 'utf8' | 'bytes'

/** From this length on, a call into Node costs less than a loop over the key. */
export const LONG_KEY = 64

/** Checks and encodes a user's key. `name` is what an error calls it. */
export function encodeKey(key: unknown, name = 'key'): Key {
  if (typeof key === 'string') {
    checkLength(key.length, name)
    if (isAscii(key)) return key
    if (key.isWellFormed()) return encodeKey(Buffer.from(key), name)
    throw new PactError(
      'PACT_INVALID_KEY',
      `The ${name} ${quote(key)} has a lone surrogate, so it has no UTF-8 form. ` +
        'Use toWellFormed() on it, or pass bytes.',
    )
  }
  if (!types.isUint8Array(key)) {
    const type = key === null ? 'null' : typeof key
    throw new TypeError(`The ${name} must be a string or a Uint8Array, but is of type ${type}`)
  }
  checkLength(key.length, name)
  return Buffer.from(key.buffer, key.byteOffset, key.length).toString('latin1')
}

/**
 * Makes a key of the second space. `kind` is its first byte, which says what the key is for, and
 * `rest` has one character for each further byte.
 */
export function secondSpaceKey(kind: number, rest: Key): Key {
  if (!(kind >= FIRST_KIND && kind <= 0xff)) throw new TypeError('The kind must be from 2 to 255')
  checkLength(1 + rest.length, 'key')
  return String.fromCharCode(SECOND_SPACE_OFFSET + kind) + rest
}

/** True for a key that `secondSpaceKey` could have made. */
export function isSecondSpaceKey(key: Key): boolean {
  return key.length > 0 && key.charCodeAt(0) >= SECOND_SPACE_OFFSET + FIRST_KIND
}

/** Takes a key of the second space apart, or returns `undefined` for any other key. */
export function parseSecondSpaceKey(key: Key): { kind: number; rest: Key } | undefined {
  if (!isSecondSpaceKey(key)) return undefined
  return { kind: key.charCodeAt(0) - SECOND_SPACE_OFFSET, rest: key.slice(1) }
}

/** Turns a key back into what a user asked for. A key that is not UTF-8 cannot be a string. */
export function decodeKey(key: Key, encoding: KeyEncoding): string | Buffer {
  if (encoding === 'bytes') return keyBytes(key)
  if (isAscii(key)) return key
  const bytes = keyBytes(key)
  if (isUtf8(bytes)) return bytes.toString()
  throw new PactError(
    'PACT_INVALID_KEY',
    `The key ${describeKey(key)} is not UTF-8. Read this range with keyEncoding: 'bytes'.`,
  )
}

/**
 * The bytes get memory of their own, because a slice of Node's shared pool would expose its
 * neighbours.
 */
function keyBytes(key: Key): Buffer {
  return Buffer.alloc(key.length, key, 'latin1')
}

/** Returns a string if the key is UTF-8, and its bytes otherwise. pactdb's own keys are described. */
export function keyForUsers(key: Key): string | Buffer {
  if (isSecondSpaceKey(key)) return describeKey(key)
  const bytes = keyBytes(key)
  return isUtf8(bytes) ? bytes.toString() : bytes
}

/** Quotes a key for an error message. A collection's key is described, as `record 17 of "orders"`. */
export function describeKey(key: Key): string {
  const own = parseSecondSpaceKey(key)
  if (own !== undefined)
    return describeCollectionKey(key) ?? `internal ${own.kind} ${describeKey(own.rest)}`
  const bytes = keyBytes(key)
  if (isUtf8(bytes)) return quote(bytes.toString())
  return `0x${bytes.toString('hex', 0, 64)}${bytes.length > 64 ? '…' : ''}`
}

/** Names a key in a sentence: `the key "a"`, or `the record 17 of "orders"`. */
export function theKey(key: Key): string {
  return `the ${describeCollectionKey(key) ?? `key ${describeKey(key)}`}`
}

/** Describes a key of a collection, or a bound of a range of them. Any other key gives `undefined`. */
export function describeCollectionKey(key: Key): string | undefined {
  const own = parseSecondSpaceKey(key)
  if (own === undefined) return undefined
  // A bound may stop within a string, and the end of a range is its start followed by 0xff.
  const describe = (tuple: string): string | undefined =>
    describeParts(own.kind, decodeTuple(tuple) ?? decodeTuple(`${tuple}\0`) ?? [])
  const isEnd = own.rest.endsWith('\xff') && decodeTuple(own.rest) === undefined
  const start = isEnd ? describe(own.rest.slice(0, -1)) : undefined
  return start === undefined ? describe(own.rest) : `end of the ${start}`
}

function describeParts(kind: number, [collection, ...parts]: Part[]): string | undefined {
  if (typeof collection !== 'string') return undefined
  const ofIt = `of ${quote(collection)}`
  const [first, ...others] = parts
  switch (kind) {
    case CollectionKind.definition:
      return parts.length === 0 ? `definition ${ofIt}` : undefined
    case CollectionKind.record:
      return parts.length === 0 ? `records ${ofIt}` : `record ${describeTuple(parts)} ${ofIt}`
    case CollectionKind.entry: {
      if (typeof first !== 'string') return parts.length === 0 ? `indexes ${ofIt}` : undefined
      const entries = others.length === 0 ? 'entries' : `entry ${describeTuple(others)}`
      return `${entries} in ${describeIndex(collection, first)}`
    }
    case CollectionKind.progress:
      if (first !== 'build' && first !== 'migration') return `progress ${ofIt}`
      return `progress of the ${first} ${describeTuple(others)} ${ofIt}`
    default:
      return undefined
  }
}

/** Names an index in a sentence. */
export function describeIndex(collection: string, index: string): string {
  const which = index === EXPIRY_INDEX ? 'expiry index' : `index ${quote(index)}`
  return `the ${which} of ${quote(collection)}`
}

function isAscii(text: string): boolean {
  return Buffer.byteLength(text) === text.length
}

function checkLength(length: number, name: string): void {
  if (length <= MAX_KEY_BYTES) return
  throw new PactError(
    'PACT_LIMIT',
    `The ${name} is longer than the limit of 16 KiB. Use a shorter one, such as its hash.`,
  )
}
