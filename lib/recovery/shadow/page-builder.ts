import { copyBytes, viewOf, writeUint32 } from '../../base/bytes.js'
import { KiB, MiB } from '../../base/limits.js'
import { keyLength, VERSION_HEADER } from '../../codec/version.js'
import { FRAME_END, FRAME_HEADER } from '../files/frame.js'
import {
  entrySize,
  LEAF_LEVEL,
  oldestBelow,
  PAGE_HEADER,
  pageAssociatedData,
  pageSeed,
  POINTER_SIZE,
  writePageHeader,
  writePointer,
  type Pointer,
} from './page.js'
import { ROOT_SIZE, writeRoot, type Root } from './root.js'
import type { VersionStore } from './version-store.js'

// The buffers in which an edit of a map builds new pages.
//
// Entries gather in the `pending` buffer of their level, are cut into pages, and go into the frame
// that the writer appends next. One store has one `PageBuilder`, which all of its edits reuse in
// turn, so that a commit makes almost no garbage.

/** The frame's buffer grows by at least this much more than it needs. */
const MIN_GROWTH = 16 * KiB
/** A frame buffer that a huge version has made larger than this is dropped after its use. */
const MAX_KEPT_SIZE = 8 * MiB

/** The working space for one level of the map. An edit is in one page of each level at a time. */
export interface LevelBuffers {
  /** A copy of the entries of the page that is being edited. */
  readonly old: EntryBuffer
  /** Where each entry of `old` begins, followed by where the last one ends. */
  readonly offsets: number[]
  /** The entries that wait to be cut into new pages of this level. */
  readonly pending: EntryBuffer
}

/** The buffers that all edits of one store share. */
export class PageBuilder {
  /** Where the old pages are read from. */
  readonly store: VersionStore
  /** Where the new pages go. */
  readonly frame: PageFrame
  /** The size that a leaf aims for, in bytes. */
  readonly pageSize: number
  readonly #levels: (LevelBuffers | undefined)[] = []

  constructor(store: VersionStore, pageSize: number) {
    this.store = store
    this.frame = new PageFrame(store)
    this.pageSize = pageSize
  }

  buffersAt(level: number): LevelBuffers {
    return (this.#levels[level] ??= {
      old: new EntryBuffer(),
      offsets: [],
      pending: new EntryBuffer(),
    })
  }

  /** Drops the pending entries that an earlier edit, perhaps a failed one, left behind. */
  clear(): void {
    for (const buffers of this.#levels) if (buffers !== undefined) buffers.pending.length = 0
  }
}

/** A growing buffer of entries that lie back to back, as they do in a page. */
export class EntryBuffer {
  bytes = Buffer.alloc(0)
  /** How much of `bytes` is in use. */
  length = 0

  /** Appends the whole entries that lie from `start` to `end` in `source`. */
  add(source: Buffer, start: number, end: number): void {
    const at = this.#allocate(end - start)
    copyBytes(source, start, end - start, this.bytes, at)
  }

  /** Appends a reference to a page. It takes its key from that page's first entry, at `firstAt`. */
  addReference(source: Buffer, firstAt: number, pointer: Pointer): void {
    const keyEnd = VERSION_HEADER + keyLength(source, firstAt)
    const at = this.#allocate(keyEnd + POINTER_SIZE)
    copyBytes(source, firstAt, keyEnd, this.bytes, at)
    // A value length of zero marks the entry as a reference.
    writeUint32(this.bytes, at + 2, 0)
    writePointer(this.bytes, at + keyEnd, pointer)
  }

  #allocate(size: number): number {
    const at = this.length
    if ((this.length += size) > this.bytes.length) {
      const larger = Buffer.allocUnsafeSlow(2 * this.length)
      this.bytes.copy(larger, 0, 0, at)
      this.bytes = larger
    }
    return at
  }
}

/** Gathers new pages into the next frame of the newest file. */
class PageFrame {
  readonly #store: VersionStore
  #buffer = Buffer.alloc(0)
  #position = 0
  #length = 0

  constructor(store: VersionStore) {
    this.#store = store
  }

  /** The frame's size so far, with the room for its header. */
  get length(): number {
    return this.#length
  }

  get isEmpty(): boolean {
    return this.#length === FRAME_HEADER
  }

  /** Starts a frame that will be written at `position`. Pointers and checksums depend on that. */
  begin(position: number): void {
    this.#position = position
    this.#length = FRAME_HEADER
  }

  /** Adds a page with the entries that lie from `start` to `end` in `bytes`. */
  addPage(map: number, level: number, bytes: Buffer, start: number, end: number): Pointer {
    const { salt, pageOverhead, files, cache } = this.#store
    const { generation, cipher } = files.newest
    const position = this.#position + this.#length
    const length = PAGE_HEADER + end - start
    const at = this.#allocate(length + pageOverhead)
    if (cipher === undefined) {
      copyBytes(bytes, start, end - start, this.#buffer, at + PAGE_HEADER)
    } else {
      const associated = pageAssociatedData(map, level, position, salt)
      cipher.encrypt(viewOf(bytes, start, end - start), associated, this.#buffer, at + PAGE_HEADER)
    }
    const page = { bytes: this.#buffer, at }
    const seed = pageSeed(salt, generation, position)
    let oldest = generation
    for (let entry = start; entry < end; entry += entrySize(bytes, entry)) {
      oldest = Math.min(oldest, oldestBelow(bytes, entry))
    }
    const checksum = writePageHeader(page, length, map, level, seed, pageOverhead)
    const pointer = { generation, oldest, position, length, checksum }
    // The next read or commit is likely to pass through a new branch, but seldom needs a new leaf.
    // A leaf is kept too if reading it back would take a cipher, which costs far more than the copy.
    const isWorthKeeping = level > LEAF_LEVEL || (level === LEAF_LEVEL && cipher !== undefined)
    if (isWorthKeeping) cache.offer(pointer, page, bytes, start)
    return pointer
  }

  /**
   * Returns the frame, whose header is left for the frame writer to fill in. Its bytes are valid
   * until the next `begin`. Only the last frame of a commit is given a root.
   */
  finish(root: Root | undefined): Buffer {
    if (root !== undefined) {
      const at = this.#allocate(ROOT_SIZE)
      writeRoot(this.#buffer, at, root)
    }
    this.#allocate(FRAME_END)
    const frame = this.#buffer.subarray(0, this.#length)
    if (this.#buffer.length > MAX_KEPT_SIZE) this.#buffer = Buffer.alloc(0)
    return frame
  }

  #allocate(size: number): number {
    const start = this.#length
    const end = start + size
    if (end > this.#buffer.length) {
      const larger = Buffer.allocUnsafeSlow(end + Math.min(end + MIN_GROWTH, MAX_KEPT_SIZE / 2))
      this.#buffer.copy(larger, 0, 0, start)
      this.#buffer = larger
    }
    this.#length = end
    return start
  }
}
