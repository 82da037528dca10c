import type { KeyRange } from '../../codec/key-range.js'
import type { Key } from '../../codec/keys.js'
import { compareToKey, compareVersions, versionSize, type Version } from '../../codec/version.js'
import type { Cursor } from '../../objects/objects.js'
import { countBefore } from '../../objects/search.js'
import {
  entriesOf,
  entryAtOrBefore,
  firstEntry,
  isReference,
  LEAF_LEVEL,
  levelOf,
  pointerIn,
  type Page,
  type PageEntry,
  type Pointer,
} from './page.js'
import { copyOut, type VersionStore } from './version-store.js'

// Lookups and scans in a map, which is a B+ tree of the pages that `page.ts` describes. A map is
// named by the pointer to its top page, which is `undefined` if the map is empty.

/** Returns a copy of the key's version, or `undefined` if the map does not have the key. */
export function findInMap(
  store: VersionStore,
  top: Pointer | undefined,
  key: Key,
): Version | undefined {
  const entry = borrowEntry(store, top, key)
  if (entry === undefined) return undefined
  const { bytes, at } = entry
  return isReference(bytes, at)
    ? versionOf(store, entry)
    : copyOut(bytes, at, versionSize(bytes, at))
}

/**
 * Finds the key's entry in its leaf, without reading a large version that the entry may refer to.
 * The entry lies in the page cache, and is valid only until two more pages have been read or
 * written.
 */
export function borrowEntry(
  store: VersionStore,
  top: Pointer | undefined,
  key: Key,
): PageEntry | undefined {
  if (top === undefined) return undefined
  for (let page = store.borrow(top); ;) {
    const { bytes } = page
    const at = entryAtOrBefore(page, key)
    if (at < 0) return undefined
    if (levelOf(page) <= LEAF_LEVEL)
      return compareToKey(bytes, at, key) === 0 ? { bytes, at } : undefined
    page = store.borrowChild(bytes, at, levelOf(page))
  }
}

/** Returns a leaf's entry itself, or reads the large version that it refers to. */
export function versionOf(store: VersionStore, leafEntry: PageEntry): Version {
  const hasOwnPage = isReference(leafEntry.bytes, leafEntry.at)
  return hasOwnPage ? firstEntry(store.readChild(leafEntry, LEAF_LEVEL)) : leafEntry
}

/** The most subtrees whose sizes are remembered. That is enough for some hundred million keys. */
const MAX_SUBTREE_SIZES = 65_536

/** Counts the keys of a range. It reads no large version. */
export function countInMap(store: VersionStore, top: Pointer | undefined, range: KeyRange): number {
  if (top === undefined || range.from >= range.to) return 0
  return countBelow(store, store.read(top), range.from, range.to)
}

/** A bound is `undefined` if all keys below the page are known to meet it. */
function countBelow(store: VersionStore, page: Page, from?: Key, to?: Key): number {
  const level = levelOf(page)
  const entries = entriesOf(page)
  const indexOf = (key: Key): number =>
    countBefore(entries.length, (i) => compareToKey(entries[i].bytes, entries[i].at, key) < 0)
  const start = from === undefined ? 0 : indexOf(from)
  const end = to === undefined ? entries.length : indexOf(to)
  if (level <= LEAF_LEVEL) return end - start
  let count = 0
  // The child that begins just before the range may end within it.
  for (let i = Math.max(start - 1, 0); i < end; i++) {
    const [low, high] = [i < start ? from : undefined, i === end - 1 ? to : undefined]
    count +=
      low === undefined && high === undefined
        ? sizeOfSubtree(store, entries[i], level)
        : countBelow(store, store.readChild(entries[i], level), low, high)
  }
  return count
}

/**
 * No page says how many keys lie below it. But pages never change, so the size of each branch is
 * remembered, and a later count reads only the leaves of the branches that commits have replaced.
 */
