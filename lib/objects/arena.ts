import { randomFill } from 'node:crypto'
import { copyBytes } from '../base/bytes.js'
import { KiB, MiB } from '../base/limits.js'
import { versionSize, type Version } from '../codec/version.js'

// The arena keeps the versions of a `'log'` store in large buffers, called segments, outside the V8
// heap. A new version is appended to the head segment, and the address table maps each object's id
// to the segment and offset of its current version. The version that it replaces becomes dead, and
// `compactor.ts` empties segments that are mostly dead.
//
// Three invariants make a snapshot cost constant time:
//
// - The bytes of a version never change.
// - The list of segments is copied on write.
// - The pages of the address table are copied on write.

const FIRST_SEGMENT = 16 * KiB
const NO_SEGMENT = Buffer.alloc(0)

/**
 * A hint is a rough address in 31 bits: the low bits of a segment's number, and an offset in steps
 * of 16 bytes.
 */
const HINT_SEGMENTS = 0x7fff
const HINT_STEPS = 0xffff
export const CACHE_LINE = 64

/** The id that a look-up returns for a key that has no object. */
export const ABSENT = -1

/** Where a version lies: its segment's number, and its offset there. */
export interface Address {
  readonly segment: number
  readonly at: number
}

/**
 * Finds an object's version by its id. It is the read-only part of an arena, and all that a
 * snapshot needs.
 */
export class ArenaView {
  protected segments: Buffer[]
  protected readonly addresses: AddressTable

  constructor(segments: Buffer[], addresses: AddressTable) {
    this.segments = segments
    this.addresses = addresses
  }

  version(id: number): Version {
    const page = this.addresses.pageOf(id)
    return { bytes: this.segments[segmentOf(page, id)], at: offsetOf(page, id) }
  }
}

/**
 * The arena as it is now. A segment that it drops stays alive for as long as a snapshot lists it.
 */
export class Arena extends ArenaView {
  /** For each segment, the total size of its current versions. A segment with none is dropped. */
  #live: number[] = []
  #freeSegments: number[] = []
  #segmentsAreShared = false
  /** The segment that is being appended to. */
  #head = -1
  #headUsed = 0
  #heldBytes = 0
  #liveBytes = 0
  #count = 0

  constructor(segments: Buffer[] = [], addresses = new AddressTable()) {
    super(segments, addresses)
  }

  get count(): number {
    return this.#count
  }

  /** Every id is below this. */
  get idLimit(): number {
    return this.addresses.idLimit
  }

  get liveBytes(): number {
    return this.#liveBytes
  }

  /**
   * The size of the dead versions. The head's unused room does not count, or each new head would
   * start a compaction.
   */
  get deadBytes(): number {
    return this.#heldBytes - this.#liveBytes - (this.#headLength - this.#headUsed)
  }

  has(id: number): boolean {
    return segmentOf(this.addresses.pageOf(id), id) >= 0
  }

  /** Roughly where the object's version lies now. A hint that is stale or wrong does no harm. */
  hintOf(id: number): number {
    const page = this.addresses.pageOf(id)
    return ((segmentOf(page, id) & HINT_SEGMENTS) << 16) | ((offsetOf(page, id) >> 4) & HINT_STEPS)
  }

  /** Prefetches the memory that a hint points at, by reading it. The result means nothing. */
  touch(hint: number): number {
    const bytes = this.segments[hint >> 16]
    const at = (hint & HINT_STEPS) << 4
    return at + CACHE_LINE < bytes.length ? bytes[at] ^ bytes[at + CACHE_LINE] : 0
  }

