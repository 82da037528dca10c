import { checksumOf, type Page } from './page.js'
import type { Pointer } from './pointer.js'

const SLABS = 128
const BYTES_PER_SLOT = 512
const FIELDS = 3

/**
 * The pages that were last read or written, in a ring of slabs whose oldest is dropped whole. A slab
 * is never written over, so a page stays valid for whoever still refers to it.
 */
export class PageCache {
  readonly #slabSize: number
  readonly #slabs: Buffer[] = []
  /** For each slot: a page's generation, its position, and its address. A collision evicts. */
  readonly #index: Float64Array
  /** Addresses count all the bytes that the cache has ever had room for. */
  #nextAddress = 0
  #slabsMade = 0

  constructor(size: number) {
    this.#slabSize = Math.ceil(size / SLABS)
    this.#index = new Float64Array(FIELDS * Math.ceil(size / BYTES_PER_SLOT))
  }

  get(pointer: Pointer): Page | undefined {
    const index = this.#index
    const slot = this.#slotOf(pointer)
    if (index[slot] !== pointer.generation || index[slot + 1] !== pointer.position) return undefined
    const address = index[slot + 2]
    if (address < (this.#slabsMade - SLABS) * this.#slabSize) return undefined
    const page = this.#pageAt(address)
    // A commit that was taken back may have had a page in the same place.
    return checksumOf(page) === pointer.checksum ? page : undefined
  }

  /** `fill` is given room for the page, and throws if it cannot fill it. */
  add(pointer: Pointer, fill: (room: Buffer) => void): Page {
    const { length } = pointer
    if (length > this.#slabSize / 2) {
      const bytes = Buffer.allocUnsafeSlow(length)
      fill(bytes)
      return { bytes, at: 0 }
    }
    if (this.#nextAddress + length > this.#slabsMade * this.#slabSize) {
      this.#slabs[this.#slabsMade % SLABS] = Buffer.allocUnsafeSlow(this.#slabSize)
      this.#nextAddress = this.#slabsMade++ * this.#slabSize
    }
    const page = this.#pageAt(this.#nextAddress)
    fill(page.bytes.subarray(page.at, page.at + length))
    const slot = this.#slotOf(pointer)
    this.#index[slot] = pointer.generation
    this.#index[slot + 1] = pointer.position
    this.#index[slot + 2] = this.#nextAddress
    this.#nextAddress += length
    return page
  }

  /** Keeps a copy of a page that is being written, unless it is too large. */
  offer(pointer: Pointer, page: Buffer): void {
    if (page.length <= this.#slabSize / 2) this.add(pointer, (room) => room.set(page))
  }

  #slotOf({ checksum }: Pointer): number {
    return FIELDS * (checksum % (this.#index.length / FIELDS))
  }

  #pageAt(address: number): Page {
    const slab = Math.floor(address / this.#slabSize)
    return { bytes: this.#slabs[slab % SLABS], at: address - slab * this.#slabSize }
  }
}
