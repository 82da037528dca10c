import { EntryBuffer } from './entry-buffer.js'
import { PageFrame } from './page-frame.js'
import type { VersionStore } from './version-store.js'

/** An edit works on one page of each level at a time. */
export interface Shelf {
  /** The entries of that page, and where each begins, with their end as the last. */
  readonly old: EntryBuffer
  readonly offsets: number[]
  /** Entries that are waiting to be cut into new pages of the level. */
  readonly pool: EntryBuffer
}

/** What all the edits of one store share. */
export class Workbench {
  readonly store: VersionStore
  readonly frame: PageFrame
  readonly pageSize: number
  readonly #shelves: (Shelf | undefined)[] = []

  constructor(store: VersionStore, pageSize: number) {
    this.store = store
    this.frame = new PageFrame(store)
    this.pageSize = pageSize
  }

  shelf(level: number): Shelf {
    return (this.#shelves[level] ??= {
      old: new EntryBuffer(),
      offsets: [],
      pool: new EntryBuffer(),
    })
  }

  /** An edit that failed may have left entries behind. */
  clear(): void {
    for (const shelf of this.#shelves) if (shelf !== undefined) shelf.pool.length = 0
  }
}
