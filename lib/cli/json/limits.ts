// The limits on the size of one JSON value. Past them V8 would end the process, or take hours, with
// no error that a program can catch.
import { MAX_ARRAY_LENGTH, MAX_VALUE_DEPTH, MiB } from '../../base/limits.js'
import { checkHeapRoom } from './heap.js'
import { TooLarge } from './json-error.js'
import { Char } from './syntax.js'

/** A tag spends up to three levels of JSON on one level of a value. */
export const MAX_JSON_DEPTH = 4 * MAX_VALUE_DEPTH
/** Past this many, V8 renumbers all of an object's members each time that it gains one. */
const MAX_MEMBERS = 2 ** 23 - 1
/** V8's own limit for a `Map` or a `Set`, and below that for an object's integer names. */
export const MAX_COLLECTION_SIZE = 2 ** 24
/** A little below V8's own limit of 2^30 bits. */
const MAX_BIGINT_DIGITS = 300_000_000

/** Shorter text is within the limits on elements and members, and is quick to parse. */
const SMALL_TEXT = 32 * MiB
/** The least that V8 needs, in bytes: for an element or a member, and for an object or an array. */
const SLOT_BYTES = 8
const CONTAINER_BYTES = 32
/** V8 keeps a member with such a name as it keeps an element, and never renumbers it. */
const INDEX_NAME = /\s*"(?:0|[1-9]\d{0,8}|[1-3]\d{9})"/y

/** An object or an array whose end has not been seen yet. */
interface OpenContainer {
  readonly offset: number
  readonly isObject: boolean
  size: number
  /** How many of an object's members match `INDEX_NAME`. */
  indexes: number
}

/**
 * Refuses text that is sure to be too large, before any time or memory is spent on parsing it. It
 * only counts brackets and commas, and leaves text that is not JSON for the parser to refuse.
 */
export function checkSize(text: string): void {
  if (text.length < SMALL_TEXT) return
  const outer: OpenContainer[] = []
  let current: OpenContainer = { offset: 0, isObject: false, size: 1, indexes: 0 }
  let heapBytes = 0
  for (let at = 0; at < text.length && outer.length <= MAX_JSON_DEPTH; at++) {
    const char = text.charCodeAt(at)
    if (char === Char.comma) {
      heapBytes += SLOT_BYTES
      countPart(current, text, at + 1)
    } else if (char === Char.quote) {
      at = endOfString(text, at)
    } else if (char === Char.openBracket || char === Char.openBrace) {
      heapBytes += CONTAINER_BYTES
      outer.push(current)
      current = { offset: at, isObject: char === Char.openBrace, size: 0, indexes: 0 }
      countPart(current, text, at + 1)
    } else if (char === Char.closeBracket || char === Char.closeBrace) {
      current = outer.pop() ?? current
    }
  }
  checkHeapRoom(heapBytes)
}

/** Counts the element or the member that begins at `start`. */
function countPart(container: OpenContainer, text: string, start: number): void {
  const { offset, isObject } = container
  const size = ++container.size
  if (!isObject) {
    if (size > MAX_ARRAY_LENGTH) throw pastLimit('An array', MAX_ARRAY_LENGTH, 'elements', offset)
    return
  }
  INDEX_NAME.lastIndex = start
  if (INDEX_NAME.test(text)) container.indexes++
  if (size - container.indexes > MAX_MEMBERS)
    throw pastLimit('An object', MAX_MEMBERS, 'members', offset)
  if (size > MAX_COLLECTION_SIZE)
    throw pastLimit('An object', MAX_COLLECTION_SIZE, 'members', offset)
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
