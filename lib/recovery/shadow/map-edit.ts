import {
  compareVersions,
  isDeletion,
  keyLength,
  valueLength,
  versionSize,
  type Version,
} from '../../codec/version.js'
import { countBefore } from '../../objects/search.js'
import type { EntryBuffer, Shelf, Workbench } from './page-builder.js'
import {
  entrySize,
  firstEntry,
  isReference,
  LEAF_LEVEL,
  lengthOf,
  levelOf,
  listEntries,
  oldestBelow,
  PAGE_HEADER,
  pointerIn,
  VERSION_LEVEL,
  type Page,
  type Pointer,
} from './page.js'

/** However long its keys, a page is not cut into pieces with fewer. */
const FEWEST_ENTRIES = 4
/** A branch is written anew for a change to any one child, so a deep, narrow map writes less. */
const BRANCH_ENTRIES = 12

/** Asks for what lies in the files before `keepFrom` to be moved, until `bytesLeft` runs out. */
export interface Move {
  readonly keepFrom: number
  bytesLeft: number
}

/**
 * Makes a new map from an old one, which stays as it is. Only the pages on the way to a change are
 * written anew. Compaction is the same, with no change but that some pages move.
 *
 * An edited page leaves its entries in the pool of its level. Edited neighbours share the pool, and
 * one that is too small takes in the next page, so that splitting and merging are the same step.
 */
export class MapEdit {
  /** By how much the map has grown. `Root` says what each counts. */
  count = 0
  liveBytes = 0
  usedBytes = 0
  readonly #bench: Workbench
  readonly #map: number
  /** In key order, each key once. */
  readonly #changes: readonly Version[]
  readonly #move: Move
  #nextChange = 0

  constructor(bench: Workbench, map: number, changes: readonly Version[], move: Move) {
    this.#bench = bench
    this.#map = map
    this.#changes = changes
    this.#move = move
  }

  /** Returns the top of the new map. */
  applyTo(top: Pointer | undefined): Pointer | undefined {
    const end = this.#changes.length
    if (end === 0 && !this.#isToMove(top?.oldest ?? Infinity)) return top
    this.#bench.clear()
    const page = top && this.#bench.store.borrow(top)
    let level = page === undefined ? LEAF_LEVEL : Math.max(levelOf(page), LEAF_LEVEL)
    if (page === undefined) this.#editLeaf(0, end)
    else this.#editPage(page, level, end)

    // The map grows at the top, and a branch with one child gives way to it.
    for (; ; level++) {
      const { pool } = this.#bench.shelf(level)
      if (pool.length === 0) return undefined
      if (level > LEAF_LEVEL && hasOneEntry(pool)) return pointerIn(pool.bytes, 0)
      this.#writePool(level)
    }
  }

  /** Makes the changes up to `end`, all of which belong to this page. */
  #editPage(page: Page, level: number, end: number): void {
    const { old, offsets } = this.#bench.shelf(level)
    const length = lengthOf(page)
    old.length = 0
    old.add(page.bytes, page.at + PAGE_HEADER, page.at + length)
    const count = listEntries(old.bytes, 0, old.length, offsets)
    if (level > LEAF_LEVEL) this.#editBranch(level, count, end)
    else this.#editLeaf(count, end)
    this.usedBytes -= length
    // Only now, so that each move gets at least to the bottom of the map.
    this.#move.bytesLeft -= length
  }

