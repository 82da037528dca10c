// FoundationDB's tuple encoding, whose bytes sort as its values do. Every number is a double, so
// that 2 and 2.5 have one type, and a `Date` has a code of those that are left to applications.
//
// A tuple is its encoded parts, one after another, in a string with one character for each byte.
// Each part begins with the code of its type. A string or bytes end at a zero, and a zero within
// them is followed by 0xff. So the bytes of `['a']` begin those of `['a\0']`, and a range must never
// be bounded by a prefix of bytes. No part begins with 0xff, though, which `afterParts` relies on.
import { Buffer, isUtf8 } from 'node:buffer'
import { types } from 'node:util'
import { MAX_KEY_BYTES } from '../base/limits.js'
import { quote } from '../errors.js'
import { className } from './kinds.js'
import { isOpaque } from './user-types.js'

/** One value of a tuple. Values of different types sort in the order of this list. */
export type Part = null | Uint8Array | string | bigint | number | boolean | Date

const Code = {
  null: 0x00,
  bytes: 0x01,
  string: 0x02,
  longNegative: 0x0b,
  /** An integer of up to `SHORT_INTEGER` bytes has its length added to this, or taken from it. */
  zero: 0x14,
  longPositive: 0x1d,
  double: 0x21,
  false: 0x26,
  true: 0x27,
  date: 0x40,
} as const

/** A type of part. The encoded parts of that type are those from `from` up to `to`, which is left out. */
export interface PartType {
  /** Words that can follow "is". */
  readonly name: string
  readonly from: string
  readonly to: string
}

function partType(name: string, firstCode: number, lastCode = firstCode): PartType {
  return { name, from: String.fromCharCode(firstCode), to: String.fromCharCode(lastCode + 1) }
}

const PART_TYPES = {
  null: partType('null', Code.null),
  bytes: partType('bytes', Code.bytes),
  string: partType('a string', Code.string),
  bigint: partType('a bigint', Code.longNegative, Code.longPositive),
  number: partType('a number', Code.double),
  boolean: partType('a boolean', Code.false, Code.true),
  date: partType('a Date', Code.date),
}

/** The type of a part. All parts of one type give the same object. */
export function typeOfPart(part: Part): PartType {
  if (part === null) return PART_TYPES.null
  if (typeof part === 'object') return types.isDate(part) ? PART_TYPES.date : PART_TYPES.bytes
  return PART_TYPES[typeof part as 'string' | 'bigint' | 'number' | 'boolean']
}

const SHORT_INTEGER = 8
/** An integer's length must fit in one byte. */
const INTEGER_LIMIT = 1n << (8n * 255n)

const char = String.fromCharCode
const double = new DataView(new ArrayBuffer(8))

/** Encodes one part. Returns `undefined` if the value cannot be one, and `faultOf` then says why. */
export function encodePart(value: unknown): string | undefined {
  if (typeof value === 'string') return encodeString(value)
  if (typeof value === 'number') return encodeDouble(Code.double, value)
  if (typeof value === 'boolean') return char(value ? Code.true : Code.false)
  if (typeof value === 'bigint') return encodeInteger(value)
  if (value === null) return char(Code.null)
  if (types.isDate(value)) return encodeDouble(Code.date, value.getTime())
  if (!types.isUint8Array(value) || value.length > MAX_KEY_BYTES) return undefined
  return terminated(Code.bytes, Buffer.from(value))
}

/** Encodes parts that are known to be valid. */
export function encodeTuple(parts: readonly Part[]): string {
  let tuple = ''
  for (const part of parts) {
    const encoded = encodePart(part)
    if (encoded === undefined) throw new TypeError(`A part of a tuple is ${faultOf(part).what}`)
    tuple += encoded
  }
  return tuple
}

function encodeString(text: string): string | undefined {
  if (text.length > MAX_KEY_BYTES) return undefined
  if (isOwnEncoding(text)) return `\x02${text}\0`
  return text.isWellFormed() ? terminated(Code.string, Buffer.from(text)) : undefined
}

/** True for ASCII with no zero in it. */
function isOwnEncoding(text: string): boolean {
  for (let i = 0; i < text.length; i++) {
    const code = text.charCodeAt(i)
    if (code === 0 || code > 0x7f) return false
  }
  return true
}

function terminated(code: number, bytes: Buffer): string {
  return `${char(code)}${bytes.toString('latin1').replaceAll('\0', '\0\xff')}\0`
}

