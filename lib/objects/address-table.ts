const PAGE_BITS = 10
const SLOT_MASK = (1 << PAGE_BITS) - 1
const PAGE_LENGTH = 2 << PAGE_BITS
const SLAB_PAGES = 64
const NONE = -1

export function segmentOf(page: Int32Array, id: number): number {
  return page[2 * (id & SLOT_MASK)]
}

export function offsetOf(page: Int32Array, id: number): number {
  return page[2 * (id & SLOT_MASK) + 1]
}

/**
 * Gives each object a number, and maps it to where the object's version lies. The indexes hold
 * only numbers, so overwriting an object changes this table alone. It is copied on write, by page.
 */
export class AddressTable {
  #pages: Int32Array[]
  /** Which pages no snapshot shares. `undefined` while even the list of them is shared. */
  #owned: Uint8Array | undefined
  #slab = new Int32Array(0)
  #nextUnused = 0
  /** Freed numbers form a list, linked through their own slots. */
  #firstFree = NONE

  constructor(pages: Int32Array[] = []) {
    this.#pages = pages
  }

  get idLimit(): number {
    return this.#nextUnused
  }

  pageOf(id: number): Int32Array {
    return this.#pages[id >>> PAGE_BITS]
  }

  allocate(): number {
    const id = this.#firstFree
    if (id === NONE) return this.#nextUnused++
    this.#firstFree = offsetOf(this.pageOf(id), id)
    return id
  }

  /** Gives the next unused numbers to places in one segment. */
  append(segment: number, offsets: Int32Array): void {
    for (let next = 0; next < offsets.length;) {
      const id = this.#nextUnused + next
      const page = this.#writablePageOf(id)
      for (let i = 2 * (id & SLOT_MASK); i < PAGE_LENGTH && next < offsets.length; i += 2) {
        page[i] = segment
        page[i + 1] = offsets[next++]
      }
    }
    this.#nextUnused += offsets.length
  }

  free(id: number): void {
    this.set(id, NONE, this.#firstFree)
    this.#firstFree = id
  }

  set(id: number, segment: number, offset: number): void {
    const page = this.#writablePageOf(id)
    page[2 * (id & SLOT_MASK)] = segment
    page[2 * (id & SLOT_MASK) + 1] = offset
  }

  snapshot(): AddressTable {
    this.#owned = undefined
    return new AddressTable(this.#pages)
  }

  #writablePageOf(id: number): Int32Array {
    const index = id >>> PAGE_BITS
    return this.#owned?.[index] === 1 ? this.#pages[index] : this.#own(index)
  }

  #own(index: number): Int32Array {
    if (this.#owned === undefined) this.#pages = [...this.#pages]
    if (this.#owned === undefined || index >= this.#owned.length) {
      const owned = new Uint8Array(2 * this.#pages.length + 1)
      owned.set(this.#owned ?? [])
      this.#owned = owned
    }
    this.#owned[index] = 1
    return (this.#pages[index] = this.#pages.at(index)?.slice() ?? this.#newPage())
  }

  /** Pages are cut from slabs that grow with the table, since each allocation is dear. */
  #newPage(): Int32Array {
    if (this.#slab.length === 0) {
      this.#slab = new Int32Array(PAGE_LENGTH * Math.min(this.#pages.length + 1, SLAB_PAGES))
    }
    const page = this.#slab.subarray(0, PAGE_LENGTH)
    this.#slab = this.#slab.subarray(PAGE_LENGTH)
    return page
  }
}