function sizeOfSubtree(store: VersionStore, reference: PageEntry, level: number): number {
  const { bytes, at } = reference
  if (level - 1 <= LEAF_LEVEL) return entriesOf(store.borrowChild(bytes, at, level)).length
  const { generation, position, checksum } = pointerIn(bytes, at)
  const name = `${generation} ${position} ${checksum}`
  let size = store.subtreeSizes.get(name)
  if (size === undefined) {
    size = countBelow(store, store.readChild(reference, level))
    if (store.subtreeSizes.size === MAX_SUBTREE_SIZES) store.subtreeSizes.clear()
    store.subtreeSizes.set(name, size)
  }
  return size
}

/** One page on a cursor's path from the top of the map to a leaf. */
interface PathNode {
  readonly level: number
  readonly entries: PageEntry[]
  /** The index of the entry to visit next. It is out of bounds once the page is done. */
  next: number
}

/**
 * Yields the versions of a key range, in either direction. It reads no page before the first
 * `next`. If `next` throws, the cursor has not moved, and the call can be repeated.
 */
export class MapCursor implements Cursor {
  readonly #store: VersionStore
  readonly #range: KeyRange
  readonly #direction: 1 | -1
  /** True to yield a large version's reference, which has its key, instead of reading its page. */
  readonly #keysOnly: boolean
  readonly #path: PathNode[] = []
  /** The map's top page, until it has been read. */
  #unreadTop: Pointer | undefined
  /** The leaf entry of the last version that was returned. */
  #last: PageEntry | undefined

  constructor(
    store: VersionStore,
    top: Pointer | undefined,
    range: KeyRange,
    reverse: boolean,
    keysOnly = false,
  ) {
    this.#keysOnly = keysOnly
    this.#store = store
    this.#unreadTop = top
    this.#range = range
    this.#direction = reverse ? -1 : 1
  }

  next(): Version | undefined {
    if (this.#unreadTop !== undefined) this.#enter(this.#store.read(this.#unreadTop))
    this.#unreadTop = undefined
    const path = this.#path
    while (path.length > 0) {
      const node = path[path.length - 1]
      if (node.next < 0 || node.next === node.entries.length) {
        path.pop()
        continue
      }
      const entry = node.entries[node.next]
      const isLeaf = node.level <= LEAF_LEVEL
      // A branch's entry has its child's first key. In a reverse scan, a child that begins before
      // the range may still end within it, so only a leaf's entry can end the scan.
      if ((isLeaf || this.#direction > 0) && this.#isBeyond(entry)) return undefined
      let version: Version | undefined
      if (isLeaf) version = this.#keysOnly ? entry : versionOf(this.#store, entry)
      else this.#descend(entry, node.level)
      node.next += this.#direction
      if (version === undefined) continue
      this.#last = entry
      return version
    }
    return undefined
  }

  #descend(reference: PageEntry, level: number): void {
    const { entries, next } = this.#enter(this.#store.readChild(reference, level))
    const [last, first] = [this.#last, entries.at(next)]
    if (last === undefined || first === undefined || level - 1 > LEAF_LEVEL) return
    // The order within a page was checked when it was loaded. This checks the order from one leaf
    // to the next.
    if (this.#direction * compareVersions(last.bytes, last.at, first.bytes, first.at) < 0) return
    this.#path.pop()
    throw this.#store.outOfPlace(pointerIn(reference.bytes, reference.at))
  }

  #enter(page: Page): PathNode {
    const level = levelOf(page)
    const entries = entriesOf(page)
    const node = { level, entries, next: this.#startIn(entries, level) }
    this.#path.push(node)
    return node
  }

  /**
   * The index at which to enter a page: found by the range's bound until a version has been
   * returned, and at the page's edge after that.
   */
  #startIn(entries: PageEntry[], level: number): number {
    const isForwards = this.#direction > 0
    if (this.#last !== undefined) return isForwards ? 0 : entries.length - 1
    const bound = isForwards ? this.#range.from : this.#range.to
    const isBefore = (i: number) => compareToKey(entries[i].bytes, entries[i].at, bound) < 0
    const before = countBefore(entries.length, isBefore)
    if (!isForwards) return before - 1
    return level <= LEAF_LEVEL ? before : Math.max(before - 1, 0)
  }

  #isBeyond({ bytes, at }: PageEntry): boolean {
    return this.#direction > 0
      ? compareToKey(bytes, at, this.#range.to) >= 0
      : compareToKey(bytes, at, this.#range.from) < 0
  }
}