/** A double's bits sort as it does once its sign is flipped, and all the rest too if it is negative. */
function encodeDouble(code: number, number: number): string | undefined {
  if (Number.isNaN(number)) return undefined
  // Adding zero turns -0 into 0.
  double.setFloat64(0, number + 0)
  const flip = number < 0 ? -1 : 0
  const high = double.getInt32(0) ^ (flip | 0x8000_0000)
  const low = double.getInt32(4) ^ flip
  // prettier-ignore
  return char(
    code,
    high >>> 24, (high >>> 16) & 0xff, (high >>> 8) & 0xff, high & 0xff,
    low >>> 24, (low >>> 16) & 0xff, (low >>> 8) & 0xff, low & 0xff,
  )
}

/** A negative integer is stored as the ones' complement of its magnitude. */
function encodeInteger(integer: bigint): string | undefined {
  if (integer === 0n) return char(Code.zero)
  const isNegative = integer < 0n
  const magnitude = isNegative ? -integer : integer
  if (magnitude >= INTEGER_LIMIT) return undefined
  const length = Math.ceil(magnitude.toString(16).length / 2)
  const stored = isNegative ? allOnes(length) - magnitude : magnitude
  const bytes = Buffer.from(stored.toString(16).padStart(2 * length, '0'), 'hex').toString('latin1')
  if (length <= SHORT_INTEGER) return char(Code.zero + (isNegative ? -length : length)) + bytes
  return (
    (isNegative ? char(Code.longNegative, length ^ 0xff) : char(Code.longPositive, length)) + bytes
  )
}

function allOnes(bytes: number): bigint {
  return (1n << BigInt(8 * bytes)) - 1n
}

/** Why a value cannot be a part. */
export interface Fault {
  /** Whether its type is wrong, its type is right but it has no place in the order, or it is too large. */
  readonly kind: 'type' | 'value' | 'limit'
  /** Words that can follow "is". */
  readonly what: string
  /** A sentence that says what to do. */
  readonly advice: string
}

/** Explains a value that `encodePart` has refused. */
export function faultOf(value: unknown): Fault {
  if (typeof value === 'number' || types.isDate(value)) {
    const what = typeof value === 'number' ? 'NaN' : 'an invalid Date'
    const advice = 'It has no place in the order. Check the parsing or the arithmetic that gave it.'
    return { kind: 'value', what, advice }
  }
  if (typeof value === 'string' && !value.isWellFormed()) {
    const advice = 'It has no UTF-8 form, so use toWellFormed() on it, or use bytes.'
    return { kind: 'value', what: 'a string with a lone surrogate', advice }
  }
  if (typeof value === 'bigint') {
    const what = 'a bigint past the limit of 255 bytes'
    return { kind: 'limit', what, advice: 'Use a smaller one, or bytes.' }
  }
  if (typeof value === 'string' || types.isUint8Array(value)) return TOO_LONG
  const advice = 'Use a boolean, a number, a bigint, a string, a Date, bytes or null.'
  return { kind: 'type', what: describeType(value), advice }
}

/** The fault of a part, or of a whole tuple, that does not fit in a key. */
export const TOO_LONG: Fault = {
  kind: 'limit',
  what: 'too long for the limit of 16 KiB on a key',
  advice: 'Use something shorter, such as its hash.',
}

/** Names a value's type, in words that can follow "is". */
export function describeType(value: unknown): string {
  if (value === undefined || value === null) return String(value)
  if (typeof value !== 'object') return `a ${typeof value}`
  if (Array.isArray(value)) return 'an array'
  const name = isOpaque(value) ? value.type : className(value)
  return name === '' || name === 'Object' ? 'an object' : `an instance of ${quote(name)}`
}

/** Returns the offset at which the part that begins at `at` ends, or -1 if no whole part is there. */
export function endOfPart(tuple: string, at: number): number {
  const code = tuple.charCodeAt(at)
  if (code === Code.string || code === Code.bytes) {
    let zero = tuple.indexOf('\0', at)
    while (zero >= 0 && tuple[zero + 1] === '\xff') zero = tuple.indexOf('\0', zero + 2)
    return zero < 0 ? -1 : zero + 1
  }
  const end = at + 1 + lengthAfter(code, tuple, at)
  return end <= tuple.length ? end : -1
}

