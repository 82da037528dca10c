import { KiB, MiB } from '../../base/limits.js'
import { copyBytes } from '../../codec/bytes.js'
import { FRAME_HEADER } from '../files/frame.js'
import { entrySize, LEAF_LEVEL, oldestBelow, PAGE_HEADER, pageSeed, stampPage } from './page.js'
import type { Pointer } from './pointer.js'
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
