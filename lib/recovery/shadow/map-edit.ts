import {
  compareVersions,
  isDeletion,
  isInSecondSpace,
  keyLength,
  valueLength,
  versionSize,
  type Version,
} from '../../codec/version.js'
import { countBefore } from '../../objects/search.js'
import type { EntryBuffer, LevelBuffers, PageBuilder } from './page-builder.js'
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

// Copy-on-write changes to a map, the B+ tree of a version store.
//
// An edit makes a new map and leaves the old one as it is. It walks down to the leaves that its
// changes touch, and writes new pages only along those paths. Compaction is the same walk with no
// changes: it rewrites the pages that lie in old files.
//
// An edited page is not written at once. Its entries go to the `pending` buffer of its level, where
// those of edited neighbours join them. When the walk reaches a page that stays, the buffer is cut
// into pages of about equal size, and references to those go to the buffer one level up. A buffer
// that is too small for a page takes in the next page instead. So splitting and merging are one
// step.
//
// Invariant: each `pending` buffer is in key order, and its keys come after all keys in the buffers
// above it.

/** A cut never makes a page with fewer entries than this, however long their keys are. */
const MIN_ENTRIES = 4
/**
 * The number of entries that a branch aims for. A change to any one child rewrites the whole
 * branch, so a deep, narrow map writes less than a wide one.
 */
const BRANCH_ENTRIES = 12

/** Compaction's request to an edit: move pages out of old files. */
export interface Move {
  /** Pages in files of a lower generation are moved. */
  readonly keepFrom: number
  /** The edit subtracts the size of each page that it rewrites, and stops moving at zero. */
  bytesLeft: number
}

/** One edit of one map. `applyTo` may be called once. */
export class MapEdit {
  /** These four fields say by how much the edit changed the totals of the `Root`. */
  count = 0
  secondSpaceCount = 0
  liveBytes = 0
  usedBytes = 0
  readonly #builder: PageBuilder
  readonly #map: number
  /** The new versions and the deletions, in key order, with each key at most once. */
  readonly #changes: readonly Version[]
  readonly #move: Move
  /** The index of the first change that has not been made yet. */
  #nextChange = 0

  constructor(builder: PageBuilder, map: number, changes: readonly Version[], move: Move) {
    this.#builder = builder
    this.#map = map
    this.#changes = changes
    this.#move = move
  }

  /** Adds the new pages to the builder's frame, and returns the top of the new map. */
  applyTo(top: Pointer | undefined): Pointer | undefined {
    const end = this.#changes.length
    if (end === 0 && !this.#mustMove(top?.oldest ?? Infinity)) return top
    this.#builder.clear()
    const page = top && this.#builder.store.borrow(top)
    let level = page === undefined ? LEAF_LEVEL : Math.max(levelOf(page), LEAF_LEVEL)
    if (page === undefined) this.#editLeaf(0, end)
    else this.#editPage(page, level, end)

    // Write what is pending, level by level, until one reference is left: that is the new top. So
    // the map grows at the top, and a top branch with one child is replaced by that child.
    for (; ; level++) {
      const { pending } = this.#builder.buffersAt(level)
      if (pending.length === 0) return undefined
      if (level > LEAF_LEVEL && hasOneEntry(pending)) return pointerIn(pending.bytes, 0)
      this.#writePending(level)
    }
  }

  /** Rewrites a page. The changes from `#nextChange` up to the index `end` all belong below it. */
  #editPage(page: Page, level: number, end: number): void {
    const { old, offsets } = this.#builder.buffersAt(level)
    const length = lengthOf(page)
    old.length = 0
    old.add(page.bytes, page.at + PAGE_HEADER, page.at + length)
    const count = listEntries(old.bytes, 0, old.length, offsets)
    if (level > LEAF_LEVEL) this.#editBranch(level, count, end)
    else this.#editLeaf(count, end)
    this.usedBytes -= length + this.#builder.store.pageOverhead
    // The page counts against the move's budget only after its children, so that even a small move
    // reaches the bottom of the map.
    this.#move.bytesLeft -= length
  }

