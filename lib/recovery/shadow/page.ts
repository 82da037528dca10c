import { crc32 } from 'node:zlib'
import {
  copyBytes,
  readUint32,
  readUint48,
  viewOf,
  writeUint32,
  writeUint48,
} from '../../base/bytes.js'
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
import { CIPHER_OVERHEAD, Purpose, type FileCipher } from '../files/keyring.js'

// The layout of pages and pointers, from which the maps of a version store are built.
//
// A map is a copy-on-write B+ tree. Its pages are never changed once written, and are not padded:
//
//     u32 checksum | u32 length | u8 map | u8 level | entries, in key order
//
// An entry is either a version (a key with its value) or a reference (a version with no value,
// followed by a pointer). A reference leads to a page one level down that begins with the same key.
//
// In the files of an encrypted store, the entries are ciphertext, and a nonce and a tag follow them.
// The checksum covers those too, but the length does not, so a page in memory is laid out the same
// in either kind of store.

/** The size of a page's header, in bytes. */
export const PAGE_HEADER = 10

/**
 * A page of this level holds a single version, which is too large to be copied whenever its leaf
 * changes.
 */
export const VERSION_LEVEL = 0
/** The level of a leaf. Pages of higher levels are branches, and hold only references. */
export const LEAF_LEVEL = 1
/** No disk can hold a map this deep. The limit keeps a damaged level from overflowing the stack. */
const MAX_LEVEL = 48

/** The two maps of a store. Each page names its map, so that salvage can sort loose pages. */
export const MapId = { objects: 0, statuses: 1 } as const

/** A page that begins at the offset `at` of `bytes`, which may hold other pages too. */
export interface Page {
  readonly bytes: Buffer
  readonly at: number
}

/** One entry of a page: a version, or a reference, which begins like a version. */
export type PageEntry = Version

/**
 * Where a page lies in the version store, and what it must look like:
 *
 *     u32 generation | u16 generation - oldest | u48 position | u32 length | u32 checksum
 */
