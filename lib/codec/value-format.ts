import { writeUint32 } from '../base/bytes.js'

// The layout of an encoded value: a tag of one byte, followed by whatever that tag calls for.
// docs/internals/format.md has the table.

export const Tag = {
  /**
   * Each of the next five tags starts a range of tags. A small integer, a shape's number or a
   * length is added to the tag.
   */
  smallNumber: 0x00,
  shape: 0x40,
  /**
   * For a shape's number from `SHORT` up: its low five bits are in the tag, and the rest in the
   * next byte.
   */
  laterShape: 0x60,
  shortArray: 0x80,
  shortString: 0xa0,

  /**
   * Each of the next five tags is followed by an unsigned, little-endian count. The count has one
   * byte, or two if 1 is added to the tag, or four if 2 is added. For `number`, the count is the
   * value itself. `object` is for an object without a shape, whose field names are written out.
   */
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

  /**
   * Each of the remaining tags is followed by other encoded values, which are its parts. `negative`
   * is followed by the magnitude. `utf16` is for a string with a lone surrogate, which UTF-8 cannot
   * hold. `instance` is followed by the name of a user's type, and by the encoded form.
   */
  negative: 0xe0,
  bigint: 0xe1,
  utf16: 0xe2,
  date: 0xe3,
  map: 0xe4,
  set: 0xe5,
  regExp: 0xe6,
  arrayBuffer: 0xe7,
  typedArray: 0xe8,
  instance: 0xe9,
} as const

/** An unsigned integer fits in the tag if it is below this. */
export const SMALL_NUMBERS = 64
/** A shape's number, or the length of an array or a string, fits in the tag if it is below this. */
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

/**
 * Writes a tag that is followed by a count, and that count. Returns the offset at which they end.
 */
export function writeCounted(bytes: Buffer, at: number, tag: number, count: number): number {
  const width = widthOf(count)
  bytes[at] = tag + (width >> 1)
  bytes[at + 1] = count
  if (width > 1) bytes[at + 2] = count >>> 8
  if (width > 2) writeUint32(bytes, at + 1, count)
  return at + 1 + width
}

/** The number of bytes that a count takes. */
export function widthOf(count: number): 1 | 2 | 4 {
  return count < 0x100 ? 1 : count < 0x10000 ? 2 : 4
}