  #editBranch(level: number, count: number, end: number): void {
    const shelf = this.#bench.shelf(level)
    const { old, offsets, pool } = shelf
    const below = this.#bench.shelf(level - 1).pool
    let kept = 0
    let changed = this.#childOfNextChange(shelf, count, end)
    for (let i = 0; i < count; i++) {
      const at = offsets[i]
      if (i !== changed && !this.#isToMoveBelow(old, at) && !this.#isTooSmall(below, level - 1)) {
        if (below.length > 0) this.#writePool(level - 1)
        continue
      }
      if (kept < i) pool.add(old.bytes, offsets[kept], at)
      kept = i + 1
      const childEnd = kept === count ? end : this.#changesBefore(old, offsets[kept], end)
      this.#editPage(this.#bench.store.borrowChild(old.bytes, at, level), level - 1, childEnd)
      if (i === changed) changed = this.#childOfNextChange(shelf, count, end)
    }
    this.#writePool(level - 1)
    if (kept < count) pool.add(old.bytes, offsets[kept], offsets[count])
  }

  #editLeaf(count: number, end: number): void {
    const shelf = this.#bench.shelf(LEAF_LEVEL)
    const { old, offsets } = shelf
    let next = 0
    while (this.#nextChange < end) {
      const change = this.#changes[this.#nextChange++]
      const after = countUpTo(shelf, count, change)
      const isThere =
        after > 0 && compareVersions(old.bytes, offsets[after - 1], change.bytes, change.at) === 0
      this.#keep(shelf, next, isThere ? after - 1 : after)
      next = after
      if (isThere) this.#forget(old.bytes, offsets[after - 1])
      if (!isDeletion(change.bytes, change.at)) this.#add(shelf.pool, change)
    }
    this.#keep(shelf, next, count)
  }

  /** Entries of a leaf, by their numbers. */
  #keep({ old, offsets, pool }: Shelf, first: number, end: number): void {
    let kept = first
    for (let i = first; i < end && this.#move.bytesLeft > 0; i++) {
      if (!this.#isToMoveBelow(old, offsets[i])) continue
      pool.add(old.bytes, offsets[kept], offsets[i])
      kept = i + 1
      const page = this.#bench.store.borrowChild(old.bytes, offsets[i], LEAF_LEVEL)
      this.#move.bytesLeft -= lengthOf(page)
      this.#forget(old.bytes, offsets[i])
      this.#add(pool, firstEntry(page))
    }
    if (kept < end) pool.add(old.bytes, offsets[kept], offsets[end])
  }

  #add(pool: EntryBuffer, { bytes, at }: Version): void {
    const end = at + versionSize(bytes, at)
    this.count++
    this.liveBytes += end - at
    // A page of its own repeats the key, which a value must be worth.
    const mostInLeaf = Math.max(this.#bench.pageSize / FEWEST_ENTRIES, 4 * keyLength(bytes, at))
    if (valueLength(bytes, at) <= mostInLeaf) pool.add(bytes, at, end)
    else this.#writePage(VERSION_LEVEL, bytes, at, end)
  }

  #forget(bytes: Buffer, at: number): void {
    const pageLength = isReference(bytes, at) ? pointerIn(bytes, at).length : 0
    this.count--
    this.liveBytes -= pageLength > 0 ? pageLength - PAGE_HEADER : versionSize(bytes, at)
    this.usedBytes -= pageLength
  }

  /** Empties a pool into pages of about equal size. */
  #writePool(level: number): void {
    const { pool } = this.#bench.shelf(level)
    const { bytes, length } = pool
    if (length === 0) return
    const share = length / Math.round(length / this.#pageSizeFor(pool, level))
    let start = 0
    if (share < length) {
      const offsets: number[] = []
      const lastCut = listEntries(bytes, 0, length, offsets) - FEWEST_ENTRIES
      for (let cut = FEWEST_ENTRIES; cut <= lastCut; cut++) {
        if (offsets[cut] - start < share) continue
        this.#writePage(level, bytes, start, offsets[cut])
        start = offsets[cut]
        cut += FEWEST_ENTRIES - 1
      }
    }
    this.#writePage(level, bytes, start, length)
    pool.length = 0
  }

  /** Leaves a reference to it in the pool above. */
  #writePage(level: number, bytes: Buffer, start: number, end: number): void {
    const pointer = this.#bench.frame.addPage(this.#map, level, bytes, start, end)
    this.#bench.shelf(level + 1).pool.addReference(bytes, start, pointer)
    this.usedBytes += pointer.length
  }

  /** Keys before the first child's belong to it too. */
  #childOfNextChange(shelf: Shelf, count: number, end: number): number {
    if (this.#nextChange === end) return count
    return Math.max(countUpTo(shelf, count, this.#changes[this.#nextChange]) - 1, 0)
  }

  #changesBefore({ bytes }: EntryBuffer, boundAt: number, end: number): number {
    let next = this.#nextChange
    for (; next < end; next++) {
      const change = this.#changes[next]
      if (compareVersions(change.bytes, change.at, bytes, boundAt) >= 0) break
    }
    return next
  }

  #isToMove(oldest: number): boolean {
    return this.#move.bytesLeft > 0 && oldest < this.#move.keepFrom
  }

  #isToMoveBelow({ bytes }: EntryBuffer, at: number): boolean {
    return this.#move.bytesLeft > 0 && this.#isToMove(oldestBelow(bytes, at))
  }

  #isTooSmall(pool: EntryBuffer, level: number): boolean {
    if (pool.length === 0) return false
    return pool.length < this.#pageSizeFor(pool, level) / FEWEST_ENTRIES || hasOneEntry(pool)
  }

  /** The first of a branch's entries stands for the size of all. */
  #pageSizeFor({ bytes }: EntryBuffer, level: number): number {
    const { pageSize } = this.#bench
    return level > LEAF_LEVEL ? Math.min(BRANCH_ENTRIES * entrySize(bytes, 0), pageSize) : pageSize
  }
}

function hasOneEntry({ bytes, length }: EntryBuffer): boolean {
  return entrySize(bytes, 0) === length
}

/** How many of a page's entries have keys that are not after that of `version`. */
function countUpTo({ old, offsets }: Shelf, count: number, version: Version): number {
  const { bytes, at } = version
  return countBefore(count, (i) => compareVersions(old.bytes, offsets[i], bytes, at) <= 0)
}