export interface Pointer {
  /** The generation of the file that holds the page. */
  readonly generation: number
  /**
   * The generation of the oldest file that holds this page or any page below it. Compaction follows
   * this number straight to the pages that it must move.
   */
  readonly oldest: number
  /** The page's offset in its file. */
  readonly position: number
  readonly length: number
  /** A copy of the page's own checksum. Through these copies, a root covers every byte below it. */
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

/** Reads only the `oldest` field of the pointer at `at`. */
function readOldest(bytes: Buffer, at: number): number {
  return readUint32(bytes, at) - (bytes[at + 4] | (bytes[at + 5] << 8))
}

export function writePointer(bytes: Buffer, at: number, pointer: Pointer): void {
  writeUint32(bytes, at, pointer.generation)
  // `writeUInt16LE` throws if the difference does not fit. The commit then fails, and no wrong
  // number is stored.
  bytes.writeUInt16LE(pointer.generation - pointer.oldest, at + 4)
  writeUint48(bytes, at + 6, pointer.position)
  writeUint32(bytes, at + 12, pointer.length)
  writeUint32(bytes, at + 16, pointer.checksum)
}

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

/**
 * The value from which a page's checksum starts. It mixes the store's salt with the page's place,
 * so that a copy of a page inside a user's value cannot pass for a page.
 */
export function pageSeed(salt: number, generation: number, position: number): number {
  return seedFor(salt ^ Math.imul(generation, 0x85ebca6b), position)
}

/**
 * Writes the header of a page whose entries are already in place, and returns its checksum.
 * `overhead` is the size of the nonce and the tag, if the entries are encrypted.
 */
export function writePageHeader(
  page: Page,
  length: number,
  map: number,
  level: number,
  seed: number,
  overhead = 0,
) {
  const { bytes, at } = page
  writeUint32(bytes, at + 4, length)
  bytes[at + 8] = map
  bytes[at + 9] = level
  const checksum = crc32(viewOf(bytes, at + 4, length + overhead - 4), seed)
  writeUint32(bytes, at, checksum)
  return checksum
}

/**
 * True if the page passes its checksum, and its entries fill it exactly, suit its level and are in
 * key order. The other functions here rely on all of that.
 */
export function isValidPage(page: Buffer, seed: number): boolean {
  return passesChecksum(page, seed, 0) && isWellFormed(page)
}

/** Reused for each page, since a cipher takes it in at once. */
const associatedData = [Buffer.alloc(13)]

/**
 * Returns what an encrypted page is bound to, beside its file: its map, its level, its offset, and
 * by the root's salt its store. The result is valid until the next call.
 */
export function pageAssociatedData(map: number, level: number, position: number, salt: number) {
  const [bytes] = associatedData
  bytes[0] = Purpose.page
  bytes[1] = map
  bytes[2] = level
  writeUint48(bytes, 3, position)
  writeUint32(bytes, 9, salt)
  return associatedData
}

/** Returns a decrypted copy of a stored page, if that is authentic and valid. */
export function decryptPage(
  cipher: FileCipher,
  stored: Buffer,
  salt: number,
  generation: number,
  position: number,
): Buffer | undefined {
  if (!passesChecksum(stored, pageSeed(salt, generation, position), CIPHER_OVERHEAD))
    return undefined
  const page = Buffer.allocUnsafe(stored.length - CIPHER_OVERHEAD)
  copyBytes(stored, 0, PAGE_HEADER, page, 0)
  const associated = pageAssociatedData(stored[8], stored[9], position, salt)
  const encrypted = viewOf(stored, PAGE_HEADER, stored.length - PAGE_HEADER)
  const isAuthentic = cipher.decrypt(encrypted, associated, page, PAGE_HEADER)
  return isAuthentic && isWellFormed(page) ? page : undefined
}

function passesChecksum(stored: Buffer, seed: number, overhead: number): boolean {
  const length = stored.length - overhead
  if (length <= PAGE_HEADER || readUint32(stored, 4) !== length) return false
  return readUint32(stored, 0) === crc32(viewOf(stored, 4, stored.length - 4), seed)
}

function isWellFormed(page: Buffer): boolean {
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
  return level <= MAX_LEVEL
}

/**
 * True if the entry at `at` points to another page. A map holds no deletions, so an empty value can
 * mean this.
 */
export function isReference(bytes: Buffer, at: number): boolean {
  return valueLength(bytes, at) === 0
}

/** The size in bytes of the entry at `at`. */
export function entrySize(bytes: Buffer, at: number): number {
  return VERSION_HEADER + keyLength(bytes, at) + (valueLength(bytes, at) || POINTER_SIZE)
}

/** Reads the pointer of the reference at `at`. */
export function pointerIn(bytes: Buffer, at: number): Pointer {
  return readPointer(bytes, at + VERSION_HEADER + keyLength(bytes, at))
}

/**
 * The generation of the oldest file that the pages below an entry need, or `Infinity` if it is no
 * reference.
 */
export function oldestBelow(bytes: Buffer, at: number): number {
  if (!isReference(bytes, at)) return Infinity
  return readOldest(bytes, at + VERSION_HEADER + keyLength(bytes, at))
}

export function firstEntry({ bytes, at }: Page): PageEntry {
  return { bytes, at: at + PAGE_HEADER }
}

/** Lists a page's entries, which share its bytes. */
export function entriesOf(page: Page): PageEntry[] {
  const { bytes } = page
  const end = page.at + lengthOf(page)
  const entries: PageEntry[] = []
  for (let at = page.at + PAGE_HEADER; at < end; at += entrySize(bytes, at)) {
    entries.push({ bytes, at })
  }
  return entries
}

/**
 * Fills `offsets` with where each entry begins, followed by where the last one ends. Returns the
 * number of entries.
 */
export function listEntries(bytes: Buffer, start: number, end: number, offsets: number[]): number {
  let count = 0
  for (let at = start; at < end; at += entrySize(bytes, at)) offsets[count++] = at
  offsets[count] = end
  return count
}

/** The offsets for `entryAtOrBefore`, reused so that a lookup allocates no array. */
const scratch: number[] = []

/** Returns the offset of the last entry whose key is at most `key`, or -1 if there is none. */
export function entryAtOrBefore(page: Page, key: Key): number {
  const { bytes, at } = page
  const count = listEntries(bytes, at + PAGE_HEADER, at + lengthOf(page), scratch)
  const before = countBefore(count, (i) => compareToKey(bytes, scratch[i], key) <= 0)
  return before === 0 ? -1 : scratch[before - 1]
}
