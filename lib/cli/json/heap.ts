// V8 ends the process when its heap is full, with no error that a program can catch. These checks
// refuse a large input before that happens. The heap is polled while a value grows little by
// little, and room is checked ahead of each step at which V8 allocates much at once.
import { getHeapStatistics, setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { MiB } from '../../base/limits.js'
import { TooLarge } from './errors.js'

/** The part of V8's reported limit that only short-lived objects can use. */
const YOUNG_GENERATION = 48 * MiB
/**
 * A value may fill this share of the heap. The rest is for encoding it, and for the garbage
 * collector.
 */
const USABLE_SHARE = 0.8
/** A value within this share of the heap fits in the part that `USABLE_SHARE` leaves free. */
const SMALL_SHARE = 0.125
/** A collection must free this share of the heap, or the next would follow at once. */
const MIN_GAIN = 0.05
/** The heap is polled once in this many parts of a value. */
const CHECK_INTERVAL = 2 ** 14
/**
 * The bytes that V8 allocates for each number that it boxes, and for each member when a table
 * grows.
 */
const BOXED_BYTES = 24
const TABLE_BYTES = 72
/** V8 doubles an object's table when it is two thirds full. Smaller tables do not matter here. */
export const FIRST_TABLE_GROWTH = Math.floor((2 / 3) * 2 ** 15)
/** In UTF-8, a character that begins with a higher byte is past U+00FF. */
const LAST_LATIN1_LEAD = 0xc3

/** The bytes that V8 allows for objects that stay. */
const HEAP_LIMIT = getHeapStatistics().heap_size_limit - YOUNG_GENERATION

/** True if a value of this many bytes can be built without watching the heap. */
export function isSmallForHeap(bytes: number): boolean {
  return bytes <= SMALL_SHARE * HEAP_LIMIT
}

/** Throws if even an empty heap could not hold this many bytes. */
export function checkHeapRoom(bytes: number): void {
  if (bytes > HEAP_LIMIT) throw outOfHeap()
}

/** Throws if these bytes, as a string, would be larger than the heap. */
export function checkTextFits(utf8: Buffer): void {
  if (utf8.length > MiB && 2 * utf8.length > HEAP_LIMIT) checkHeapRoom(stringBytes(utf8))
}

/** Returns the heap that this text takes: two bytes a character, or one if all are in Latin-1. */
export function stringBytes(utf8: Buffer): number {
  let [characters, width] = [0, 1]
  for (let at = 0; at < utf8.length; at++) {
    const isContinuation = (utf8[at] & 0xc0) === 0x80
    if (!isContinuation) characters++
    if (utf8[at] > LAST_LATIN1_LEAD) width = 2
  }
  return characters * width
}

/** Converts valid UTF-8 to a string, or throws if the heap could not hold the string. */
export function toText(utf8: Buffer): string {
  checkTextFits(utf8)
  return utf8.toString()
}

/** Polls the heap while something large is built, since its true size is not known beforehand. */
export class HeapWatch {
  #count = 0

  /** Counts one small part that was added. Throws when the heap is nearly full. */
  count(): void {
    if (++this.#count % CHECK_INTERVAL === 0) checkFree((1 - USABLE_SHARE) * HEAP_LIMIT)
  }
}

/**
 * Checks for room before the first element of another type joins an array of numbers. V8 then moves
 * each number that is not a small integer into an object of its own.
 */
export function checkBoxingFits(numbers: readonly number[]): void {
  if (numbers.length < CHECK_INTERVAL || numbers.every((number) => (number | 0) === number)) return
  checkFree(BOXED_BYTES * numbers.length)
}

/**
 * Checks for room before V8 moves an object's members into a table of twice the size. That happens
 * at `FIRST_TABLE_GROWTH` members, and each time that number doubles.
 */
export function checkTableFits(members: number): void {
  checkFree(TABLE_BYTES * members)
}

/** Throws unless the heap has this many bytes free, after a collection if need be. */
export function checkFree(bytes: number): void {
  if (heapUsed() + bytes <= HEAP_LIMIT) return
  // Garbage counts as used, and must not be the reason for a refusal.
  collectGarbage()
  if (heapUsed() + bytes > (1 - MIN_GAIN) * HEAP_LIMIT) throw outOfHeap()
}

function heapUsed(): number {
  return getHeapStatistics().used_heap_size
}

function collectGarbage(): void {
  setFlagsFromString('--expose-gc')
  runInNewContext('globalThis.gc?.()')
}

function outOfHeap(): TooLarge {
  const limit = Math.round(HEAP_LIMIT / MiB)
  return new TooLarge(
    `The input needs more memory than Node's heap limit of ${limit} MiB allows. Split it, or ` +
      `raise the limit, as with NODE_OPTIONS=--max-old-space-size=${2 * limit}.`,
  )
}
