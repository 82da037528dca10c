// V8 ends the process when its heap is full. These checks refuse input before that happens.
import { isAscii } from 'node:buffer'
import { getHeapStatistics, setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { MiB } from '../../base/limits.js'
import { TooLarge } from './json-error.js'

/** The part of the heap's limit that is for new objects, and not for those that stay. */
const YOUNG_GENERATION = 48 * MiB
/** The rest of the heap is left for encoding the value, and for the collector to work in. */
const USABLE_SHARE = 0.8
/** A collection must free this share of the heap, or the next would follow at once. */
const LEAST_GAIN = 0.05
const CHECK_INTERVAL = 2 ** 14

/** Throws if even an empty heap could not hold this many bytes. */
export function checkHeapRoom(bytes: number): void {
  if (bytes > heapLimit()) throw outOfHeap()
}

/** A string takes two bytes for every character, unless all of them fit in one. */
export function checkTextFits(bytes: Buffer): void {
  if (bytes.length > MiB) checkHeapRoom(isAscii(bytes) ? bytes.length : 2 * bytes.length)
}

export function toText(utf8: Buffer): string {
  checkTextFits(utf8)
  return utf8.toString()
}

/** Watches the heap while something large is built, since its true size cannot be told before. */
export class HeapWatch {
  readonly #largestStep: number
  #count = 0

  /** `largestStep` is the most bytes that may be allocated at once between two checks. */
  constructor(largestStep = 0) {
    this.#largestStep = largestStep
  }

  /** Call it for each small part. It throws when the heap is nearly full. */
  count(): void {
    if (++this.#count % CHECK_INTERVAL !== 0) return
    const limit = heapLimit()
    const usable = Math.min(USABLE_SHARE * limit, limit - this.#largestStep)
    if (heapUsed() <= usable) return
    // Garbage counts as used, and must not be the reason for a refusal.
    collectGarbage()
    if (heapUsed() > usable - LEAST_GAIN * limit) throw outOfHeap()
  }
}

function heapLimit(): number {
  return getHeapStatistics().heap_size_limit - YOUNG_GENERATION
}

function heapUsed(): number {
  return getHeapStatistics().used_heap_size
}

function collectGarbage(): void {
  setFlagsFromString('--expose-gc')
  runInNewContext('globalThis.gc?.()')
}

function outOfHeap(): TooLarge {
  const limit = Math.round(heapLimit() / MiB)
  return new TooLarge(
    `The input needs more memory than Node's heap limit of ${limit} MiB allows. Split it, or ` +
      `raise the limit, as with NODE_OPTIONS=--max-old-space-size=${2 * limit}.`,
  )
}
