import { copyBytes } from '../../base/bytes.js'
import { checksumOf, PAGE_HEADER, type Page, type Pointer } from './page.js'

// A cache of the pages that were last read or written. It holds them decrypted.
//
// Pages are copied one after another into a ring of large buffers, the slabs, and the oldest slab
// is overwritten when the ring is full. A buffer for each page would keep the garbage collector
// busy. A page's address is its offset in the endless sequence of all slabs ever begun, so the
// address alone tells whether the page has been overwritten, and eviction needs no bookkeeping.
//
// The index is set-associative, like a processor's cache: a page's checksum picks a set of four
// slots, and the page may take any of them. With one slot to a set, leaves would often push out
// branches.
//
// Invariant: a page that `get` or `add` has returned stays valid while the next two are added.

/** The number of slabs in the ring. */
const SLABS = 128
/** The index has one set for this many bytes of cache. */
const BYTES_PER_SET = 2048
/** The numbers in one slot of the index: a page's generation, its position and its address. */
const FIELDS = 3
/** The numbers in one set of the index. */
const SET_LENGTH = 4 * FIELDS

/**
 * This many of the oldest slabs count as overwritten already, which upholds the invariant above.
 */
const SPARE_SLABS = 2

/** The page cache of one version store. It allocates its slabs as it fills. */
export class PageCache {
  readonly #slabSize: number
  readonly #setCount: number
  readonly #slabs: Buffer[] = []
  /** All sets, back to back. */
  readonly #index: Float64Array
  /** The address for the next page. */
  #nextAddress = 0
  #slabsBegun = 0

  constructor(size: number) {
    this.#slabSize = Math.ceil(size / SLABS)
    this.#setCount = Math.ceil(size / BYTES_PER_SET)
    this.#index = new Float64Array(SET_LENGTH * this.#setCount)
  }

  /** Returns the page in the cache's own memory, or `undefined` if it is not cached. */
  get(pointer: Pointer): Page | undefined {
    const index = this.#index
    const set = this.#setOf(pointer)
    for (let slot = set; slot < set + SET_LENGTH; slot += FIELDS) {
      if (index[slot] !== pointer.generation || index[slot + 1] !== pointer.position) continue
      const address = index[slot + 2]
      if (address < (this.#slabsBegun - SLABS + SPARE_SLABS) * this.#slabSize) continue
      const page = this.#pageAt(address)
      // A commit that was rolled back may have had a different page at the same position.
      if (checksumOf(page) === pointer.checksum) return page
    }
    return undefined
  }

  /** True if a page of this length is small enough to be cached. */
  canHold(length: number): boolean {
    return length <= this.#slabSize / 2
  }

  /**
   * Makes room for a page and calls `fill`, which must throw if it cannot supply the page. A page
   * that is too large for the cache gets a buffer of its own.
   */
  add(pointer: Pointer, fill: (room: Buffer) => void): Page {
    const { length } = pointer
    if (!this.canHold(length)) {
      const bytes = Buffer.allocUnsafeSlow(length)
      fill(bytes)
      return { bytes, at: 0 }
    }
    if (this.#nextAddress + length > this.#slabsBegun * this.#slabSize) {
      if (this.#slabsBegun < SLABS) this.#slabs.push(Buffer.allocUnsafeSlow(this.#slabSize))
      this.#nextAddress = this.#slabsBegun++ * this.#slabSize
    }
    const page = this.#pageAt(this.#nextAddress)
    fill(page.bytes.subarray(page.at, page.at + length))
    const slot = this.#oldestSlotIn(this.#setOf(pointer))
    this.#index[slot] = pointer.generation
    this.#index[slot + 1] = pointer.position
    this.#index[slot + 2] = this.#nextAddress
    this.#nextAddress += length
    return page
  }

  /**
   * Keeps a copy of a page that is being written, unless it is too large. Only the header is taken
   * from the page, which may be encrypted. Its entries are those from `start` on in `entries`.
   */
  offer(pointer: Pointer, { bytes, at }: Page, entries: Buffer, start: number): void {
    if (!this.canHold(pointer.length)) return
    this.add(pointer, (room) => {
      copyBytes(bytes, at, PAGE_HEADER, room, 0)
      copyBytes(entries, start, room.length - PAGE_HEADER, room, PAGE_HEADER)
    })
  }

  #setOf({ checksum }: Pointer): number {
    return SET_LENGTH * ((checksum >>> 2) % this.#setCount)
  }

  #oldestSlotIn(set: number): number {
    let oldest = set
    for (let slot = set + FIELDS; slot < set + SET_LENGTH; slot += FIELDS) {
      if (this.#index[slot + 2] < this.#index[oldest + 2]) oldest = slot
    }
    return oldest
  }

  #pageAt(address: number): Page {
    const slab = Math.floor(address / this.#slabSize)
    // `| 0` makes the offset an integer for V8. Otherwise all arithmetic on it would be
    // floating-point, and slow.
    return { bytes: this.#slabs[slab % SLABS], at: (address - slab * this.#slabSize) | 0 }
  }
}