  /** Copies in a run of versions. Each must be given to `add` or `replace` before the next call. */
  copyIn(bytes: Buffer, at: number, size: number): Address {
    // A large version that has a buffer to itself becomes a segment without being copied.
    if (size === bytes.length && size >= FULL_SEGMENT / 16) {
      return { segment: this.adopt(bytes), at: 0 }
    }
    const isLarge = size > FULL_SEGMENT / 8
    const segment = isLarge ? this.adopt(Buffer.allocUnsafeSlow(size)) : this.#headWith(size)
    const start = isLarge ? 0 : (this.#headUsed += size) - size
    copyBytes(bytes, at, size, this.segments[segment], start)
    return { segment, at: start }
  }

  /** Makes a segment of a buffer that will never change, and returns the segment's number. */
  adopt(bytes: Buffer): number {
    const segment = this.#freeSegments.pop() ?? this.segments.length
    this.#setSegment(segment, bytes)
    this.#live[segment] = 0
    return segment
  }

  /** Makes a new object of a version in a segment, and returns its id. */
  add(segment: number, at: number): number {
    const id = this.addresses.allocate()
    this.#place(id, segment, at)
    this.#count++
    return id
  }

  /**
   * Adopts a buffer, and makes an object of the version at each offset. Their ids run on from
   * `idLimit`, and their sizes must add up to `size`.
   */
  addAll(bytes: Buffer, offsets: Int32Array, size: number): void {
    const segment = this.adopt(bytes)
    this.#live[segment] = size
    this.#liveBytes += size
    this.#count += offsets.length
    this.addresses.append(segment, offsets)
  }

  replace(id: number, segment: number, at: number): void {
    this.#supersede(id)
    this.#place(id, segment, at)
  }

  remove(id: number): void {
    this.#supersede(id)
    this.addresses.free(id)
    this.#count--
  }

  /** Shows the arena as it is. The view survives a change only if `freeze` is called before it. */
  view(): ArenaView {
    return new ArenaView(this.segments, this.addresses.copy())
  }

  /** Makes later changes copy whatever the views so far can see. */
  freeze(): void {
    this.#segmentsAreShared = true
    this.addresses.freeze()
  }

  /** Returns an arena that shares this one's versions. Each appends to a head of its own. */
  copy(): Arena {
    this.freeze()
    const copy = new Arena(this.segments, this.addresses.copy())
    copy.freeze()
    copy.#live = [...this.#live]
    copy.#freeSegments = [...this.#freeSegments]
    copy.#heldBytes = this.#heldBytes
    copy.#liveBytes = this.#liveBytes
    copy.#count = this.#count
    if (this.#head >= 0) copy.#dropIfDead(this.#head)
    return copy
  }

  /** The segments that are no longer appended to, with how much of each is live. */
  closedSegments(): { segment: number; bytes: Buffer; live: number }[] {
    return this.segments
      .map((bytes, segment) => ({ segment, bytes, live: this.#live[segment] }))
      .filter(({ segment, live }) => live > 0 && segment !== this.#head)
  }

  /**
   * Moves an object's version to the head, if it lies in one of the segments that are being
   * emptied.
   */
  evacuate(id: number, victims: readonly (Buffer | undefined)[]): void {
    const page = this.addresses.pageOf(id)
    const segment = segmentOf(page, id)
    if (segment < 0 || segment >= victims.length) return
    const bytes = this.segments[segment]
    if (victims[segment] !== bytes) return
    const at = offsetOf(page, id)
    const copy = this.copyIn(bytes, at, versionSize(bytes, at))
    this.replace(id, copy.segment, copy.at)
  }

  #place(id: number, segment: number, at: number): void {
    const size = versionSize(this.segments[segment], at)
    this.#live[segment] += size
    this.#liveBytes += size
    this.addresses.set(id, segment, at)
  }

  #supersede(id: number): void {
    const page = this.addresses.pageOf(id)
    const segment = segmentOf(page, id)
    const size = versionSize(this.segments[segment], offsetOf(page, id))
    this.#live[segment] -= size
    this.#liveBytes -= size
    this.#dropIfDead(segment)
  }

  get #headLength(): number {
    return this.#head < 0 ? 0 : this.segments[this.#head].length
  }

  #headWith(room: number): number {
    const old = this.#head
    const oldLength = this.#headLength
    if (this.#headUsed + room <= oldLength) return old
    const doubled = Math.min(Math.max(2 * oldLength, FIRST_SEGMENT), FULL_SEGMENT)
    this.#head = this.adopt(allocateSegment(Math.max(doubled, room)))
    this.#headUsed = 0
    if (old >= 0) this.#dropIfDead(old)
    return this.#head
  }

  #dropIfDead(segment: number): void {
    if (this.#live[segment] > 0 || segment === this.#head) return
    this.#setSegment(segment, NO_SEGMENT)
    this.#freeSegments.push(segment)
  }

  #setSegment(segment: number, bytes: Buffer): void {
    if (this.#segmentsAreShared) this.segments = [...this.segments]
    this.#segmentsAreShared = false
    this.#heldBytes += bytes.length - (this.segments.at(segment)?.length ?? 0)
    this.segments[segment] = bytes
  }
}

const PAGE_BITS = 10
const SLOT_MASK = (1 << PAGE_BITS) - 1
const PAGE_LENGTH = 2 << PAGE_BITS
const SLAB_PAGES = 64
const NONE = -1

function segmentOf(page: Int32Array, id: number): number {
  return page[2 * (id & SLOT_MASK)]
}

function offsetOf(page: Int32Array, id: number): number {
  return page[2 * (id & SLOT_MASK) + 1]
}

/**
 * Gives each object an id, and maps it to a segment and an offset. The indexes hold only ids, so
 * overwriting an object changes this table alone.
 */
class AddressTable {
  #pages: Int32Array[]
  /**
   * A flag for each page that no snapshot shares. It is `undefined` while even the list of pages is
   * shared.
   */
  #owned: Uint8Array | undefined
  #slab = new Int32Array(0)
  #nextUnused = 0
  /** The head of the list of freed ids, which are linked through their own slots. */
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

  /** Gives the next unused ids to these offsets in one segment. */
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

  /** Returns a table that shares this one's pages, and copies each before it writes there. */
  copy(): AddressTable {
    const copy = new AddressTable(this.#pages)
    copy.#nextUnused = this.#nextUnused
    copy.#firstFree = this.#firstFree
    return copy
  }

  freeze(): void {
    this.#owned = undefined
  }

  #writablePageOf(id: number): Int32Array {
    const index = id >>> PAGE_BITS
    return this.#owned?.[index] === 1 ? this.#pages[index] : this.#makeWritable(index)
  }

  #makeWritable(index: number): Int32Array {
    if (this.#owned === undefined) this.#pages = [...this.#pages]
    if (this.#owned === undefined || index >= this.#owned.length) {
      const owned = new Uint8Array(2 * this.#pages.length + 1)
      owned.set(this.#owned ?? [])
      this.#owned = owned
    }
    this.#owned[index] = 1
    return (this.#pages[index] = this.#pages.at(index)?.slice() ?? this.#newPage())
  }

  /** Pages are cut from slabs that grow with the table, because each allocation is slow. */
  #newPage(): Int32Array {
    if (this.#slab.length === 0) {
      this.#slab = new Int32Array(PAGE_LENGTH * Math.min(this.#pages.length + 1, SLAB_PAGES))
    }
    const page = this.#slab.subarray(0, PAGE_LENGTH)
    this.#slab = this.#slab.subarray(PAGE_LENGTH)
    return page
  }
}

const FULL_SEGMENT = MiB

// The first touch of a memory page costs more than copying into it, most of all in a virtual
// machine. So the thread pool touches the next segment while this one fills. `randomFill` is the
// plainest call by which Node writes to a buffer on another thread.
let spare: Buffer | undefined
let isTouching = false

/** Returns a buffer whose contents are arbitrary. */
function allocateSegment(size: number): Buffer {
  if (size !== FULL_SEGMENT) return Buffer.allocUnsafeSlow(size)
  const segment = spare ?? Buffer.allocUnsafeSlow(size)
  spare = undefined
  if (!isTouching) {
    isTouching = true
    randomFill(Buffer.allocUnsafeSlow(size), (_, touched) => {
      isTouching = false
      spare = touched
    })
  }
  return segment
}
