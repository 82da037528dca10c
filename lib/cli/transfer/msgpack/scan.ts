// Finds where a MessagePack item ends, and checks the item before msgpackr is given it.
//
// msgpackr cannot be left to do either. It replaces invalid UTF-8, drops a leading U+FEFF, renames
// the key `__proto__`, turns other keys into strings and rounds timestamps, all in silence. It also
// obeys extensions of its own, and has no limit on depth or memory. An item that passes this scan
// has none of that in it. The formats are those of the MessagePack specification.
import { isUtf8 } from 'node:buffer'
import { MAX_VALUE_DEPTH } from '../../../base/limits.js'
import { InvalidInput } from '../../json/errors.js'
import { stringBytes } from '../../json/heap.js'
import { checkArrayLength, checkObjectSize } from '../../json/limits.js'

/** The extension types that an export uses. Any other is refused. */
export const Extension = { timestamp: -1, undefined: 0, typeTag: 1 } as const

/** The record's own map and a tagged array around a scalar come on top of a value's levels. */
const MAX_DEPTH = MAX_VALUE_DEPTH + 3
const MAX_TAG_BYTES = 255
const MAX_DATE_MS = 8.64e15
const PROTO = Buffer.from('__proto__')
const BYTE_ORDER_MARK = Buffer.from('\ufeff')

/** Estimates of the heap that decoding takes, in bytes. */
const HEAP = { slot: 8, boxedNumber: 24, string: 24, container: 64, member: 48, builtIn: 128 }

type Family = 'scalar' | 'number' | 'str' | 'bin' | 'ext' | 'array' | 'map'

/**
 * How an item that begins with some byte goes on. Its size is `size`, or else stands in the next
 * `width` bytes. That size counts the elements of an array, the entries of a map, and otherwise bytes.
 */
interface Format {
  readonly family: Family
  readonly width: number
  readonly size: number
}

const fixed = (family: Family, ...sizes: number[]): Format[] =>
  sizes.map((size) => ({ family, width: 0, size }))
const counted = (family: Family, ...widths: number[]): Format[] =>
  widths.map((width) => ({ family, width, size: 0 }))
const upTo = (count: number): number[] => [...Array(count).keys()]

/** The format for each first byte. */
const FORMATS: readonly (Format | undefined)[] = [
  ...fixed('scalar', ...upTo(128).fill(0)), // 0x00: positive fixint
  ...fixed('map', ...upTo(16)), // 0x80
  ...fixed('array', ...upTo(16)), // 0x90
  ...fixed('str', ...upTo(32)), // 0xa0
  ...fixed('scalar', 0), // 0xc0: nil
  undefined, // 0xc1 is never used
  ...fixed('scalar', 0, 0), // 0xc2: false, true
  ...counted('bin', 1, 2, 4), // 0xc4
  ...counted('ext', 1, 2, 4), // 0xc7
  ...fixed('number', 4, 8), // 0xca: float
  ...fixed('scalar', 1, 2), // 0xcc: uint
  ...fixed('number', 4, 8),
  ...fixed('scalar', 1, 2), // 0xd0: int
  ...fixed('number', 4, 8),
  ...fixed('ext', 1, 2, 4, 8, 16), // 0xd4
  ...counted('str', 1, 2, 4), // 0xd9
  ...counted('array', 2, 4), // 0xdc
  ...counted('map', 2, 4), // 0xde
  ...fixed('scalar', ...upTo(32).fill(0)), // 0xe0: negative fixint
]

/** What a scan found out about a whole item. */
export interface ScannedItem {
  /** The offset just past the item. */
  readonly end: number
  /** The entries of all its maps, with a repeated key counted each time. */
  readonly members: number
  /** About how much of the heap its value will take. */
  readonly heapBytes: number
}

/** An array or a map that has items still to come. */
interface OpenContainer {
  readonly offset: number
  /** The entries of a map. An array has `undefined`. */
  readonly entries: number | undefined
  /** The items still to come. Each entry of a map is two. */
  remaining: number
  /** How many of a map's keys so far begin with a digit, and so may be integer names. */
  indexes: number
}

/**
 * Scans the item that begins at `start`. Returns `undefined` if `bytes` end before it does. Throws an
 * {@link InvalidInput}, with an offset in `bytes`, at the first part that cannot be imported.
 */
