import { crc32 } from 'node:zlib'
import { copyBytes, readUint32, writeUint32 } from '../../codec/bytes.js'
import type { Key } from '../../codec/keys.js'
import {
  allocateVersion,
  compareToKey,
  compareVersions,
  keyLength,
  valueLength,
  VERSION_HEADER,
  type Version,
} from '../../codec/version.js'
import { seedFor } from '../files/frame.js'
import { POINTER_SIZE, readOldest, readPointer, writePointer, type Pointer } from './pointer.js'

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

export type Entry = Version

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
export function stampPage(page: Buffer, map: number, level: number, seed: number): number {
  writeUint32(page, 4, page.length)
  page[8] = map
  page[9] = level
  const checksum = crc32(page.subarray(4), seed)
  writeUint32(page, 0, checksum)
  return checksum
}

/** Whether it passes its checksum, and has the form that all other functions here rely on. */
export function isSoundPage(page: Buffer, seed: number): boolean {
  if (page.length <= PAGE_HEADER || readUint32(page, 4) !== page.length) return false
  if (readUint32(page, 0) !== crc32(page.subarray(4), seed)) return false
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

export function pointerIn({ bytes, at }: Entry): Pointer {
  return readPointer(bytes, at + VERSION_HEADER + keyLength(bytes, at))
}

/** The oldest file that is needed below an entry. */
export function oldestBelow({ bytes, at }: Entry): number {
  if (!isReference(bytes, at)) return Infinity
  return readOldest(bytes, at + VERSION_HEADER + keyLength(bytes, at))
}

/** `first` is the first entry of the page that it leads to. */
export function makeReference(first: Entry, pointer: Pointer): Entry {
  const keyEnd = VERSION_HEADER + keyLength(first.bytes, first.at)
  const reference = allocateVersion(keyEnd + POINTER_SIZE)
  copyBytes(first.bytes, first.at, keyEnd, reference.bytes, reference.at)
  writeUint32(reference.bytes, reference.at + 2, 0)
  writePointer(reference.bytes, reference.at + keyEnd, pointer)
  return reference
}

export function firstEntry({ bytes, at }: Page): Entry {
  return { bytes, at: at + PAGE_HEADER }
}

export function entriesOf(page: Page): Entry[] {
  const { bytes } = page
  const end = page.at + lengthOf(page)
  const entries: Entry[] = []
  for (let at = page.at + PAGE_HEADER; at < end; at += entrySize(bytes, at)) {
    entries.push({ bytes, at })
  }
  return entries
}

const offsets: number[] = []

/** The last entry whose key is not after `key`. A point read makes no object for the others. */
export function entryAtOrBefore(page: Page, key: Key): Entry | undefined {
  const { bytes } = page
  const end = page.at + lengthOf(page)
  let [low, high] = [0, 0]
  for (let at = page.at + PAGE_HEADER; at < end; at += entrySize(bytes, at)) offsets[high++] = at
  while (low < high) {
    const middle = (low + high) >>> 1
    if (compareToKey(bytes, offsets[middle], key) <= 0) low = middle + 1
    else high = middle
  }
  return low === 0 ? undefined : { bytes, at: offsets[low - 1] }
}
