import { KiB, MiB } from '../../base/limits.js'
import { copyBytes } from '../../codec/bytes.js'
import { FRAME_HEADER } from '../files/frame.js'
import {
  entrySize,
  makeReference,
  oldestBelow,
  PAGE_HEADER,
  pageSeed,
  stampPage,
  type Entry,
} from './page.js'
import { ROOT_SIZE, writeRoot, type Root } from './root.js'
import type { VersionStore } from './version-store.js'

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

  get isEmpty(): boolean {
    return this.#length === FRAME_HEADER
  }

  begin(position: number): void {
    this.#position = position
    this.#length = FRAME_HEADER
  }

  /** `size` is that of the entries together. Returns a reference to the page. */
  addPage(map: number, level: number, entries: readonly Entry[], size: number): Entry {
    const { generation } = this.#store.files.newest
    const position = this.#position + this.#length
    const page = this.#allot(PAGE_HEADER + size)
    let oldest = generation
    // Most entries stay beside their neighbours, and are copied in runs.
    for (let i = 0, filled = PAGE_HEADER; i < entries.length;) {
      const { bytes, at } = entries[i]
      let end = at
      for (; i < entries.length && entries[i].bytes === bytes && entries[i].at === end; i++) {
        oldest = Math.min(oldest, oldestBelow(entries[i]))
        end += entrySize(bytes, end)
      }
      copyBytes(bytes, at, end - at, page, filled)
      filled += end - at
    }
    const checksum = stampPage(page, map, level, pageSeed(this.#store.salt, generation, position))
    const pointer = { generation, oldest, position, length: page.length, checksum }
    this.#store.cache.offer(pointer, page)
    return makeReference(entries[0], pointer)
  }

  /** The frame is valid until the next is begun. The last of a commit has the root. */
  finish(root: Root | undefined): Buffer {
    if (root !== undefined) writeRoot(this.#allot(ROOT_SIZE), 0, root)
    const frame = this.#buffer.subarray(0, this.#length)
    if (this.#buffer.length > KEPT_SIZE) this.#buffer = Buffer.alloc(0)
    return frame
  }

  #allot(size: number): Buffer {
    const [start, end] = [this.#length, this.#length + size]
    if (end > this.#buffer.length) {
      const larger = Buffer.allocUnsafeSlow(end + Math.min(end + FIRST_SIZE, KEPT_SIZE / 2))
      this.#buffer.copy(larger, 0, 0, start)
      this.#buffer = larger
    }
    this.#length = end
    return this.#buffer.subarray(start, end)
  }
}