export function scanItem(bytes: Buffer, start: number): ScannedItem | undefined {
  const outer: OpenContainer[] = []
  let current: OpenContainer | undefined = {
    offset: start,
    entries: undefined,
    remaining: 1,
    indexes: 0,
  }
  let members = 0
  let heapBytes = 0
  let at = start
  while (current !== undefined) {
    if (current.remaining === 0) {
      if (current.entries) checkObjectSize(current.entries, current.indexes, current.offset)
      current = outer.pop()
      continue
    }
    if (at >= bytes.length) return undefined
    const offset = at
    const format = FORMATS[bytes[at++]]
    if (format === undefined) throw new InvalidInput('The byte 0xc1 is not MessagePack.', offset)
    const { family, width } = format
    if (at + width > bytes.length) return undefined
    const size = width === 0 ? format.size : bytes.readUIntBE(at, width)
    at += width

    const isKey = current.remaining-- % 2 === 0 && current.entries !== undefined
    if (isKey && family !== 'str') {
      throw new InvalidInput(
        'A map has a key that is not a str. For other keys, use the type tag "Map".',
        offset,
      )
    }
    heapBytes += isKey ? HEAP.member : HEAP.slot
    if (family === 'array' || family === 'map') {
      if (outer.push(current) > MAX_DEPTH) {
        throw new InvalidInput(`It is nested past the limit of ${MAX_VALUE_DEPTH} levels.`, offset)
      }
      const entries = family === 'map' ? size : undefined
      if (entries === undefined) checkArrayLength(size, offset)
      current = { offset, entries, remaining: size + (entries ?? 0), indexes: 0 }
      members += entries ?? 0
      heapBytes += HEAP.container
      continue
    }

    // An extension has its type before its data.
    const end = at + size + Number(family === 'ext')
    if (end > bytes.length) return undefined
    if (family === 'str') {
      heapBytes += checkStr(bytes, at, end, offset)
      if (isKey) checkKey(bytes, at, end, offset)
      if (isKey && bytes[at] >= 0x30 && bytes[at] <= 0x39) current.indexes++
    } else if (family === 'ext') {
      checkExtension(bytes.readInt8(at), bytes.subarray(at + 1, end), offset)
      // A tagged array becomes a Map, a Set or the like, with a table entry for each element.
      const isTag = bytes[at] === Extension.typeTag && current.remaining > 0
      heapBytes += HEAP.builtIn + (isTag ? HEAP.member * current.remaining : 0)
    } else if (family !== 'scalar') {
      heapBytes += family === 'bin' ? HEAP.builtIn : HEAP.boxedNumber
    }
    at = end
  }
  return { end: at, members, heapBytes }
}

/** Checks the contents of a `str`, and returns the heap that its string will take. */
function checkStr(bytes: Buffer, start: number, end: number, offset: number): number {
  let at = start
  while (at < end && bytes[at] < 0x80) at++
  if (at === end) return HEAP.string + end - start
  const utf8 = bytes.subarray(start, end)
  if (!isUtf8(utf8))
    throw new InvalidInput('A str is not valid UTF-8. Write bytes as a bin.', offset)
  if (BYTE_ORDER_MARK.equals(utf8.subarray(0, BYTE_ORDER_MARK.length))) {
    throw new InvalidInput('A str begins with U+FEFF. Write it with the type tag "String".', offset)
  }
  return HEAP.string + stringBytes(utf8)
}

function checkKey(bytes: Buffer, start: number, end: number, offset: number): void {
  if (end - start !== PROTO.length || PROTO.compare(bytes, start, end) !== 0) return
  throw new InvalidInput(
    'A map has the key "__proto__". Write it with the type tag "Object".',
    offset,
  )
}

function checkExtension(type: number, data: Buffer, offset: number): void {
  if (type === Extension.typeTag) {
    if (data.length > MAX_TAG_BYTES)
      throw new InvalidInput('A type tag is too long for a name.', offset)
  } else if (type === Extension.timestamp) {
    if (isExactDate(data)) return
    throw new InvalidInput(
      'A timestamp is malformed, out of range, or finer than a millisecond.',
      offset,
    )
  } else if (type !== Extension.undefined || data.length !== 1 || data[0] !== 0) {
    throw new InvalidInput(
      `The extension of type ${type} is not one that this release knows.`,
      offset,
    )
  }
}

/** True if a `Date` holds this timestamp exactly. Its three forms have 4, 8 and 12 bytes. */
function isExactDate(data: Buffer): boolean {
  if (data.length !== 8 && data.length !== 12) return data.length === 4
  const nanoseconds = data.length === 8 ? data.readUInt32BE(0) >>> 2 : data.readUInt32BE(0)
  const seconds = data.length === 8 ? 0 : Number(data.readBigInt64BE(4))
  const isInRange = Math.abs(seconds * 1000 + nanoseconds / 1e6) <= MAX_DATE_MS
  return isInRange && nanoseconds < 1e9 && nanoseconds % 1e6 === 0
}
