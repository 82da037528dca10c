// V8 ends the process when its heap is full. These checks refuse input before that happens.
import { getHeapStatistics, setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { MiB } from '../../base/limits.js'
import { TooLarge } from './errors.js'

/** The part of the heap's limit that is for new objects, and not for those that stay. */
const YOUNG_GENERATION = 48 * MiB
/** The rest of the heap is left for encoding the value, and for the collector to work in. */
const USABLE_SHARE = 0.8
/** A value within this share of the heap fits in the part that `USABLE_SHARE` leaves free. */
const SMALL_SHARE = 0.125
/** A collection must free this share of the heap, or the next would follow at once. */
const LEAST_GAIN = 0.05
const CHECK_INTERVAL = 2 ** 14
/** What V8 allocates in one step: for each number that it boxes, and each member that it moves. */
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

export function checkTextFits(utf8: Buffer): void {
  if (utf8.length > MiB && 2 * utf8.length > HEAP_LIMIT) checkHeapRoom(stringBytes(utf8))
}

/** A string takes two bytes for every character, unless all of them are in Latin-1. */
export function stringBytes(utf8: Buffer): number {
  let [characters, width] = [0, 1]
  for (let at = 0; at < utf8.length; at++) {
    const isContinuation = (utf8[at] & 0xc0) === 0x80
    if (!isContinuation) characters++
    if (utf8[at] > LAST_LATIN1_LEAD) width = 2
  }
  return characters * width
}

export function toText(utf8: Buffer): string {
  checkTextFits(utf8)
  return utf8.toString()
}

/** Watches the heap while something large is built, since its true size cannot be told before. */
export class HeapWatch {
  #count = 0

  /** Call it for each small part. It throws when the heap is nearly full. */
  count(): void {
    if (++this.#count % CHECK_INTERVAL === 0) checkFree((1 - USABLE_SHARE) * HEAP_LIMIT)
  }
}

/** Call it before anything but a number is added to an array of numbers. V8 then boxes them all. */
export function checkBoxingFits(numbers: readonly number[]): void {
  if (numbers.length < CHECK_INTERVAL || numbers.every((number) => (number | 0) === number)) return
  checkFree(BOXED_BYTES * numbers.length)
}

/**
 * Call it when an object has `FIRST_TABLE_GROWTH` members, and each time that number doubles. V8 is
 * then about to move them into a table of twice the size.
 */
export function checkTableFits(members: number): void {
  checkFree(TABLE_BYTES * members)
}

/** Throws unless the heap has this many bytes free, after a collection if need be. */
export function checkFree(bytes: number): void {
  if (heapUsed() + bytes <= HEAP_LIMIT) return
  // Garbage counts as used, and must not be the reason for a refusal.
  collectGarbage()
  if (heapUsed() + bytes > (1 - LEAST_GAIN) * HEAP_LIMIT) throw outOfHeap()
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