/** The number of bytes that follow the code of a part with no terminator. An unknown code gives NaN. */
function lengthAfter(code: number, tuple: string, at: number): number {
  if (code === Code.double || code === Code.date) return 8
  if (code === Code.null || code === Code.false || code === Code.true) return 0
  if (code === Code.longPositive) return 1 + tuple.charCodeAt(at + 1)
  if (code === Code.longNegative) return 1 + (tuple.charCodeAt(at + 1) ^ 0xff)
  const length = Math.abs(code - Code.zero)
  return length <= SHORT_INTEGER ? length : NaN
}

/** Decodes a tuple. Returns `undefined` unless `encodeTuple` could have made exactly these bytes. */
export function decodeTuple(tuple: string): Part[] | undefined {
  const parts: Part[] = []
  for (let at = 0; at < tuple.length;) {
    const end = endOfPart(tuple, at)
    if (end < 0) return undefined
    const encoded = tuple.slice(at, end)
    const part = decodePart(encoded)
    if (part === undefined || encodePart(part) !== encoded) return undefined
    parts.push(part)
    at = end
  }
  return parts
}

function decodePart(encoded: string): Part | undefined {
  const code = encoded.charCodeAt(0)
  switch (code) {
    case Code.null:
      return null
    case Code.false:
    case Code.true:
      return code === Code.true
    case Code.double:
      return decodeDouble(encoded)
    case Code.date:
      return new Date(decodeDouble(encoded))
    case Code.bytes:
    case Code.string: {
      const text = encoded.slice(1, -1).replaceAll('\0\xff', '\0')
      if (code === Code.string && isOwnEncoding(text)) return text
      // A slice of Node's shared pool would expose its neighbours.
      const bytes = Buffer.alloc(text.length, text, 'latin1')
      if (code === Code.bytes) return bytes
      return isUtf8(bytes) ? bytes.toString() : undefined
    }
    default: {
      const isLong = code === Code.longNegative || code === Code.longPositive
      const bytes = Buffer.from(encoded.slice(isLong ? 2 : 1), 'latin1')
      const stored = BigInt(`0x0${bytes.toString('hex')}`)
      return code < Code.zero ? stored - allOnes(bytes.length) : stored
    }
  }
}

function decodeDouble(encoded: string): number {
  const flip = encoded.charCodeAt(1) < 0x80 ? 0xff : 0
  for (let i = 0; i < 8; i++) {
    double.setUint8(i, encoded.charCodeAt(1 + i) ^ (i === 0 ? flip | 0x80 : flip))
  }
  return double.getFloat64(0)
}

/** Sorts after every tuple that begins with the parts of this one, and before all other later ones. */
export function afterParts(tuple: string): string {
  return `${tuple}\xff`
}

/** Encoded bounds on tuples. A bound that has fewer parts than the tuples bounds their leading parts. */
export interface TupleBounds {
  readonly prefix?: string | undefined
  readonly gt?: string | undefined
  readonly gte?: string | undefined
  readonly lt?: string | undefined
  readonly lte?: string | undefined
  /** One encoded string, with which the part after `prefix` must begin. */
  readonly startsWith?: string | undefined
}

/** The keys that consist of `base` and a tuple that meets all of the bounds. `to` is left out. */
export function tupleRange(base: string, bounds: TupleBounds): { from: string; to: string } {
  const { prefix = '', gt, gte, lt, lte, startsWith } = bounds
  // Without its terminator, a string begins just the strings that begin with it. UTF-8 has no 0xff.
  let from = startsWith === undefined ? prefix : prefix + startsWith.slice(0, -1)
  let to = afterParts(from)
  if (gt !== undefined && afterParts(gt) > from) from = afterParts(gt)
  if (gte !== undefined && gte > from) from = gte
  if (lt !== undefined && lt < to) to = lt
  if (lte !== undefined && afterParts(lte) < to) to = afterParts(lte)
  return { from: base + from, to: base + to }
}

/** Writes a tuple for a message, as it would be written in code. One part stands without brackets. */
export function describeTuple(parts: readonly Part[]): string {
  return parts.length === 1 ? describePart(parts[0]) : `[${parts.map(describePart).join(', ')}]`
}

function describePart(part: Part): string {
  if (typeof part === 'string') return quote(part, 100)
  if (typeof part === 'bigint') return `${part}n`
  if (types.isDate(part)) return part.toISOString()
  if (!types.isUint8Array(part)) return String(part)
  return `0x${Buffer.from(part).toString('hex', 0, 64)}${part.length > 64 ? '…' : ''}`
}
