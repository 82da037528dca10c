// The limits on the size of one JSON value. Past them V8 would end the process, or take hours, with
// no error that a program can catch.
import { KiB, MAX_ARRAY_LENGTH, MAX_VALUE_DEPTH } from '../../base/limits.js'
import { checkHeapRoom } from './heap.js'
import { TooLarge } from './json-error.js'
import { Char } from './syntax.js'

/** A tag spends up to three levels of JSON on one level of a value. */
export const MAX_JSON_DEPTH = 4 * MAX_VALUE_DEPTH
/** Past this many, V8 renumbers all of an object's members each time that it gains one. */
const MAX_MEMBERS = 2 ** 23 - 1
/** V8's own limit for a `Map` or a `Set`. */
export const MAX_COLLECTION_SIZE = 2 ** 24
/** A little below V8's own limit of 2^30 bits. */
const MAX_BIGINT_DIGITS = 300_000_000

/** Shorter text is within every limit that `checkSize` checks. */
const SMALL_TEXT = 256 * KiB
/** The least that V8 needs, in bytes: for an element or a member, and for an object or an array. */
const SLOT_BYTES = 8
const CONTAINER_BYTES = 32
/** The most that V8 allocates in one step as an array or an object grows, for each of its parts. */
const GROWTH_BYTES = { element: 24, member: 72 }

/** An object or an array whose end has not been seen yet. */
interface OpenContainer {
  readonly offset: number
  readonly limit: number
  readonly growthBytes: number
  size: number
}

/**
 * Refuses text that is sure to be too large, before any time or memory is spent on parsing it. It
 * only counts brackets and commas, and leaves text that is not JSON for the parser to refuse.
 * Returns the bytes of the largest single allocation that parsing may make.
 */
export function checkSize(text: string): number {
  if (text.length < SMALL_TEXT) return 0
  const outer: OpenContainer[] = []
  let current: OpenContainer = { offset: 0, limit: Infinity, growthBytes: 0, size: 1 }
  let heapBytes = 0
  let largestStep = 0
  for (let at = 0; at < text.length && outer.length <= MAX_JSON_DEPTH; at++) {
    const char = text.charCodeAt(at)
    if (char === Char.comma) {
      heapBytes += SLOT_BYTES
      if (++current.size > current.limit) throw tooMany(text, current)
      largestStep = Math.max(largestStep, current.size * current.growthBytes)
    } else if (char === Char.quote) {
      at = endOfString(text, at)
    } else if (char === Char.openBracket || char === Char.openBrace) {
      heapBytes += CONTAINER_BYTES
      outer.push(current)
      current =
        char === Char.openBrace
          ? { offset: at, limit: MAX_MEMBERS, growthBytes: GROWTH_BYTES.member, size: 1 }
          : { offset: at, limit: MAX_ARRAY_LENGTH, growthBytes: GROWTH_BYTES.element, size: 1 }
    } else if (char === Char.closeBracket || char === Char.closeBrace) {
      current = outer.pop() ?? current
    }
  }
  checkHeapRoom(heapBytes + largestStep)
  return largestStep
}

function endOfString(text: string, start: number): number {
  let at = start + 1
  for (; at < text.length; at++) {
    const char = text.charCodeAt(at)
    if (char === Char.quote) break
    if (char === Char.backslash) at++
  }
  return at
}

function tooMany(text: string, { offset, limit }: OpenContainer): TooLarge {
  return text[offset] === '{'
    ? pastLimit('An object', limit, 'members', offset)
    : pastLimit('An array', limit, 'elements', offset)
}

export function checkCollectionSize(type: 'Map' | 'Set', size: number): void {
  if (size > MAX_COLLECTION_SIZE) throw pastLimit(`A ${type}`, MAX_COLLECTION_SIZE, 'entries')
}

/** `digits` may begin with a minus sign. */
export function parseBigInt(digits: string): bigint {
  if (digits.length - Number(digits.startsWith('-')) <= MAX_BIGINT_DIGITS) return BigInt(digits)
  throw pastLimit('A bigint', MAX_BIGINT_DIGITS, 'digits')
}

function pastLimit(subject: string, limit: number, unit: string, offset?: number): TooLarge {
  const message =
    `${subject} passes the limit of ${limit.toLocaleString('en-US')} ${unit}. ` +
    'Split the value over several keys.'
  return new TooLarge(message, offset)
}
