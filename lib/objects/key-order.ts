import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import { compareToKey, keyCodeAt, keyLength, keyOf, type Version } from '../codec/version.js'
import { ABSENT, type ArenaView } from './arena.js'
import type { Cursor } from './objects.js'

const LEAF_CAPACITY = 512

/** Scratch space for the character codes of the key that is being sought. */
let sought = new Uint16Array(0)

interface Leaf {
  /**
   * The leaf's keys are at least this, and less than the next leaf's `from`. The first leaf has ''.
   * It is kept as character codes, because V8 is slow to compare keys of the second space as strings.
   */
  readonly from: Uint16Array
  readonly ids: Int32Array
  count: number
  /** The leaf may be changed in place only during this epoch. Each `freeze` starts a new epoch. */
  readonly epoch: number
}

interface LeafSlot {
  readonly leaf: number
  readonly slot: number
}

/**
 * The ids of all objects, in key order. It is a B+ tree of two levels: an array of leaves, each an
 * array of ids. The keys themselves are read from the arena. Both levels are copied on write, so a
 * snapshot takes constant time. There is always a leaf, and a leaf is empty only if it is the only
 * one.
 */
export class KeyOrder {
  readonly #arena: ArenaView
  #leaves: Leaf[]
  #epoch = 0
  #leavesAreShared = false
  /** No key sorts after this one. It is first looked up when a key is inserted. */
  #greatest: Key | undefined

  private constructor(arena: ArenaView, leaves: Leaf[]) {
    this.#arena = arena
    this.#leaves = leaves
  }

  /** Returns an array for `ofSorted`, with room for at least this many ids. */
  static allocate(count: number): Int32Array {
    return new Int32Array(Math.ceil((count + 1) / LEAF_CAPACITY) * LEAF_CAPACITY)
  }

  /**
   * Builds the tree without copying. The leaves are views of `sorted`, whose first `size` ids are
   * in use.
   */
  static ofSorted(arena: ArenaView, sorted: Int32Array, size: number): KeyOrder {
    const leaves: Leaf[] = []
    for (let i = 0; i === 0 || i < size; i += LEAF_CAPACITY) {
      const ids = sorted.subarray(i, i + LEAF_CAPACITY)
      const from = codesOf(i === 0 ? '' : firstKey(arena, ids))
      leaves.push({ from, ids, count: Math.min(size - i, LEAF_CAPACITY), epoch: 0 })
    }
    return new KeyOrder(arena, leaves)
  }

