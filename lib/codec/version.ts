import { copyBytes, readUint32, writeUint32 } from '../base/bytes.js'
import { KiB } from '../base/limits.js'
import { shortAscii } from './compiled.js'
import {
  decodeKey,
  isSecondSpaceKey,
  LONG_KEY,
  SECOND_SPACE_OFFSET,
  type Key,
  type KeyEncoding,
} from './keys.js'

/**
 * One version of one object, laid out the same in a transaction, in the log and in memory:
 *
 *     u16 key length | u32 value length | key | value
 *
 * No encoded value is empty, so a value length of 0 marks a deletion. The bytes never change.
 *
 * A key of the second space is stored with the low byte of its first character, and the top bit of
 * its length set. So in both spaces a key takes `key.length` bytes.
 */
export interface Version {
  readonly bytes: Buffer
  readonly at: number
}

export const VERSION_HEADER = 6

/** The bit of the stored key length that marks a key of the second space. */
export const SECOND_SPACE_BIT = 0x8000

export function keyLength(bytes: Buffer, at: number): number {
  return bytes[at] | ((bytes[at + 1] & 0x7f) << 8)
}

/** True if the version's key is of the second space. Such a key has at least one byte. */
export function isInSecondSpace(bytes: Buffer, at: number): boolean {
  return bytes[at + 1] > 0x7f && keyLength(bytes, at) > 0
}

export function valueLength(bytes: Buffer, at: number): number {
  return readUint32(bytes, at + 2)
}

export function versionSize(bytes: Buffer, at: number): number {
  return VERSION_HEADER + keyLength(bytes, at) + valueLength(bytes, at)
}

export function isDeletion(bytes: Buffer, at: number): boolean {
  return valueLength(bytes, at) === 0
}

export type VisitVersion = (bytes: Buffer, at: number) => void

/** Visits the versions that fill a part of a buffer. Throws if the last one does not fit. */
export function forEachVersion(bytes: Buffer, start: number, end: number, visit: VisitVersion) {
  for (let at = start; at < end;) {
    const next = at + VERSION_HEADER > end ? Infinity : at + versionSize(bytes, at)
    if (next > end) throw new Error('a version does not fit its frame')
    visit(bytes, at)
    at = next
  }
}

export function keyOf(bytes: Buffer, at: number): Key {
  const start = at + VERSION_HEADER
  const length = keyLength(bytes, at)
  if (!isInSecondSpace(bytes, at)) return readKey(bytes, start, length)
  const first = String.fromCharCode(SECOND_SPACE_OFFSET + bytes[start])
  return first + readKey(bytes, start + 1, length - 1)
}

/** Like `keyOf(bytes, at).charCodeAt(index)`, without making the key. */
export function keyCodeAt(bytes: Buffer, at: number, index: number): number {
  const byte = bytes[at + VERSION_HEADER + index]
  return index === 0 && isInSecondSpace(bytes, at) ? SECOND_SPACE_OFFSET + byte : byte
}

function readKey(bytes: Buffer, start: number, length: number): Key {
  return shortAscii(bytes, start, length) ?? bytes.toString('latin1', start, start + length)
}

/** Returns the key of a user's object in the encoding that the user asked for. */
export function decodeKeyOf({ bytes, at }: Version, encoding: KeyEncoding): string | Buffer {
  const ascii =
    encoding === 'utf8' ? shortAscii(bytes, at + VERSION_HEADER, keyLength(bytes, at)) : undefined
  return ascii ?? decodeKey(keyOf(bytes, at), encoding)
}

/**
 * Returns a negative number if the version's key sorts before `key`, and a positive one if after.
 */
export function compareToKey(bytes: Buffer, at: number, key: Key): number {
  const length = keyLength(bytes, at)
  const shared = Math.min(length, key.length)
  if (shared >= LONG_KEY) {
    const own = keyOf(bytes, at)
    return own === key ? 0 : own < key ? -1 : 1
  }
  let i = 0
  if (isInSecondSpace(bytes, at) && shared > 0) {
    const difference = SECOND_SPACE_OFFSET + bytes[at + VERSION_HEADER] - key.charCodeAt(i++)
    if (difference !== 0) return difference
  }
  for (; i < shared; i++) {
    const difference = bytes[at + VERSION_HEADER + i] - key.charCodeAt(i)
    if (difference !== 0) return difference
  }
  return length - key.length
}

