import { successor, type KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'

/** A range in an index, with what it was added for. */
export interface IndexedRange<T> extends KeyRange {
  readonly value: T
  /** Equal starts are ordered by this, so that each entry has one place in the tree. */
  readonly serial: number
}

interface Node<T> extends IndexedRange<T> {
  /** No node has a greater priority than its parent. */
  readonly priority: number
  left: Tree<T>
  right: Tree<T>
  /** The greatest `to` in this subtree. A search for a later key skips the whole subtree. */
  maxTo: Key
}

type Tree<T> = Node<T> | undefined

/**
 * An interval tree: it finds the ranges that contain a key without looking at the others. Ranges
 * may overlap. The tree is a treap, ordered by the ranges' starts, so each operation takes
 * logarithmic time.
 */
export class RangeIndex<T> {
  #root: Tree<T>
  #size = 0
  #added = 0

  get size(): number {
    return this.#size
  }

  /** Returns the entry to give to `delete`. */
  add({ from, to }: KeyRange, value: T): IndexedRange<T> {
    const serial = ++this.#added
    const priority = scramble(serial)
    const node = { from, to, value, serial, priority, left: undefined, right: undefined, maxTo: to }
    this.#root = insert(this.#root, node)
    this.#size++
    return node
  }

  /** The entry must be in the index. */
  delete(entry: IndexedRange<T>): void {
    this.#root = remove(this.#root, entry)
    this.#size--
  }

  /** The last entry that starts at or before the key. */
  floor(key: Key): IndexedRange<T> | undefined {
    let found: Tree<T>
    for (let node = this.#root; node !== undefined;) {
      if (node.from <= key) found = node
      node = found === node ? node.right : node.left
    }
    return found
  }

  /** The values of the ranges that contain the key. The index must not change meanwhile. */
  *containing(key: Key): Generator<T, void> {
    const path: Node<T>[] = []
    for (let tree = this.#root; ;) {
      for (; tree !== undefined && key < tree.maxTo; tree = tree.left) path.push(tree)
      const node = path.pop()
      if (node === undefined || key < node.from) return
      if (key < node.to) yield node.value
      tree = node.right
    }
  }

  /** A copy of the entries that share a key with the range, in the order of their starts. */
  overlapping({ from, to }: KeyRange): IndexedRange<T>[] {
    const entries: IndexedRange<T>[] = []
    const visit = (tree: Tree<T>): void => {
      if (tree === undefined || tree.maxTo <= from) return
      visit(tree.left)
      if (to <= tree.from) return
      if (from < tree.to) entries.push(tree)
      visit(tree.right)
    }
    visit(this.#root)
    return entries
  }

  /** A copy, in the order of the ranges' starts. */
  entries(): IndexedRange<T>[] {
    const entries: IndexedRange<T>[] = []
    const visit = (tree: Tree<T>): void => {
      if (tree === undefined) return
      visit(tree.left)
      entries.push(tree)
      visit(tree.right)
    }
    visit(this.#root)
    return entries
  }
}

function insert<T>(tree: Tree<T>, node: Node<T>): Node<T> {
  if (tree === undefined) return node
  if (isBefore(node, tree)) {
    const left = (tree.left = insert(tree.left, node))
    if (left.priority <= tree.priority) return refresh(tree)
    tree.left = left.right
    left.right = refresh(tree)
    return refresh(left)
  }
  const right = (tree.right = insert(tree.right, node))
  if (right.priority <= tree.priority) return refresh(tree)
  tree.right = right.left
  right.left = refresh(tree)
  return refresh(right)
}

function remove<T>(tree: Tree<T>, entry: IndexedRange<T>): Tree<T> {
  if (tree === undefined) throw new Error('The range is not in the index')
  if (tree === entry) return join(tree.left, tree.right)
  if (isBefore(entry, tree)) tree.left = remove(tree.left, entry)
  else tree.right = remove(tree.right, entry)
  return refresh(tree)
}

/** Every entry of `left` must be before every entry of `right`. */
function join<T>(left: Tree<T>, right: Tree<T>): Tree<T> {
  if (left === undefined || right === undefined) return left ?? right
  if (left.priority > right.priority) {
    left.right = join(left.right, right)
    return refresh(left)
  }
  right.left = join(left, right.left)
  return refresh(right)
}

function refresh<T>(node: Node<T>): Node<T> {
  const { left, right } = node
  node.maxTo = node.to
  if (left !== undefined && left.maxTo > node.maxTo) node.maxTo = left.maxTo
  if (right !== undefined && right.maxTo > node.maxTo) node.maxTo = right.maxTo
  return node
}

function isBefore<T>(a: IndexedRange<T>, b: IndexedRange<T>): boolean {
  return a.from === b.from ? a.serial < b.serial : a.from < b.from
}

/** A hash stands in for a random priority, so that a simulation repeats itself exactly. */
function scramble(serial: number): number {
  const once = Math.imul(serial ^ (serial >>> 16), 0x85ebca6b)
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2ae35)
  return (twice ^ (twice >>> 16)) >>> 2
}

/** Enters a range in some other index, and returns the function that takes it out again. */
type Register = (range: KeyRange) => () => void

/** A set of keys, kept as ranges. Ranges that touch are merged, so a scan of any length takes one. */
export class RangeSet {
  readonly #ranges = new RangeIndex<ReturnType<Register> | undefined>()
  readonly #register: Register | undefined

  /** `register` is called for each range of the set, after merging. */
  constructor(register?: Register) {
    this.#register = register
  }

  /** A copy of the ranges, in order. */
  get ranges(): KeyRange[] {
    return this.#ranges.entries().map(({ from, to }) => ({ from, to }))
  }

  has(key: Key): boolean {
    return this.around(key) !== undefined
  }

  around(key: Key): KeyRange | undefined {
    return this.#around(key)
  }

  /** Cuts off each end of a range that the set covers. The result may be empty. */
  trim(range: KeyRange): KeyRange {
    const from = this.#around(range.from)?.to ?? range.from
    const last = this.#ranges.floor(range.to)
    return { from, to: last !== undefined && range.to <= last.to ? last.from : range.to }
  }

  add({ from, to }: KeyRange): void {
    for (let old = this.#ranges.floor(to); old && old.to >= from; old = this.#ranges.floor(to)) {
      if (old.from <= from && to <= old.to) return
      if (old.from < from) from = old.from
      if (old.to > to) to = old.to
      this.#remove(old)
    }
    this.#insert({ from, to })
  }

  delete(key: Key): void {
    const old = this.#around(key)
    if (old === undefined) return
    this.#remove(old)
    this.#insert({ from: old.from, to: key })
    this.#insert({ from: successor(key), to: old.to })
  }

  clear(): void {
    for (const entry of this.#ranges.entries()) this.#remove(entry)
  }

  #around(key: Key): IndexedRange<ReturnType<Register> | undefined> | undefined {
    const entry = this.#ranges.floor(key)
    return entry !== undefined && key < entry.to ? entry : undefined
  }

  #insert(range: KeyRange): void {
    if (range.from < range.to) this.#ranges.add(range, this.#register?.(range))
  }

  #remove(entry: IndexedRange<ReturnType<Register> | undefined>): void {
    this.#ranges.delete(entry)
    entry.value?.()
  }
}