  /** Shows the order as it is. The view survives a change only if `freeze` is called before it. */
  view(arena: ArenaView): KeyOrder {
    return new KeyOrder(arena, this.#leaves)
  }

  /** Makes later changes copy whatever the views so far can see. */
  freeze(): void {
    this.#epoch++
    this.#leavesAreShared = true
  }

  /** Returns an order that shares this one's leaves, for a copy of its arena. */
  copy(arena: ArenaView): KeyOrder {
    this.freeze()
    const copy = this.view(arena)
    copy.#epoch = this.#epoch
    copy.freeze()
    return copy
  }

  find(key: Key): number {
    const { leaf, slot } = this.#seek(key)
    if (slot === this.#leaves[leaf].count) return ABSENT
    const id = this.#leaves[leaf].ids[slot]
    const { bytes, at } = this.#arena.version(id)
    return compareToKey(bytes, at, key) === 0 ? id : ABSENT
  }

  /** Adds up the sizes of the leaves between the range's two ends, and so visits no object there. */
  count(range: KeyRange): number {
    if (range.from >= range.to) return 0
    const start = this.#seek(range.from)
    const end = this.#seek(range.to)
    let count = end.slot - start.slot
    for (let leaf = start.leaf; leaf < end.leaf; leaf++) count += this.#leaves[leaf].count
    return count
  }

  cursor(range: KeyRange, reverse: boolean): Cursor {
    const start = this.#seek(range.from)
    const end = range.from < range.to ? this.#seek(range.to) : start
    return new LeafCursor(this.#arena, this.#leaves, start, end, reverse)
  }

  /** Inserts a key that is absent. Its version must already be in the arena. */
  insert(key: Key, id: number): void {
    const { leaf: index, slot } = this.#placeAtEnd(key) ?? this.#seek(key)
    const leaf = this.#makeWritable(index)
    if (leaf.count < LEAF_CAPACITY) {
      if (slot < leaf.count) leaf.ids.copyWithin(slot + 1, slot, leaf.count)
      leaf.count++
      leaf.ids[slot] = id
    } else if (slot === LEAF_CAPACITY && index === this.#leaves.length - 1) {
      // Keys that come in ascending order leave full leaves behind them.
      this.#leaves.push(newLeaf(codesOf(key), Int32Array.of(id), this.#epoch))
    } else {
      leaf.count = LEAF_CAPACITY / 2
      const upper = leaf.ids.subarray(leaf.count)
      const from = codesOf(firstKey(this.#arena, upper))
      this.#leaves.splice(index + 1, 0, newLeaf(from, upper, this.#epoch))
      this.insert(key, id)
    }
  }

  /** Removes a key that is present. Its version must still be in the arena. */
  remove(key: Key): void {
    const { leaf: index, slot } = this.#seek(key)
    const leaf = this.#makeWritable(index)
    leaf.ids.copyWithin(slot, slot + 1, leaf.count--)
    if (index + 1 < this.#leaves.length) this.#mergeIfSparse(index)
    if (index > 0) this.#mergeIfSparse(index - 1)
  }

  #mergeIfSparse(index: number): void {
    const lowerCount = this.#leaves[index].count
    const upper = this.#leaves[index + 1]
    if (lowerCount > 0 && upper.count > 0 && lowerCount + upper.count > LEAF_CAPACITY / 2) return
    const lower = this.#makeWritable(index)
    lower.ids.set(upper.ids.subarray(0, upper.count), lower.count)
    lower.count += upper.count
    this.#leaves.splice(index + 1, 1)
  }

  /** New keys often come in ascending order, and then need no search. */
  #placeAtEnd(key: Key): LeafSlot | undefined {
    const leaf = this.#leaves.length - 1
    const { ids, count } = this.#leaves[leaf]
    this.#greatest ??= count === 0 ? '' : firstKey(this.#arena, ids.subarray(count - 1))
    if (key <= this.#greatest) return undefined
    this.#greatest = key
    return { leaf, slot: count }
  }

  /**
   * Finds where a key is, or would go. The slot may be one past the leaf's last.
   *
   * Every key between two others begins with all that those two have in common. So both binary
   * searches track how much of the key their bounds share, and compare only what comes after that.
   */
  #seek(key: Key): LeafSlot {
    const { length } = key
    if (length > sought.length) sought = new Uint16Array(2 * length)
    const codes = writeCodes(key, sought)
    let commonBelow = 0
    let commonAbove = 0

    const leaves = this.#leaves
    let leaf = 0
    for (let above = leaves.length; above - leaf > 1;) {
      const middle = (leaf + above) >>> 1
      const { from } = leaves[middle]
      const most = Math.min(from.length, length)
      let common = Math.min(commonBelow, commonAbove)
      while (common < most && from[common] === codes[common]) common++
      if (common === most ? from.length <= length : from[common] < codes[common]) {
        leaf = middle
        commonBelow = common
      } else {
        above = middle
        commonAbove = common
      }
    }

    const { ids, count } = leaves[leaf]
    let slot = 0
    for (let above = count; slot < above;) {
      const middle = (slot + above) >>> 1
      const { bytes, at } = this.#arena.version(ids[middle])
      const most = Math.min(keyLength(bytes, at), length)
      let common = Math.min(commonBelow, commonAbove)
      while (common < most && keyCodeAt(bytes, at, common) === codes[common]) common++
      if (common === most ? most < length : keyCodeAt(bytes, at, common) < codes[common]) {
        slot = middle + 1
        commonBelow = common
      } else {
        above = middle
        commonAbove = common
      }
    }
    return { leaf, slot }
  }

  #makeWritable(index: number): Leaf {
    if (this.#leavesAreShared) {
      this.#leaves = [...this.#leaves]
      this.#leavesAreShared = false
    }
    const leaf = this.#leaves[index]
    if (leaf.epoch === this.#epoch) return leaf
    return (this.#leaves[index] = newLeaf(leaf.from, leaf.ids.subarray(0, leaf.count), this.#epoch))
  }
}

function codesOf(key: Key): Uint16Array {
  return writeCodes(key, new Uint16Array(key.length))
}

function writeCodes(key: Key, codes: Uint16Array): Uint16Array {
  for (let i = 0; i < key.length; i++) codes[i] = key.charCodeAt(i)
  return codes
}

function firstKey(arena: ArenaView, ids: Int32Array): Key {
  const { bytes, at } = arena.version(ids[0])
  return keyOf(bytes, at)
}

function newLeaf(from: Uint16Array, content: Int32Array, epoch: number): Leaf {
  const ids = new Int32Array(LEAF_CAPACITY)
  ids.set(content)
  return { from, ids, count: content.length, epoch }
}

/** Walks from one slot to another, so it compares no keys on the way. */
class LeafCursor implements Cursor {
  readonly #arena: ArenaView
  readonly #leaves: readonly Leaf[]
  readonly #reverse: boolean
  readonly #stop: LeafSlot
  #leaf: number
  #slot: number

  constructor(arena: ArenaView, leaves: Leaf[], low: LeafSlot, high: LeafSlot, reverse: boolean) {
    this.#arena = arena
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
        if (this.#slot > 0) return this.#arena.version(ids[--this.#slot])
        this.#slot = this.#leaves[--this.#leaf].count
      } else {
        if (this.#slot < count) return this.#arena.version(ids[this.#slot++])
        this.#leaf++
        this.#slot = 0
      }
    }
    return undefined
  }
}
