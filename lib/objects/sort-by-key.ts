import { endianness } from 'node:os'
import { compareVersions, isInSecondSpace, keyLength, VERSION_HEADER } from '../codec/version.js'
import type { ArenaView } from './arena.js'

/** Which half of a 64-bit pair holds what. The digit must be the more significant half. */
const [ID, DIGIT] = endianness() === 'LE' ? [0, 1] : [1, 0]
const DIGIT_BYTES = 3

/**
 * Sorts ids by their objects' keys, which must be distinct. It is a radix sort from the keys' first
 * bytes on. Each id is paired with one digit of its key in a 64-bit number, because typed arrays
 * sort those natively. Each group with equal digits is then sorted by the next digit.
 */
export function sortByKey(arena: ArenaView, ids: Int32Array): void {
  const pairs = new BigUint64Array(ids.length)
  const halves = new Uint32Array(pairs.buffer)
  const groups = [{ start: 0, end: ids.length, depth: 0 }]
  for (let group = groups.pop(); group !== undefined; group = groups.pop()) {
    const { start, end, depth } = group
    if (!fillPairs(arena, ids, halves, start, end, depth)) pairs.subarray(start, end).sort()
    for (let first = start, i = start; i < end; i++) {
      ids[i] = halves[2 * i + ID]
      if (i + 1 < end && halves[2 * i + 2 + DIGIT] === halves[2 * i + DIGIT]) continue
      if (i > first) groups.push({ start: first, end: i + 1, depth: depth + DIGIT_BYTES })
      first = i + 1
    }
  }
}

/**
 * Pairs each id of a group with its digit at this depth. Returns true if the pairs are already in
 * order.
 */
function fillPairs(
  arena: ArenaView,
  ids: Int32Array,
  halves: Uint32Array,
  start: number,
  end: number,
  depth: number,
): boolean {
  let isSorted = true
  for (let i = start; i < end; i++) {
    const { bytes, at } = arena.version(ids[i])
    halves[2 * i + ID] = ids[i]
    halves[2 * i + DIGIT] = digitOf(bytes, at, depth)
    if (i > start && halves[2 * i + DIGIT] < halves[2 * i - 2 + DIGIT]) isSorted = false
  }
  return isSorted
}

/**
 * A digit is one bit for the key space, three bytes of the key, and how many of those exist, so
 * that a shorter key sorts first.
 */
function digitOf(bytes: Buffer, at: number, depth: number): number {
  const present = Math.min(keyLength(bytes, at) - depth, DIGIT_BYTES)
  let digit = isInSecondSpace(bytes, at) ? 1 : 0
  for (let i = 0; i < DIGIT_BYTES; i++) {
    digit = (digit << 8) | (i < present ? bytes[at + VERSION_HEADER + depth + i] : 0)
  }
  return (digit << 2) | present
}

/** Merges `others` into the first `count` of `ids`, which has room for both. Both are sorted. */
export function mergeByKey(
  arena: ArenaView,
  ids: Int32Array,
  count: number,
  others: Int32Array,
): void {
  let left = count - 1
  for (let right = others.length - 1; right >= 0; right--) {
    const other = arena.version(others[right])
    for (; left >= 0; left--) {
      const { bytes, at } = arena.version(ids[left])
      if (compareVersions(bytes, at, other.bytes, other.at) < 0) break
      ids[left + right + 1] = ids[left]
    }
    ids[left + right + 1] = others[right]
  }
}
