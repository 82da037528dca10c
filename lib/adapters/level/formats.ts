import { types } from 'node:util'
import { copyBytes } from '../../base/bytes.js'
import {
  describeKey,
  encodeKey,
  END_OF_KEYS,
  flatStart,
  flatVersion,
  keyLength,
  keyOf,
  successor,
  VERSION_HEADER,
  versionSize,
  type Key,
  type KeyRange,
  type ValueCodec,
  type Version,
} from '../../engine/index.js'
import { levelError } from './level-errors.js'
import { toLevelValue } from './values.js'

// Converts between Level's keys, values and bounds and the engine's.
//
// Level treats everything as bytes, and text as its UTF-8. So a lone surrogate that is written
// becomes U+FFFD, and so do invalid bytes that are read as text. The same happens here.

/** A key or a value, once abstract-level has applied the user's encoding. */
export type Data = string | Uint8Array
/** The form in which abstract-level asks for a key or a value. */
export type Format = 'utf8' | 'buffer' | 'view'

/** The bounds of an iterator or of `clear`. */
export interface Bounds {
  gt?: Data
  gte?: Data
  lt?: Data
  lte?: Data
}

/** Encodes a key for the engine. */
export function storedKey(key: Data): Key {
  return encodeKey(typeof key === 'string' ? key.toWellFormed() : key)
}

/**
 * Encodes a value. Text is stored as a string and bytes as a `Buffer`, and `open()` shows them so.
 */
export function storedVersion(key: Key, value: Data): Version {
  if (typeof value === 'string' || types.isUint8Array(value)) return flatVersion(key, value)
  throw new TypeError(`The value encoding must give a string or bytes, not ${typeof value}`)
}

/** Encodes bounds. Unlike in the store's `range()`, `gte` and `lte` override `gt` and `lt`. */
export function storedRange({ gt, gte, lt, lte }: Bounds): KeyRange {
  const range = { from: '', to: END_OF_KEYS }
  if (gte !== undefined) range.from = storedKey(gte)
  else if (gt !== undefined) range.from = successor(storedKey(gt))
  if (lte !== undefined) range.to = successor(storedKey(lte))
  else if (lt !== undefined) range.to = storedKey(lt)
  return range
}

/** Copies a version's key out, in the given format. */
export function keyAs(format: Format, { bytes, at }: Version): Data {
  const start = at + VERSION_HEADER
  return copyAs(format, bytes, start, start + keyLength(bytes, at))
}

/** Copies a version's value out. One that `open()` stored as an object is given as JSON. */
export function valueAs(format: Format, codec: ValueCodec, version: Version): Data {
  const { bytes, at } = version
  const start = flatStart(version)
  if (start !== undefined) return copyAs(format, bytes, start, at + versionSize(bytes, at))

  const value = toLevelValue(codec.decode(version))
  if (value === undefined) {
    const message =
      `The value of ${describeKey(keyOf(bytes, at))} has no exact form as UTF-8, a ` +
      "Uint8Array or JSON. Read it with open() from 'pactdb'."
    throw levelError('LEVEL_DECODE_ERROR', message)
  }
  const flat = Buffer.from(value)
  return copyAs(format, flat, 0, flat.length)
}

function copyAs(format: Format, bytes: Buffer, start: number, end: number): Data {
  if (format === 'utf8') return bytes.toString('utf8', start, end)
  // The copy avoids Node.js's pool, because programs for Level may take `value.buffer` to be the
  // value.
  const copy = Buffer.allocUnsafeSlow(end - start)
  copyBytes(bytes, start, end - start, copy, 0)
  return copy
}
