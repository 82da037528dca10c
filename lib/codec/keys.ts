import { Buffer, isUtf8 } from 'node:buffer'
import { types } from 'node:util'
import { MAX_KEY_BYTES } from '../base/limits.js'
import { PactError, quote } from '../errors.js'

/**
 * A key inside the engine: a string with one character for each byte. Such strings compare with
 * `<` in byte order and can index a `Map`, and an ASCII key is its own encoding.
 */
export type Key = string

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

/** Returns a string if the key is UTF-8, and its bytes otherwise. */
export function keyForUsers(key: Key): string | Buffer {
  const bytes = keyBytes(key)
  return isUtf8(bytes) ? bytes.toString() : bytes
}

/** Quotes a key for an error message. */
export function describeKey(key: Key): string {
  const bytes = keyBytes(key)
  if (isUtf8(bytes)) return quote(bytes.toString())
  return `0x${bytes.toString('hex', 0, 64)}${bytes.length > 64 ? '…' : ''}`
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
