import { KiB, MiB } from '../../base/limits.js'
import { copyBytes, writeUint32 } from '../../codec/bytes.js'
import { keyLength, VERSION_HEADER } from '../../codec/version.js'
import { FRAME_HEADER } from '../files/frame.js'
import {
  entrySize,
  LEAF_LEVEL,
  oldestBelow,
  PAGE_HEADER,
  pageSeed,
  POINTER_SIZE,
  stampPage,
  writePointer,
  type Pointer,
} from './page.js'
import { ROOT_SIZE, writeRoot, type Root } from './root.js'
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

const FIRST_SIZE = 16 * KiB
/** A buffer that one great version made larger than this is not kept. */
const KEPT_SIZE = 8 * MiB

/** Gathers new pages into the next frame of the newest file, in a buffer that it reuses. */
export class PageFrame {
  readonly #store: VersionStore
  #buffer = Buffer.alloc(0)
  #position = 0
  #length = 0

  constructor(store: VersionStore) {
    this.#store = store
  }

  get length(): number {
    return this.#length
  }

  get isEmpty(): boolean {
    return this.#length === FRAME_HEADER
  }

  begin(position: number): void {
    this.#position = position
    this.#length = FRAME_HEADER
  }

  /** Of the entries that lie from `start` to `end`. */
  addPage(map: number, level: number, bytes: Buffer, start: number, end: number): Pointer {
    const { generation } = this.#store.files.newest
    const position = this.#position + this.#length
    const length = PAGE_HEADER + end - start
    const at = this.#allot(length)
    copyBytes(bytes, start, end - start, this.#buffer, at + PAGE_HEADER)
    const page = { bytes: this.#buffer, at }
    const seed = pageSeed(this.#store.salt, generation, position)
    let oldest = generation
    for (let entry = start; entry < end; entry += entrySize(bytes, entry)) {
      oldest = Math.min(oldest, oldestBelow(bytes, entry))
    }
    const checksum = stampPage(page, length, map, level, seed)
    const pointer = { generation, oldest, position, length, checksum }
    // A branch will soon be on the way to something else. A leaf seldom is.
    if (level > LEAF_LEVEL) this.#store.cache.offer(pointer, page)
    return pointer
  }

  /** The frame is valid until the next is begun. The last of a commit has the root. */
  finish(root: Root | undefined): Buffer {
    if (root !== undefined) {
      const at = this.#allot(ROOT_SIZE)
      writeRoot(this.#buffer, at, root)
    }
    const frame = this.#buffer.subarray(0, this.#length)
    if (this.#buffer.length > KEPT_SIZE) this.#buffer = Buffer.alloc(0)
    return frame
  }

  #allot(size: number): number {
    const start = this.#length
    const end = start + size
    if (end > this.#buffer.length) {
      const larger = Buffer.allocUnsafeSlow(end + Math.min(end + FIRST_SIZE, KEPT_SIZE / 2))
      this.#buffer.copy(larger, 0, 0, start)
      this.#buffer = larger
    }
    this.#length = end
    return start
  }
}

/** Entries back to back, as in a page. An edit reuses a few of these, and makes no garbage. */
export class EntryBuffer {
  bytes = Buffer.alloc(0)
  length = 0

  add(source: Buffer, start: number, end: number): void {
    const at = this.#allot(end - start)
    copyBytes(source, start, end - start, this.bytes, at)
  }

  /** The page that it leads to begins with the entry at `firstAt`. */
  addReference(source: Buffer, firstAt: number, pointer: Pointer): void {
    const keyEnd = VERSION_HEADER + keyLength(source, firstAt)
    const at = this.#allot(keyEnd + POINTER_SIZE)
    copyBytes(source, firstAt, keyEnd, this.bytes, at)
    writeUint32(this.bytes, at + 2, 0)
    writePointer(this.bytes, at + keyEnd, pointer)
  }

  #allot(size: number): number {
    const at = this.length
    if ((this.length += size) > this.bytes.length) {
      const larger = Buffer.allocUnsafeSlow(2 * this.length)
      this.bytes.copy(larger, 0, 0, at)
      this.bytes = larger
    }
    return at
  }
}
