// The limits on the size of one imported value. Past them V8 would end the process, or take hours,
// with no error that a program can catch.
import { MAX_ARRAY_LENGTH, MAX_VALUE_DEPTH, MiB } from '../../base/limits.js'
import { TooLarge } from './errors.js'
import { checkHeapRoom } from './heap.js'
import { Char } from './syntax.js'

/** A tag spends up to three levels of JSON on one level of a value. */
export const MAX_JSON_DEPTH = 4 * MAX_VALUE_DEPTH
/** Past this many members, V8 renumbers all of an object's members each time that it gains one. */
const MAX_MEMBERS = 2 ** 23 - 1
/** V8's own limit for a `Map` or a `Set`. It is also below the limit for an object's integer names. */
export const MAX_COLLECTION_SIZE = 2 ** 24
/** A little below V8's own limit of 2^30 bits. */
const MAX_BIGINT_DIGITS = 300_000_000

/** Shorter text cannot pass the limits on elements and members. */
const SMALL_TEXT = 32 * MiB
/** The fewest bytes that V8 needs for an element or a member, and for an object or an array. */
const SLOT_BYTES = 8
const CONTAINER_BYTES = 32
/** V8 keeps a member with such a name as it keeps an element, and never renumbers it. */
const INDEX_NAME = /\s*"(?:0|[1-9]\d{0,8}|[1-3]\d{9})"/y

/** What a text of JSON holds. The figures mean nothing if the text is not valid. */
export interface JsonSize {
  /** No fewer than the values in the text, nested ones included. */
  readonly values: number
  /** The members of all objects, with a repeated name counted each time. */
  readonly members: number
  /** The deepest nesting. Measuring stops once this passes {@link MAX_JSON_DEPTH}. */
  readonly depth: number
  /** The most escapes in any one string. */
  readonly mostEscapes: number
}

/** An object or an array whose end has not been seen yet. */
interface OpenContainer {
  readonly offset: number
  readonly isObject: boolean
  size: number
  /** How many of an object's members match `INDEX_NAME`. */
  indexes: number
}

/**
 * Measures a text by its punctuation, and throws {@link TooLarge} if it is sure to pass a limit,
 * before any time or memory is spent on parsing it. Invalid JSON is left for the parser to refuse.
 */
export function measureJson(text: string): JsonSize {
  const isLarge = text.length >= SMALL_TEXT
  const outer: OpenContainer[] = []
  let current: OpenContainer = { offset: 0, isObject: false, size: 1, indexes: 0 }
  let commas = 0
  let containers = 0
  let members = 0
  let depth = 0
  let mostEscapes = 0
  let backslash = find(text, '\\', 0)
  for (let at = 0; at < text.length && depth <= MAX_JSON_DEPTH; at++) {
    const char = text.charCodeAt(at)
    if (char === Char.quote) {
      let escapes = 0
      at = find(text, '"', at + 1)
      for (; backslash < at; backslash = find(text, '\\', backslash + 2)) {
        escapes++
        if (backslash + 1 === at) at = find(text, '"', at + 1)
      }
      mostEscapes = Math.max(mostEscapes, escapes)
    } else if (char === Char.colon) {
      members++
    } else if (char === Char.comma) {
      commas++
      if (isLarge) countPart(current, text, at + 1)
    } else if (char === Char.openBracket || char === Char.openBrace) {
      containers++
      depth = Math.max(depth, outer.push(current))
      current = { offset: at, isObject: char === Char.openBrace, size: 0, indexes: 0 }
      if (isLarge) countPart(current, text, at + 1)
    } else if (char === Char.closeBracket || char === Char.closeBrace) {
      current = outer.pop() ?? current
    }
  }
  if (isLarge) checkHeapRoom(SLOT_BYTES * commas + CONTAINER_BYTES * containers)
  return { values: 1 + commas + containers, members, depth, mostEscapes }
}

/** Like `indexOf`, but returns the text's length if the character is not there. */
function find(text: string, character: string, from: number): number {
  const at = text.indexOf(character, from)
  return at === -1 ? text.length : at
}

/** Counts the element or the member that begins at `start`. */
function countPart(container: OpenContainer, text: string, start: number): void {
  const { offset, isObject } = container
  const size = ++container.size
  if (!isObject) return checkArrayLength(size, offset)
  INDEX_NAME.lastIndex = start
  if (INDEX_NAME.test(text)) container.indexes++
  checkObjectSize(size, container.indexes, offset)
}

/** Throws {@link TooLarge} for an array that is longer than a store holds. */
export function checkArrayLength(length: number, offset: number): void {
  if (length > MAX_ARRAY_LENGTH) throw pastLimit('An array', MAX_ARRAY_LENGTH, 'elements', offset)
}

/** Throws {@link TooLarge} for too many members, of which `indexes` have integers for names. */
export function checkObjectSize(members: number, indexes: number, offset?: number): void {
  if (members - indexes > MAX_MEMBERS) throw pastLimit('An object', MAX_MEMBERS, 'members', offset)
  if (members > MAX_COLLECTION_SIZE) {
    throw pastLimit('An object', MAX_COLLECTION_SIZE, 'members', offset)
  }
}

/** Throws {@link TooLarge} for more entries than V8 allows. */
export function checkCollectionSize(type: 'Map' | 'Set', size: number): void {
  if (size > MAX_COLLECTION_SIZE) throw pastLimit(`A ${type}`, MAX_COLLECTION_SIZE, 'entries')
}

/** Reads decimal digits, which may follow a minus sign. Throws {@link TooLarge} for too many. */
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
