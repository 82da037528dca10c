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

// A map is a B+ tree of pages. An empty one has no top page.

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

/** The key's entry in its leaf, without a large version that it may refer to. */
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

export function versionOf(store: VersionStore, leafEntry: PageEntry): Version {
  const isApart = isReference(leafEntry.bytes, leafEntry.at)
  return isApart ? firstEntry(store.readChild(leafEntry, LEAF_LEVEL)) : leafEntry
}

/** A page on the way from the top to a leaf, and the entry that is next in it. */
interface Step {
  readonly level: number
  readonly entries: PageEntry[]
  next: number
}

/** Reads nothing until it is asked. After a failure it is where it was, and can be asked again. */
export class MapCursor implements Cursor {
  readonly #store: VersionStore
  readonly #range: KeyRange
  readonly #direction: 1 | -1
  readonly #path: Step[] = []
  #unreadTop: Pointer | undefined
  #last: PageEntry | undefined

  constructor(store: VersionStore, top: Pointer | undefined, range: KeyRange, reverse: boolean) {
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
      const step = path[path.length - 1]
      if (step.next < 0 || step.next === step.entries.length) {
        path.pop()
        continue
      }
      const entry = step.entries[step.next]
      const isLeaf = step.level <= LEAF_LEVEL
      // Backwards, a page that begins before the range may yet end within it.
      if ((isLeaf || this.#direction > 0) && this.#isBeyond(entry)) return undefined
      if (!isLeaf) this.#descend(entry, step.level)
      const version = isLeaf ? versionOf(this.#store, entry) : undefined
      step.next += this.#direction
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
    // A page is in order within itself. This holds one leaf to the next.
    if (this.#direction * compareVersions(last.bytes, last.at, first.bytes, first.at) < 0) return
    this.#path.pop()
    throw this.#store.outOfPlace(pointerIn(reference.bytes, reference.at))
  }

  #enter(page: Page): Step {
    const level = levelOf(page)
    const entries = entriesOf(page)
    const step = { level, entries, next: this.#startIn(entries, level) }
    this.#path.push(step)
    return step
  }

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
