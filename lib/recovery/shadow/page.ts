import { crc32 } from 'node:zlib'
import { readUint32, readUint48, viewOf, writeUint32, writeUint48 } from '../../codec/bytes.js'
import type { Key } from '../../codec/keys.js'
import {
  compareToKey,
  compareVersions,
  keyLength,
  valueLength,
  VERSION_HEADER,
  type Version,
} from '../../codec/version.js'
import { countBefore } from '../../objects/search.js'
import { seedFor } from '../files/frame.js'

// A page is as long as it needs to be, and never changes:
//
//     u32 checksum | u32 length | u8 map | u8 level | entries, in key order
//
// An entry is a version, or a reference: a version with no value, and then a pointer. A reference
// leads to a page one level down that begins with the same key.

export const PAGE_HEADER = 10

/** A page of this level holds one version, which is too large to be copied with its leaf. */
export const VERSION_LEVEL = 0
export const LEAF_LEVEL = 1
/** More than a disk can fill, and few enough to recurse through. */
const HIGHEST_LEVEL = 48

export const MapId = { objects: 0, statuses: 1 } as const

export interface Page {
  readonly bytes: Buffer
  readonly at: number
}

export type PageEntry = Version

export function checksumOf({ bytes, at }: Page): number {
  return readUint32(bytes, at)
}

export function lengthOf({ bytes, at }: Page): number {
  return readUint32(bytes, at + 4)
}

export function mapOf({ bytes, at }: Page): number {
  return bytes[at + 8]
}

export function levelOf({ bytes, at }: Page): number {
  return bytes[at + 9]
}

/** `salt` is the store's. With the place, it keeps a user's value from passing for a page. */
export function pageSeed(salt: number, generation: number, position: number): number {
  return seedFor(salt ^ Math.imul(generation, 0x85ebca6b), position)
}

/** The entries must be in place already. Returns the checksum. */
export function stampPage(page: Page, length: number, map: number, level: number, seed: number) {
  const { bytes, at } = page
  writeUint32(bytes, at + 4, length)
  bytes[at + 8] = map
  bytes[at + 9] = level
  const checksum = crc32(viewOf(bytes, at + 4, length - 4), seed)
  writeUint32(bytes, at, checksum)
  return checksum
}

/** Whether it passes its checksum, and has the form that all other functions here rely on. */
export function isValidPage(page: Buffer, seed: number): boolean {
  if (page.length <= PAGE_HEADER || readUint32(page, 4) !== page.length) return false
  if (readUint32(page, 0) !== crc32(viewOf(page, 4, page.length - 4), seed)) return false
  const level = page[9]
  for (let at = PAGE_HEADER, before = -1; at < page.length;) {
    const next = at + VERSION_HEADER > page.length ? Infinity : at + entrySize(page, at)
    const fitsLevel = isReference(page, at)
      ? level !== VERSION_LEVEL
      : level === LEAF_LEVEL || (level === VERSION_LEVEL && next === page.length)
    if (next > page.length || !fitsLevel) return false
    if (before >= 0 && compareVersions(page, before, page, at) >= 0) return false
    before = at
    at = next
  }
  return level <= HIGHEST_LEVEL
}

export function isReference(bytes: Buffer, at: number): boolean {
  return valueLength(bytes, at) === 0
}

export function entrySize(bytes: Buffer, at: number): number {
  return VERSION_HEADER + keyLength(bytes, at) + (valueLength(bytes, at) || POINTER_SIZE)
}

export function pointerIn(bytes: Buffer, at: number): Pointer {
  return readPointer(bytes, at + VERSION_HEADER + keyLength(bytes, at))
}

/** The oldest file that is needed below an entry. */
export function oldestBelow(bytes: Buffer, at: number): number {
  if (!isReference(bytes, at)) return Infinity
  return readOldest(bytes, at + VERSION_HEADER + keyLength(bytes, at))
}

export function firstEntry({ bytes, at }: Page): PageEntry {
  return { bytes, at: at + PAGE_HEADER }
}

export function entriesOf(page: Page): PageEntry[] {
  const { bytes } = page
  const end = page.at + lengthOf(page)
  const entries: PageEntry[] = []
  for (let at = page.at + PAGE_HEADER; at < end; at += entrySize(bytes, at)) {
    entries.push({ bytes, at })
  }
  return entries
}

/** Notes where each entry begins, and then where the last ends. Returns how many there are. */
export function listEntries(bytes: Buffer, start: number, end: number, offsets: number[]): number {
  let count = 0
  for (let at = start; at < end; at += entrySize(bytes, at)) offsets[count++] = at
  offsets[count] = end
  return count
}

const scratch: number[] = []

/** Where the last entry begins whose key is not after `key`, or -1. */
export function entryAtOrBefore(page: Page, key: Key): number {
  const { bytes, at } = page
  const count = listEntries(bytes, at + PAGE_HEADER, at + lengthOf(page), scratch)
  const before = countBefore(count, (i) => compareToKey(bytes, scratch[i], key) <= 0)
  return before === 0 ? -1 : scratch[before - 1]
}

/**
 * Where a page lies in the version store, and what it must look like:
 *
 *     u32 generation | u16 generation - oldest | u48 position | u32 length | u32 checksum
 */
export interface Pointer {
  /** Of its file. */
  readonly generation: number
  /** The oldest file that the page, or anything below it, lies in. It leads compaction there. */
  readonly oldest: number
  readonly position: number
  readonly length: number
  readonly checksum: number
}

export const POINTER_SIZE = 20

export function readPointer(bytes: Buffer, at: number): Pointer {
  return {
    generation: readUint32(bytes, at),
    oldest: readOldest(bytes, at),
    position: readUint48(bytes, at + 6),
    length: readUint32(bytes, at + 12),
    checksum: readUint32(bytes, at + 16),
  }
}

export function readOldest(bytes: Buffer, at: number): number {
  return readUint32(bytes, at) - (bytes[at + 4] | (bytes[at + 5] << 8))
}

export function writePointer(bytes: Buffer, at: number, pointer: Pointer): void {
  writeUint32(bytes, at, pointer.generation)
  // It throws, and so fails the commit, rather than wrap around.
  bytes.writeUInt16LE(pointer.generation - pointer.oldest, at + 4)
  writeUint48(bytes, at + 6, pointer.position)
  writeUint32(bytes, at + 12, pointer.length)
  writeUint32(bytes, at + 16, pointer.checksum)
}