  /**
   * Edits each child that has changes, must move, or must absorb a small neighbour. The branch has
   * `count` entries, and those before the index `kept` have been dealt with.
   */
  #editBranch(level: number, count: number, end: number): void {
    const buffers = this.#builder.buffersAt(level)
    const { old, offsets, pending } = buffers
    const below = this.#builder.buffersAt(level - 1).pending
    let kept = 0
    let changed = this.#childOfNextChange(buffers, count, end)
    for (let i = 0; i < count; i++) {
      const at = offsets[i]
      if (i !== changed && !this.#mustMoveBelow(old, at) && !this.#isTooSmall(below, level - 1)) {
        if (below.length > 0) this.#writePending(level - 1)
        continue
      }
      if (kept < i) pending.add(old.bytes, offsets[kept], at)
      kept = i + 1
      const childEnd = kept === count ? end : this.#changesBefore(old, offsets[kept], end)
      this.#editPage(this.#builder.store.borrowChild(old.bytes, at, level), level - 1, childEnd)
      if (i === changed) changed = this.#childOfNextChange(buffers, count, end)
    }
    this.#writePending(level - 1)
    if (kept < count) pending.add(old.bytes, offsets[kept], offsets[count])
  }

  /** Merges the changes up to the index `end` with the leaf's `count` entries. */
  #editLeaf(count: number, end: number): void {
    const buffers = this.#builder.buffersAt(LEAF_LEVEL)
    const { old, offsets } = buffers
    let next = 0
    while (this.#nextChange < end) {
      const change = this.#changes[this.#nextChange++]
      const after = countUpTo(buffers, count, change)
      const isReplaced =
        after > 0 && compareVersions(old.bytes, offsets[after - 1], change.bytes, change.at) === 0
      this.#keepEntries(buffers, next, isReplaced ? after - 1 : after)
      next = after
      if (isReplaced) this.#subtract(old.bytes, offsets[after - 1])
      if (!isDeletion(change.bytes, change.at)) this.#addVersion(buffers.pending, change)
    }
    this.#keepEntries(buffers, next, count)
  }

  /**
   * Carries over the leaf's entries from the index `first` up to `end`. A large version that lies
   * in an old file is moved on the way.
   */
  #keepEntries({ old, offsets, pending }: LevelBuffers, first: number, end: number): void {
    let kept = first
    for (let i = first; i < end && this.#move.bytesLeft > 0; i++) {
      if (!this.#mustMoveBelow(old, offsets[i])) continue
      pending.add(old.bytes, offsets[kept], offsets[i])
      kept = i + 1
      const page = this.#builder.store.borrowChild(old.bytes, offsets[i], LEAF_LEVEL)
      this.#move.bytesLeft -= lengthOf(page)
      this.#subtract(old.bytes, offsets[i])
      this.#addVersion(pending, firstEntry(page))
    }
    if (kept < end) pending.add(old.bytes, offsets[kept], offsets[end])
  }

  /** Adds a version to the leaf, or to a page of its own if it is large. */
  #addVersion(pending: EntryBuffer, { bytes, at }: Version): void {
    const end = at + versionSize(bytes, at)
    this.count++
    if (isInSecondSpace(bytes, at)) this.secondSpaceCount++
    this.liveBytes += end - at
    // A page of its own stores the key a second time, so the value must be large beside the key
    // too.
    const maxInLeaf = Math.max(this.#builder.pageSize / MIN_ENTRIES, 4 * keyLength(bytes, at))
    if (valueLength(bytes, at) <= maxInLeaf) pending.add(bytes, at, end)
    else this.#writePage(VERSION_LEVEL, bytes, at, end)
  }

  /** Takes a leaf entry that is dropped out of the totals. */
  #subtract(bytes: Buffer, at: number): void {
    const pageLength = isReference(bytes, at) ? pointerIn(bytes, at).length : 0
    this.count--
    if (isInSecondSpace(bytes, at)) this.secondSpaceCount--
    this.liveBytes -= pageLength > 0 ? pageLength - PAGE_HEADER : versionSize(bytes, at)
    if (pageLength > 0) this.usedBytes -= pageLength + this.#builder.store.pageOverhead
  }

  /** Cuts a level's pending entries into pages of about equal size. */
  #writePending(level: number): void {
    const { pending } = this.#builder.buffersAt(level)
    const { bytes, length } = pending
    if (length === 0) return
    const share = length / Math.round(length / this.#pageSizeFor(pending, level))
    let start = 0
    if (share < length) {
      const offsets: number[] = []
      const lastCut = listEntries(bytes, 0, length, offsets) - MIN_ENTRIES
      for (let cut = MIN_ENTRIES; cut <= lastCut; cut++) {
        if (offsets[cut] - start < share) continue
        this.#writePage(level, bytes, start, offsets[cut])
        start = offsets[cut]
        cut += MIN_ENTRIES - 1
      }
    }
    this.#writePage(level, bytes, start, length)
    pending.length = 0
  }

  /** Writes one page, and adds a reference to it to the pending entries one level up. */
  #writePage(level: number, bytes: Buffer, start: number, end: number): void {
    const pointer = this.#builder.frame.addPage(this.#map, level, bytes, start, end)
    this.#builder.buffersAt(level + 1).pending.addReference(bytes, start, pointer)
    this.usedBytes += pointer.length + this.#builder.store.pageOverhead
  }

  /**
   * The index of the child that the next change belongs to, or `count` if no change is left. A key
   * before the first child's first key belongs to that child.
   */
  #childOfNextChange(buffers: LevelBuffers, count: number, end: number): number {
    if (this.#nextChange === end) return count
    return Math.max(countUpTo(buffers, count, this.#changes[this.#nextChange]) - 1, 0)
  }

  /** The index of the first change whose key is not before that of the entry at `boundAt`. */
  #changesBefore({ bytes }: EntryBuffer, boundAt: number, end: number): number {
    let next = this.#nextChange
    for (; next < end; next++) {
      const change = this.#changes[next]
      if (compareVersions(change.bytes, change.at, bytes, boundAt) >= 0) break
    }
    return next
  }

  #mustMove(oldest: number): boolean {
    return this.#move.bytesLeft > 0 && oldest < this.#move.keepFrom
  }

  #mustMoveBelow({ bytes }: EntryBuffer, at: number): boolean {
    return this.#move.bytesLeft > 0 && this.#mustMove(oldestBelow(bytes, at))
  }

  /** True if there are pending entries, but too few to make a page of their own. */
  #isTooSmall(pending: EntryBuffer, level: number): boolean {
    if (pending.length === 0) return false
    return pending.length < this.#pageSizeFor(pending, level) / MIN_ENTRIES || hasOneEntry(pending)
  }

  /**
   * The size that a page of this level aims for. A branch's first entry is taken as typical of all.
   */
  #pageSizeFor({ bytes }: EntryBuffer, level: number): number {
    const { pageSize } = this.#builder
    return level > LEAF_LEVEL ? Math.min(BRANCH_ENTRIES * entrySize(bytes, 0), pageSize) : pageSize
  }
}

function hasOneEntry({ bytes, length }: EntryBuffer): boolean {
  return entrySize(bytes, 0) === length
}

/** Counts the entries of the old page whose keys are at most the key of `version`. */
function countUpTo({ old, offsets }: LevelBuffers, count: number, version: Version): number {
  const { bytes, at } = version
  return countBefore(count, (i) => compareVersions(old.bytes, offsets[i], bytes, at) <= 0)
}
