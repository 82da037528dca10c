import { Buffer } from 'node:buffer'
import { MAX_VALUE_BYTES } from '../base/limits.js'
import type { Key } from './keys.js'
import { Refusal } from './refusal.js'
import { valueOfKey } from './value-codec.js'
import { SHORT, Tag, widthOf, writeCounted } from './value-format.js'
import { blankVersion, keyLength, VERSION_HEADER, versionSize, type Version } from './version.js'

// A flat value is just a string or a `Buffer`, and is encoded as a header followed by its bytes.
// Level stores no other kind, so it uses these functions and saves the copy that `ValueWriter`
// makes.

/** Encodes a flat value. A lone surrogate becomes U+FFFD, as it does in Level. */
export function flatVersion(key: Key, value: string | Uint8Array): Version {
  const isText = typeof value === 'string'
  const length = isText ? Buffer.byteLength(value) : value.length
  const width = isText && length < SHORT ? 0 : widthOf(length)
  if (1 + width + length > MAX_VALUE_BYTES) throw Refusal.tooLarge().toPactError(valueOfKey(key))

  const version = blankVersion(key, 1 + width + length)
  const { bytes } = version
  const header = version.at + VERSION_HEADER + key.length
  if (width === 0) bytes[header] = Tag.shortString + length
  else writeCounted(bytes, header, isText ? Tag.string : Tag.buffer, length)
  if (isText) bytes.write(value, header + 1 + width, length)
  else bytes.set(value, header + 1 + width)
  return version
}

/** Where the bytes of a flat value begin, or `undefined` for a value of any other kind. */
export function flatStart({ bytes, at }: Version): number | undefined {
  const header = at + VERSION_HEADER + keyLength(bytes, at)
  const tag = bytes[header]
  if (tag >= Tag.shortString && tag < Tag.shortString + SHORT) return header + 1
  const step = tag - (tag >= Tag.buffer ? Tag.buffer : Tag.string)
  return step >= 0 && step <= 2 ? header + 1 + (1 << step) : undefined
}

/** Encodes a `Buffer`, given as a string with one character for each of its bytes. */
export function latin1Version(key: Key, value: string): Version {
  const version = blankVersion(key, 1 + widthOf(value.length) + value.length)
  const { bytes, at } = version
  const start = writeCounted(bytes, at + VERSION_HEADER + key.length, Tag.buffer, value.length)
  for (let i = 0; i < value.length; i++) bytes[start + i] = value.charCodeAt(i)
  return version
}

/** The bytes of a flat value, with one character for each, or `undefined` for any other value. */
export function flatLatin1(version: Version): string | undefined {
  const start = flatStart(version)
  const { bytes, at } = version
  return start === undefined ? start : bytes.toString('latin1', start, at + versionSize(bytes, at))
}
