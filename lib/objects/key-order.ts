import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import { compareToKey, keyOf, type Version } from '../codec/version.js'
import { ABSENT, type Locations } from './arena.js'
import type { Cursor } from './objects.js'
import { countBefore } from './search.js'

const LEAF_CAPACITY = 512

interface Leaf {
  /** Its keys are at least this, and less than the next leaf's. The first leaf's is ''. */
  readonly from: Key
  readonly ids: Int32Array
  count: number
  /** The leaf may be changed in place only during this epoch. Each snapshot ends one. */
  readonly epoch: number
}

interface Position {
  readonly leaf: number
  readonly slot: number
}

/**
 * Objects' numbers in key order: a B+ tree of two levels, copied on write. There is always a leaf,
 * and only a lone one can be empty.
 */
export class KeyOrder {
  readonly #locations: Locations
  #leaves: Leaf[]
  #epoch = 0
  #leavesAreShared = false
  /** No key is after this one. It is looked up for the first insertion. */
  #greatest: Key | undefined

  private constructor(locations: Locations, leaves: Leaf[]) {
    this.#locations = locations
    this.#leaves = leaves
  }

  /** An array for `ofSorted`, with room for at least this many numbers. */
  static allocate(count: number): Int32Array {
    return new Int32Array(Math.ceil((count + 1) / LEAF_CAPACITY) * LEAF_CAPACITY)
  }

  /** The leaves are views of `sorted`, whose first `size` numbers are in use. */
  static ofSorted(locations: Locations, sorted: Int32Array, size: number): KeyOrder {
    const leaves: Leaf[] = []
    for (let i = 0; i === 0 || i < size; i += LEAF_CAPACITY) {
      const ids = sorted.subarray(i, i + LEAF_CAPACITY)
      const from = i === 0 ? '' : firstKey(locations, ids)
      leaves.push({ from, ids, count: Math.min(size - i, LEAF_CAPACITY), epoch: 0 })
    }
    return new KeyOrder(locations, leaves)
  }

  snapshot(locations: Locations): KeyOrder {
    this.#epoch++
    this.#leavesAreShared = true
    return new KeyOrder(locations, this.#leaves)
  }

  find(key: Key): number {
    const { leaf, slot } = this.#seek(key)
    if (slot === this.#leaves[leaf].count) return ABSENT
    const id = this.#leaves[leaf].ids[slot]
    const { bytes, at } = this.#locations.version(id)
    return compareToKey(bytes, at, key) === 0 ? id : ABSENT
  }

  cursor(range: KeyRange, reverse: boolean): Cursor {
    const start = this.#seek(range.from)
    const end = range.from < range.to ? this.#seek(range.to) : start
    return new LeafCursor(this.#locations, this.#leaves, start, end, reverse)
  }

  /** The key must be absent, and its version in place. */
  insert(key: Key, id: number): void {
    const { leaf: index, slot } = this.#placeAtEnd(key) ?? this.#seek(key)
    const leaf = this.#own(index)
    if (leaf.count < LEAF_CAPACITY) {
      if (slot < leaf.count) leaf.ids.copyWithin(slot + 1, slot, leaf.count)
      leaf.count++
      leaf.ids[slot] = id
    } else if (slot === LEAF_CAPACITY && index === this.#leaves.length - 1) {
      // Keys that come in ascending order leave full leaves behind them.
      this.#leaves.push(newLeaf(key, Int32Array.of(id), this.#epoch))
    } else {
      leaf.count = LEAF_CAPACITY / 2
      const upper = leaf.ids.subarray(leaf.count)
      this.#leaves.splice(
        index + 1,
        0,
        newLeaf(firstKey(this.#locations, upper), upper, this.#epoch),
      )
      this.insert(key, id)
    }
  }

  /** The key must be present, and its version still in place. */
  remove(key: Key): void {
    const { leaf: index, slot } = this.#seek(key)
    const leaf = this.#own(index)
    leaf.ids.copyWithin(slot, slot + 1, leaf.count--)
    if (index + 1 < this.#leaves.length) this.#mergeIfSparse(index)
    if (index > 0) this.#mergeIfSparse(index - 1)
  }

  #mergeIfSparse(index: number): void {
    const lowerCount = this.#leaves[index].count
    const upper = this.#leaves[index + 1]
    if (lowerCount > 0 && upper.count > 0 && lowerCount + upper.count > LEAF_CAPACITY / 2) return
    const lower = this.#own(index)
    lower.ids.set(upper.ids.subarray(0, upper.count), lower.count)
    lower.count += upper.count
    this.#leaves.splice(index + 1, 1)
  }

  /** New keys often come in ascending order. */
  #placeAtEnd(key: Key): Position | undefined {
    const leaf = this.#leaves.length - 1
    const { ids, count } = this.#leaves[leaf]
    this.#greatest ??= count === 0 ? '' : firstKey(this.#locations, ids.subarray(count - 1))
    if (key <= this.#greatest) return undefined
    this.#greatest = key
    return { leaf, slot: count }
  }

  /** Where the key is or would go. The slot may be one past the leaf's last. */
  #seek(key: Key): Position {
    const leaves = this.#leaves
    const leaf = countBefore(leaves.length, (i) => leaves[i].from <= key) - 1
    const { ids, count } = leaves[leaf]
    return { leaf, slot: countBefore(count, (slot) => this.#isBefore(ids[slot], key)) }
  }

  #isBefore(id: number, key: Key): boolean {
    const { bytes, at } = this.#locations.version(id)
    return compareToKey(bytes, at, key) < 0
  }

  #own(index: number): Leaf {
    if (this.#leavesAreShared) {
      this.#leaves = [...this.#leaves]
      this.#leavesAreShared = false
    }
    const leaf = this.#leaves[index]
    if (leaf.epoch === this.#epoch) return leaf
    return (this.#leaves[index] = newLeaf(leaf.from, leaf.ids.subarray(0, leaf.count), this.#epoch))
  }
}

function firstKey(locations: Locations, ids: Int32Array): Key {
  const { bytes, at } = locations.version(ids[0])
  return keyOf(bytes, at)
}

function newLeaf(from: Key, content: Int32Array, epoch: number): Leaf {
  const ids = new Int32Array(LEAF_CAPACITY)
  ids.set(content)
  return { from, ids, count: content.length, epoch }
}

/** Walks between two positions, so it compares no keys on the way. */
class LeafCursor implements Cursor {
  readonly #locations: Locations
  readonly #leaves: readonly Leaf[]
  readonly #reverse: boolean
  readonly #stop: Position
  #leaf: number
  #slot: number

  constructor(
    locations: Locations,
    leaves: Leaf[],
    low: Position,
    high: Position,
    reverse: boolean,
  ) {
    this.#locations = locations
    this.#leaves = leaves
    this.#reverse = reverse
    this.#stop = reverse ? low : high
    this.#leaf = (reverse ? high : low).leaf
    this.#slot = (reverse ? high : low).slot
  }

  next(): Version | undefined {
    while (this.#leaf !== this.#stop.leaf || this.#slot !== this.#stop.slot) {
      const { ids, count } = this.#leaves[this.#leaf]
      if (this.#reverse) {
        if (this.#slot > 0) return this.#locations.version(ids[--this.#slot])
        this.#slot = this.#leaves[--this.#leaf].count
      } else {
        if (this.#slot < count) return this.#locations.version(ids[this.#slot++])
        this.#leaf++
        this.#slot = 0
      }
    }
    return undefined
  }
}
