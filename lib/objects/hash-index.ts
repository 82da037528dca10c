import type { Key } from '../codec/keys.js'
import { compareToKey, compareVersions } from '../codec/version.js'
import { ABSENT, type Locations } from './arena.js'
import { hashOfKey } from './key-hash.js'

/** The most hashes that `prefetch` takes. */
export const PREFETCH_GROUP = 64

const USUAL_KEY_END = 32

/** Each shard grows alone, so growing never stops the event loop for long. */
const SHARD_BITS = 8
const SHARDS = 1 << SHARD_BITS

/** A slot is a hash and an object's number plus one. Zeros are an empty slot. */
const NO_SLOTS = new Int32Array(2)

/** Finds an object's number by its key: open addressing with linear probing, off the V8 heap. */
export class HashIndex {
  readonly #locations: Locations
  readonly #shards = new Array<Int32Array>(SHARDS).fill(NO_SLOTS)
  readonly #counts = new Int32Array(SHARDS)
  readonly #prefetched = new Int32Array(PREFETCH_GROUP)
  #expectedShare = 0

  constructor(locations: Locations) {
    this.#locations = locations
  }

  /** From now on, a shard that grows makes room at once for its share of this many objects. */
  expect(count: number): void {
    this.#expectedShare = Math.floor((1.1 * count) / SHARDS)
  }

  findKey(key: Key): number {
    const hash = hashOfKey(key)
    const slots = this.#shards[shardOf(hash)]
    for (let i = home(hash, slots); slots[i + 1] !== 0; i = after(i, slots)) {
      if (slots[i] !== hash) continue
      const known = this.#locations.version(slots[i + 1] - 1)
      if (compareToKey(known.bytes, known.at, key) === 0) return slots[i + 1] - 1
    }
    return ABSENT
  }

  /** Finds the object with the same key as a version. */
  find(hash: number, bytes: Buffer, at: number): number {
    const slots = this.#shards[shardOf(hash)]
    for (let i = home(hash, slots); slots[i + 1] !== 0; i = after(i, slots)) {
      if (slots[i] !== hash) continue
      const known = this.#locations.version(slots[i + 1] - 1)
      if (compareVersions(known.bytes, known.at, bytes, at) === 0) return slots[i + 1] - 1
    }
    return ABSENT
  }

  /**
   * Touches the memory that `find` will need for these hashes. Loads that do not depend on each
   * other overlap, while a `find` would wait for each in turn. The result only keeps them alive.
   */
  prefetch(hashes: Int32Array, count: number): number {
    const found = this.#prefetched
    let matches = 0
    for (let i = 0; i < count; i++) {
      const slots = this.#shards[shardOf(hashes[i])]
      const slot = home(hashes[i], slots)
      found[matches] = slots[slot + 1]
      matches += Number(slots[slot] === hashes[i]) & Number(slots[slot + 1] !== 0)
    }
    let sum = 0
    for (let i = 0; i < matches; i++) {
      const { bytes, at } = this.#locations.version(found[i] - 1)
      // A key often reaches into the next cache line.
      sum += bytes[at] + bytes[Math.min(at + USUAL_KEY_END, bytes.length - 1)]
    }
    return sum
  }

  add(hash: number, id: number): void {
    const shard = shardOf(hash)
    this.#makeRoom(shard, ++this.#counts[shard])
    place(this.#shards[shard], hash, id + 1)
  }

  /** The object need not be in the index. */
  remove(hash: number, id: number): void {
    const slots = this.#shards[shardOf(hash)]
    let gap = home(hash, slots)
    for (; slots[gap + 1] !== id + 1; gap = after(gap, slots)) if (slots[gap + 1] === 0) return
    this.#counts[shardOf(hash)]--
    // Later slots of the cluster move back into the gap, unless that is before their home.
    const mask = slots.length - 1
    for (let i = after(gap, slots); slots[i + 1] !== 0; i = after(i, slots)) {
      if (((i - home(slots[i], slots)) & mask) < ((i - gap) & mask)) continue
      slots[gap] = slots[i]
      slots[gap + 1] = slots[i + 1]
      gap = i
    }
    slots[gap + 1] = 0
  }

  /** Keeps a shard at most five eighths full. */
  #makeRoom(shard: number, count: number): void {
    const old = this.#shards[shard]
    if (count * 16 <= old.length * 5) return
    let length = 16
    while (Math.max(count, this.#expectedShare) * 16 > length * 5) length *= 2
    // Fresh pages that are read before they are written would each fault twice.
    const slots = new Int32Array(length).fill(0)
    for (let i = 0; i < old.length; i += 2) if (old[i + 1] !== 0) place(slots, old[i], old[i + 1])
    this.#shards[shard] = slots
  }
}

function shardOf(hash: number): number {
  return hash >>> (32 - SHARD_BITS)
}

function home(hash: number, slots: Int32Array): number {
  return (hash << 1) & (slots.length - 1)
}

function after(index: number, slots: Int32Array): number {
  return (index + 2) & (slots.length - 1)
}

function place(slots: Int32Array, hash: number, entry: number): void {
  let i = home(hash, slots)
  while (slots[i + 1] !== 0) i = after(i, slots)
  slots[i] = hash
  slots[i + 1] = entry
}