/** Compares the keys of two versions. */
export function compareVersions(a: Buffer, aAt: number, b: Buffer, bAt: number): number {
  const isSecond = isInSecondSpace(a, aAt)
  if (isSecond !== isInSecondSpace(b, bAt)) return isSecond ? 1 : -1
  const aLength = keyLength(a, aAt)
  const bLength = keyLength(b, bAt)
  const end = VERSION_HEADER + Math.min(aLength, bLength)
  if (end >= VERSION_HEADER + 2 * LONG_KEY) {
    const order = a.compare(b, bAt + VERSION_HEADER, bAt + end, aAt + VERSION_HEADER, aAt + end)
    return order === 0 ? aLength - bLength : order
  }
  for (let i = VERSION_HEADER; i < end; i++) {
    const difference = a[aAt + i] - b[bAt + i]
    if (difference !== 0) return difference
  }
  return aLength - bLength
}

function writeKey(bytes: Buffer, at: number, key: Key): void {
  const storedLength = isSecondSpaceKey(key) ? key.length | SECOND_SPACE_BIT : key.length
  bytes[at] = storedLength
  bytes[at + 1] = storedLength >>> 8
  // Both ways of writing keep only the low byte of each character.
  if (key.length >= LONG_KEY) bytes.write(key, at + VERSION_HEADER, 'latin1')
  else for (let i = 0; i < key.length; i++) bytes[at + VERSION_HEADER + i] = key.charCodeAt(i)
}

const SLAB_SIZE = 64 * KiB
const NO_VALUE = Buffer.alloc(0)

// Small versions share a slab, which the garbage collector frees with the last of them.
let slab = NO_VALUE
let slabUsed = 0

/** Copies the value out of `source`, which the caller may then reuse. */
export function makeVersion(key: Key, source: Buffer, start: number, length: number): Version {
  const version = blankVersion(key, length)
  copyBytes(source, start, length, version.bytes, version.at + VERSION_HEADER + key.length)
  return version
}

/** Makes a version with room for a value of this length, which the caller fills in. */
export function blankVersion(key: Key, length: number): Version {
  const version = allocateVersion(VERSION_HEADER + key.length + length)
  writeKey(version.bytes, version.at, key)
  writeUint32(version.bytes, version.at + 2, length)
  return version
}

export function copyVersion(bytes: Buffer, at: number): Version {
  const size = versionSize(bytes, at)
  const copy = allocateVersion(size)
  copyBytes(bytes, at, size, copy.bytes, copy.at)
  return copy
}

/** Makes a version with the same value under another key. */
export function underKey(key: Key, { bytes, at }: Version): Version {
  return makeVersion(key, bytes, at + VERSION_HEADER + keyLength(bytes, at), valueLength(bytes, at))
}

export function makeDeletion(key: Key): Version {
  return makeVersion(key, NO_VALUE, 0, 0)
}

function allocateVersion(size: number): Version {
  if (size > SLAB_SIZE / 4) return { bytes: Buffer.allocUnsafeSlow(size), at: 0 }
  if (slabUsed + size > slab.length) {
    slab = Buffer.allocUnsafeSlow(SLAB_SIZE)
    slabUsed = 0
  }
  slabUsed += size
  return { bytes: slab, at: slabUsed - size }
}

/**
 * Copies versions into a buffer, one after another. Versions that were made in a row mostly lie
 * side by side in their slab, and such a run takes only one copy.
 */
export class VersionGatherer {
  readonly #target: Buffer
  #end: number
  /** The current run, which has yet to be copied. It will end at `#end` in the target. */
  #source: Buffer
  #from = 0
  #to = 0

  constructor(target: Buffer, start: number) {
    this.#target = this.#source = target
    this.#end = start
  }

  get end(): number {
    return this.#end
  }

  add({ bytes, at }: Version): void {
    if (bytes !== this.#source || at !== this.#to) {
      this.finish()
      this.#source = bytes
      this.#from = this.#to = at
    }
    const size = versionSize(bytes, at)
    this.#to += size
    this.#end += size
  }

  /** Copies the last run. Returns the offset in the target at which the last version ends. */
  finish(): number {
    const length = this.#to - this.#from
    copyBytes(this.#source, this.#from, length, this.#target, this.#end - length)
    this.#from = this.#to
    return this.#end
  }
}

/** Copies all the versions to `start` in the target, and returns the offset at which they end. */
export function gatherVersions(versions: Iterable<Version>, target: Buffer, start: number): number {
  const gatherer = new VersionGatherer(target, start)
  for (const version of versions) gatherer.add(version)
  return gatherer.finish()
}
