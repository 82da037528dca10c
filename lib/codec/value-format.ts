import { writeUint32 } from './bytes.js'

// A value is a tag of one byte, and what that says follows. docs/internals/format.md has the table.

export const Tag = {
  /** Each of these five stands for a run of tags, which adds a number or a length. */
  smallNumber: 0x00,
  shape: 0x40,
  /** The shape's number goes on in the next byte. */
  laterShape: 0x60,
  shortArray: 0x80,
  shortString: 0xa0,

  /** Each of these five is followed by a number of one byte, and the next two tags by 2 and 4. */
  number: 0xc0,
  array: 0xc3,
  string: 0xc6,
  buffer: 0xc9,
  object: 0xcc,

  null: 0xd0,
  undefined: 0xd1,
  false: 0xd2,
  true: 0xd3,
  float: 0xd4,

  /** Each of these is followed by other values, which are its parts. */
  negative: 0xe0,
  bigint: 0xe1,
  utf16: 0xe2,
  date: 0xe3,
  map: 0xe4,
  set: 0xe5,
  regExp: 0xe6,
  arrayBuffer: 0xe7,
  typedArray: 0xe8,
} as const

export const SMALL_NUMBERS = 64
/** So many shapes, and lengths of arrays and strings, fit in the tag. */
export const SHORT = 32

/** A typed array is stored with its index here, so this list may only grow at its end. */
export const TYPED_ARRAYS = [
  Int8Array,
  Uint8Array,
  Uint8ClampedArray,
  Int16Array,
  Uint16Array,
  Int32Array,
  Uint32Array,
  Float32Array,
  Float64Array,
  BigInt64Array,
  BigUint64Array,
] as const

/** Writes one of the tags that a number follows, and that number. Returns where they end. */
export function writeCounted(bytes: Buffer, at: number, tag: number, count: number): number {
  const width = widthOf(count)
  bytes[at] = tag + (width >> 1)
  bytes[at + 1] = count
  if (width > 1) bytes[at + 2] = count >>> 8
  if (width > 2) writeUint32(bytes, at + 1, count)
  return at + 1 + width
}

export function widthOf(count: number): 1 | 2 | 4 {
  return count < 0x100 ? 1 : count < 0x10000 ? 2 : 4
}
