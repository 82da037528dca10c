import type { Key } from '../codec/keys.js'
import { compareToKey, compareVersions } from '../codec/version.js'
import { ABSENT, type Arena } from './arena.js'

/** The most hashes that `prefetch` takes. */
export const PREFETCH_GROUP = 64

/**
 * The index is split into shards that grow one at a time, so growing never stops the event loop for
 * long.
 */
const SHARD_BITS = 8
const SHARDS = 1 << SHARD_BITS
/** This many low bits of a hash choose its home slot, which is the first that a search looks at. */
const HOME_BITS = 32 - SHARD_BITS
const MAX_LOAD_FACTOR = 0.75

/**
 * A slot has three numbers: the key's hash, the object's id plus one, and the arena's hint at where
 * the version lies. These are the offsets of the last two, and the length of a slot. An entry of 0
 * marks an empty slot.
 */
const [ENTRY, HINT, SLOT] = [1, 2, 3]
const HOME_SCALE = 1 / (SLOT * 2 ** HOME_BITS)
const NO_SLOTS = new Int32Array(SLOT)

/**
 * Finds an object's id by its key. It is a hash table with open addressing and linear probing,
 * outside the V8 heap. Most of a look-up is spent on three cache misses: the slot, the address
 * table and the version. The hint in the slot lets the last two overlap.
 */
export class HashIndex {
  /** Prefetching reads store their result here, or the compiler would remove them. */
  touched = 0
  readonly #arena: Arena
  readonly #shards = new Array<Int32Array>(SHARDS).fill(NO_SLOTS)
  readonly #counts = new Int32Array(SHARDS)
  readonly #prefetched = new Int32Array(2 * PREFETCH_GROUP)
  #expectedShare = 0

  constructor(arena: Arena) {
    this.#arena = arena
  }

  /** From now on, a shard that grows makes room at once for its share of this many objects. */
  expect(count: number): void {
    this.#expectedShare = (1.1 * count) / SHARDS
  }

  /** Returns the same index, for a copy of its arena. */
  copy(arena: Arena): HashIndex {
    const copy = new HashIndex(arena)
    for (const [shard, slots] of this.#shards.entries()) copy.#shards[shard] = slots.slice()
    copy.#counts.set(this.#counts)
    copy.#expectedShare = this.#expectedShare
    return copy
  }

  findKey(hash: number, key: Key): number {
    const arena = this.#arena
    const slots = this.#shards[shardOf(hash)]
    for (let i = home(hash, slots); slots[i + ENTRY] !== 0; i = after(i, slots)) {
      if (slots[i] !== hash) continue
      const id = slots[i + ENTRY] - 1
      this.touched = arena.touch(slots[i + HINT])
      const known = arena.version(id)
      if (compareToKey(known.bytes, known.at, key) !== 0) continue
      // Compaction moves versions without telling the index, so the hint may be stale.
      const hint = arena.hintOf(id)
      if (slots[i + HINT] !== hint) slots[i + HINT] = hint
      return id
    }
    return ABSENT
  }

  /** Finds the object with the same key as a version. */
  find(hash: number, bytes: Buffer, at: number): number {
    const slots = this.#shards[shardOf(hash)]
    for (let i = home(hash, slots); slots[i + ENTRY] !== 0; i = after(i, slots)) {
      if (slots[i] !== hash) continue
      const known = this.#arena.version(slots[i + ENTRY] - 1)
      if (compareVersions(known.bytes, known.at, bytes, at) === 0) return slots[i + ENTRY] - 1
    }
    return ABSENT
  }

  /**
   * Touches the memory that `find` will need for these hashes. Loads that do not depend on each
   * other overlap, while a `find` would wait for each in turn.
   */
  prefetch(hashes: Int32Array, count: number): void {
    const found = this.#prefetched
    let end = 0
    for (let i = 0; i < count; i++) {
      const slots = this.#shards[shardOf(hashes[i])]
      const slot = home(hashes[i], slots)
      found[end] = slots[slot + ENTRY]
      found[end + 1] = slots[slot + HINT]
      end += 2 * (Number(slots[slot] === hashes[i]) & Number(slots[slot + ENTRY] !== 0))
    }
    let sum = 0
    for (let i = 0; i < end; i += 2) {
      sum ^= this.#arena.hintOf(found[i] - 1) ^ this.#arena.touch(found[i + 1])
    }
    this.touched = sum
  }

  add(hash: number, id: number): void {
    const shard = shardOf(hash)
    this.#makeRoom(shard, ++this.#counts[shard])
    place(this.#shards[shard], hash, id + 1, this.#arena.hintOf(id))
  }

  /** Updates the hint of an object that has a new version, if the object is in the index. */
  renewHint(hash: number, id: number): void {
    const slots = this.#shards[shardOf(hash)]
    const slot = slotOf(slots, hash, id)
    if (slot !== ABSENT) slots[slot + HINT] = this.#arena.hintOf(id)
  }

  /** Removes an object, if it is in the index. */
  remove(hash: number, id: number): void {
    const slots = this.#shards[shardOf(hash)]
    let gap = slotOf(slots, hash, id)
    if (gap === ABSENT) return
    this.#counts[shardOf(hash)]--
    // Later slots of the cluster move back into the gap, unless that is before their home.
    for (let i = after(gap, slots); slots[i + ENTRY] !== 0; i = after(i, slots)) {
      if (distance(home(slots[i], slots), i, slots) < distance(gap, i, slots)) continue
      for (let field = 0; field < SLOT; field++) slots[gap + field] = slots[i + field]
      gap = i
    }
    slots[gap + ENTRY] = 0
  }

  #makeRoom(shard: number, count: number): void {
    const old = this.#shards[shard]
    if (count * SLOT <= MAX_LOAD_FACTOR * old.length) return
    const room = Math.max(2 * count, this.#expectedShare, 6)
    // Fresh pages that are read before they are written would each fault twice.
    const slots = new Int32Array(SLOT * Math.ceil(room / MAX_LOAD_FACTOR)).fill(0)
    for (let i = 0; i < old.length; i += SLOT) {
      if (old[i + ENTRY] !== 0) place(slots, old[i], old[i + ENTRY], old[i + HINT])
    }
    this.#shards[shard] = slots
  }
}

function shardOf(hash: number): number {
  return hash >>> HOME_BITS
}

/**
 * The slot at which probing starts. The rest of the hash is taken as a fraction of the shard, so a
 * shard may have any size.
 */
function home(hash: number, slots: Int32Array): number {
  return SLOT * (((hash & ((1 << HOME_BITS) - 1)) * HOME_SCALE * slots.length) | 0)
}

function after(index: number, slots: Int32Array): number {
  return index + SLOT === slots.length ? 0 : index + SLOT
}

function distance(from: number, to: number, slots: Int32Array): number {
  return to >= from ? to - from : to - from + slots.length
}

function slotOf(slots: Int32Array, hash: number, id: number): number {
  for (let i = home(hash, slots); slots[i + ENTRY] !== 0; i = after(i, slots)) {
    if (slots[i + ENTRY] === id + 1) return i
  }
  return ABSENT
}

function place(slots: Int32Array, hash: number, entry: number, hint: number): void {
  let i = home(hash, slots)
  while (slots[i + ENTRY] !== 0) i = after(i, slots)
  slots[i] = hash
  slots[i + ENTRY] = entry
  slots[i + HINT] = hint
}
