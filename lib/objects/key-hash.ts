import { randomInt } from 'node:crypto'
import { copyBytes } from '../base/bytes.js'
import { MAX_KEY_BYTES } from '../base/limits.js'
import { LONG_KEY, type Key } from '../codec/keys.js'
import { keyLength, VERSION_HEADER, type Version } from '../codec/version.js'

// The hash of a key, for the indexes in memory. A key can be hashed as a string or within a
// version's bytes, and both ways must agree. No hash is ever written to disk. Only the low byte
// of each character counts, so the same bytes have the same hash in both key spaces.

/**
 * A version that a transaction has written, with its key and hash, so that they are worked out only
 * once.
 */
export interface KeyedVersion extends Version {
  readonly key: Key
  readonly hash: number
}

/**
 * The seed is random, so that nobody can choose keys that collide. It affects nothing but speed.
 */
const SEED = randomInt(2 ** 30)

/**
 * A long key is copied here, to be read a word at a time. There is room for two, because a salvage
 * sorts an index's entries by their own keys and their records' together.
 */
const WORDS = new Uint16Array(MAX_KEY_BYTES)
const BYTES = Buffer.from(WORDS.buffer)

export function hashOfKey(key: Key): number {
  const { length } = key
  if (length >= LONG_KEY) return hashOfWords(BYTES.write(key, 'latin1'))
  let hash = SEED
  let i = 0
  for (; i + 2 <= length; i += 2) {
    hash = mix(hash, (key.charCodeAt(i) & 0xff) | (key.charCodeAt(i + 1) << 8))
  }
  if (i < length) hash = mix(hash, key.charCodeAt(i) & 0xff)
  return mix(hash, length)
}

/** Returns what `hashOfKey` gives for the version's key. */
export function hashOfVersion(bytes: Buffer, at: number): number {
  const length = keyLength(bytes, at)
  let i = at + VERSION_HEADER
  if (length >= LONG_KEY) {
    copyBytes(bytes, i, length, BYTES, 0)
    return hashOfWords(length)
  }
  const end = i + length
  let hash = SEED
  for (; i + 2 <= end; i += 2) hash = mix(hash, bytes[i] | (bytes[i + 1] << 8))
  if (i < end) hash = mix(hash, bytes[i])
  return mix(hash, length)
}

/**
 * Hashes the long key in `WORDS`. Two independent lanes let the processor overlap their
 * multiplications.
 */
function hashOfWords(length: number): number {
  for (let i = length; i % 4 !== 0; i++) BYTES[i] = 0
  let even = SEED
  let odd = ~SEED
  for (let i = 0; 2 * i < length; i += 2) {
    even = mix(even, WORDS[i])
    odd = mix(odd, WORDS[i + 1])
  }
  return mix(mix(mix(even, odd & 0xffff), odd >>> 16), length)
}

function mix(hash: number, bits: number): number {
  const product = Math.imul(hash ^ bits, 0x9e3779b1)
  return product ^ (product >>> 15)
}
