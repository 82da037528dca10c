import { copyBytes } from '../../codec/bytes.js'
import { checksumOf, type Page, type Pointer } from './page.js'

const SLABS = 128
const BYTES_PER_SET = 2048
const FIELDS = 3
/** A page may have any slot of one set. With no choice, leaves would often push out branches. */
const SET_LENGTH = 4 * FIELDS

/** The oldest slabs count as gone already, so a page just found outlasts the next two added. */
const SPARE_SLABS = 2

/**
 * The pages that were last read or written, in a ring of slabs whose oldest is written over. New
 * memory for each page would keep the garbage collector busy.
 */
export class PageCache {
  readonly #slabSize: number
  readonly #setCount: number
  readonly #slabs: Buffer[] = []
  /** For each slot: a page's generation, its position, and its address. */
  readonly #index: Float64Array
  /** Addresses count all the bytes that the cache has ever had room for. */
  #nextAddress = 0
  #slabsBegun = 0

  constructor(size: number) {
    this.#slabSize = Math.ceil(size / SLABS)
    this.#setCount = Math.ceil(size / BYTES_PER_SET)
    this.#index = new Float64Array(SET_LENGTH * this.#setCount)
  }

  get(pointer: Pointer): Page | undefined {
    const index = this.#index
    const set = this.#setOf(pointer)
    for (let slot = set; slot < set + SET_LENGTH; slot += FIELDS) {
      if (index[slot] !== pointer.generation || index[slot + 1] !== pointer.position) continue
      const address = index[slot + 2]
      if (address < (this.#slabsBegun - SLABS + SPARE_SLABS) * this.#slabSize) continue
      const page = this.#pageAt(address)
      // A commit that was taken back may have had a page in the same place.
      if (checksumOf(page) === pointer.checksum) return page
    }
    return undefined
  }

  /** A page that it does not take gets memory of its own. */
  takes(length: number): boolean {
    return length <= this.#slabSize / 2
  }

  /** `fill` is given room for the page, and throws if it cannot fill it. */
  add(pointer: Pointer, fill: (room: Buffer) => void): Page {
    const { length } = pointer
    if (!this.takes(length)) {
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

  /** Keeps a copy of a page that is being written, unless it is too large. */
  offer(pointer: Pointer, { bytes, at }: Page): void {
    if (this.takes(pointer.length))
      this.add(pointer, (room) => copyBytes(bytes, at, room.length, room, 0))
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
    // As an integer, or every offset that is derived from it would be a slow floating-point one.
    return { bytes: this.#slabs[slab % SLABS], at: (address - slab * this.#slabSize) | 0 }
  }
}
