import {
  compareVersions,
  isDeletion,
  valueLength,
  versionSize,
  type Version,
} from '../../codec/version.js'
import { countBefore } from '../../objects/search.js'
import { versionOf } from './map-reader.js'
import type { PageFrame } from './page-frame.js'
import {
  entriesOf,
  entrySize,
  isReference,
  LEAF_LEVEL,
  lengthOf,
  levelOf,
  oldestBelow,
  PAGE_HEADER,
  pointerIn,
  VERSION_LEVEL,
  type Entry,
  type Page,
} from './page.js'
import type { Pointer } from './pointer.js'
import type { VersionStore } from './version-store.js'

/** However long its keys, a page is not cut into pieces with fewer. */
const FEWEST_ENTRIES = 4

export interface Workbench {
  readonly store: VersionStore
  readonly frame: PageFrame
  readonly pageSize: number
}

/** Asks for what lies in the files before `keepFrom` to be moved, until `bytesLeft` runs out. */
export interface Move {
  readonly keepFrom: number
  bytesLeft: number
}

/**
 * Makes a new map from an old one, which stays as it is. Only the pages on the way to a change are
 * written anew. Compaction is the same, with no change but that some pages move.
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
    const page = top && this.#bench.store.read(top)
    let level = page === undefined ? LEAF_LEVEL : levelOf(page)
    let entries = page === undefined ? this.#editLeaf([], end) : this.#edit(page, end)
    // The map grows at the top, and a branch with one child gives way to it.
    while (entries.length > 1 || (entries.length === 1 && level <= LEAF_LEVEL)) {
      entries = this.#writePages(level++, entries, [])
    }
    return entries.length === 0 ? undefined : pointerIn(entries[0])
  }

  /** The entries that replace those of a page, with the changes up to `end` made. */
  #edit(page: Page, end: number): Entry[] {
    const [level, old] = [levelOf(page), entriesOf(page)]
    const entries =
      level > LEAF_LEVEL ? this.#editBranch(old, level, end) : this.#editLeaf(old, end)
    this.usedBytes -= lengthOf(page)
    // Only now, so that each move gets at least to the bottom of the map.
    this.#move.bytesLeft -= lengthOf(page)
    return entries
  }

  /** Changed neighbours are pooled and cut anew, and a pool that is too small takes in the next. */
  #editBranch(children: Entry[], level: number, end: number): Entry[] {
    const result: Entry[] = []
    let pool: Entry[] = []
    for (let i = 0, untouched = 0; i < children.length; i++) {
      const child = children[i]
      if (i >= untouched) untouched = this.#childOfNextChange(children, end)
      if (i === untouched || this.#isToMove(oldestBelow(child)) || this.#isTooSmall(pool)) {
        const childEnd = i + 1 === children.length ? end : this.#changesBefore(children[i + 1], end)
        const entries = this.#edit(this.#bench.store.follow(child, level), childEnd)
        if (pool.length === 0) pool = entries
        else for (const entry of entries) pool.push(entry)
        continue
      }
      if (pool.length > 0) this.#writePages(level - 1, pool.splice(0), result)
      result.push(child)
    }
    return this.#writePages(level - 1, pool, result)
  }

  #editLeaf(old: Entry[], end: number): Entry[] {
    const result: Entry[] = []
    let next = 0
    while (this.#nextChange < end) {
      const change = this.#changes[this.#nextChange++]
      const place = countBefore(old.length, (i) => compare(old[i], change) < 0)
      while (next < place) result.push(this.#keep(old[next++]))
      if (next < old.length && compare(old[next], change) === 0) this.#forget(old[next++])
      if (!isDeletion(change.bytes, change.at)) result.push(this.#add(change))
    }
    while (next < old.length) result.push(this.#keep(old[next++]))
    return result
  }

  #add(version: Version): Entry {
    const size = versionSize(version.bytes, version.at)
    this.count++
    this.liveBytes += size
    const isLarge = valueLength(version.bytes, version.at) > this.#bench.pageSize / FEWEST_ENTRIES
    return isLarge ? this.#writePage(VERSION_LEVEL, [version], size) : version
  }

  #forget(entry: Entry): void {
    const isApart = isReference(entry.bytes, entry.at)
    const pageLength = isApart ? pointerIn(entry).length : 0
    this.count--
    this.liveBytes -= isApart ? pageLength - PAGE_HEADER : versionSize(entry.bytes, entry.at)
    this.usedBytes -= pageLength
  }

  #keep(entry: Entry): Entry {
    if (!this.#isToMove(oldestBelow(entry))) return entry
    this.#move.bytesLeft -= pointerIn(entry).length
    this.#forget(entry)
    return this.#add(versionOf(this.#bench.store, entry))
  }

  /** Cuts the entries into pages of about equal size, and adds a reference to each to `into`. */
  #writePages(level: number, entries: Entry[], into: Entry[]): Entry[] {
    const total = sizeOf(entries)
    const share = total / Math.max(Math.round(total / this.#bench.pageSize), 1)
    for (let start = 0, end = 0, size = 0; end < entries.length;) {
      size += entrySize(entries[end].bytes, entries[end++].at)
      const mayCut = end - start >= FEWEST_ENTRIES && entries.length - end >= FEWEST_ENTRIES
      if (end < entries.length && !(mayCut && size >= share)) continue
      into.push(this.#writePage(level, entries.slice(start, end), size))
      ;[start, size] = [end, 0]
    }
    return into
  }

  #writePage(level: number, entries: Entry[], size: number): Entry {
    this.usedBytes += PAGE_HEADER + size
    return this.#bench.frame.addPage(this.#map, level, entries, size)
  }

  /** Keys before the first child's belong to it too. */
  #childOfNextChange(children: Entry[], end: number): number {
    if (this.#nextChange === end) return children.length
    const change = this.#changes[this.#nextChange]
    return Math.max(countBefore(children.length, (i) => compare(children[i], change) <= 0) - 1, 0)
  }

  #changesBefore(bound: Entry, end: number): number {
    const start = this.#nextChange
    return start + countBefore(end - start, (i) => compare(this.#changes[start + i], bound) < 0)
  }

  #isToMove(oldest: number): boolean {
    return oldest < this.#move.keepFrom && this.#move.bytesLeft > 0
  }

  #isTooSmall(pool: Entry[]): boolean {
    if (pool.length === 0) return false
    return pool.length === 1 || sizeOf(pool) < this.#bench.pageSize / FEWEST_ENTRIES
  }
}

function compare(a: Entry, b: Entry): number {
  return compareVersions(a.bytes, a.at, b.bytes, b.at)
}

function sizeOf(entries: Entry[]): number {
  let size = 0
  for (const { bytes, at } of entries) size += entrySize(bytes, at)
  return size
}
