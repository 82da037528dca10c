import { KiB } from '../base/limits.js'
import { copyBytes } from '../codec/bytes.js'
import { versionSize, type Version } from '../codec/version.js'
import { AddressTable, offsetOf, segmentOf } from './address-table.js'
import { allocateSegment, FULL_SEGMENT } from './spare-segment.js'

const FIRST_SEGMENT = 16 * KiB
const NO_SEGMENT = Buffer.alloc(0)

/** A hint is the low bits of a segment's number, and then of an offset in steps of 16 bytes. */
const HINT_SEGMENTS = 0x7fff
const HINT_STEPS = 0xffff
export const CACHE_LINE = 64

/** The number of no object. */
export const ABSENT = -1

export interface Address {
  readonly segment: number
  readonly at: number
}

/** Finds the version of each object, by the object's number. */
export class Locations {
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
 * Holds versions off the V8 heap, in large segments. A version is never overwritten, and a segment
 * is only dropped from a list that is copied on write, so a snapshot keeps all that it can see.
 */
export class Arena extends Locations {
  /** By segment: the size of the current versions in it. A segment with none is dropped. */
  readonly #live: number[] = []
  readonly #vacant: number[] = []
  #segmentsAreShared = false
  /** The segment that is being appended to. */
  #head = -1
  #headUsed = 0
  #heldBytes = 0
  #liveBytes = 0
  #count = 0

  constructor() {
    super([], new AddressTable())
  }

  get count(): number {
    return this.#count
  }

  /** Every object's number is below this. */
  get idLimit(): number {
    return this.addresses.idLimit
  }

  get liveBytes(): number {
    return this.#liveBytes
  }

  /** The head's free room does not count, or each new head would seem like a great many deaths. */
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

  /** Starts to fetch the memory that a hint points at. The result means nothing. */
  touch(hint: number): number {
    const bytes = this.segments[hint >> 16]
    const at = (hint & HINT_STEPS) << 4
    return at + CACHE_LINE < bytes.length ? bytes[at] ^ bytes[at + CACHE_LINE] : 0
  }

  /** Copies in versions that lie side by side. Each must be given to an object before the next call. */
  copyIn(bytes: Buffer, at: number, size: number): Address {
    // What has a buffer to itself, which never changes, need not be copied.
    if (size === bytes.length && size >= FULL_SEGMENT / 16) {
      return { segment: this.adopt(bytes), at: 0 }
    }
    const isLarge = size > FULL_SEGMENT / 8
    const segment = isLarge ? this.adopt(Buffer.allocUnsafeSlow(size)) : this.#headWith(size)
    const start = isLarge ? 0 : (this.#headUsed += size) - size
    copyBytes(bytes, at, size, this.segments[segment], start)
    return { segment, at: start }
  }

  /** Takes over a buffer that will not change as a segment. */
  adopt(bytes: Buffer): number {
    const segment = this.#vacant.pop() ?? this.segments.length
    this.#setSegment(segment, bytes)
    this.#live[segment] = 0
    return segment
  }

  /** Makes an object of a version in a segment, and returns its number. */
  add(segment: number, at: number): number {
    const id = this.addresses.allocate()
    this.#place(id, segment, at)
    this.#count++
    return id
  }

  /**
   * Adopts a buffer, and makes an object of the version at each offset. Their numbers run on from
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

  snapshot(): Locations {
    this.#segmentsAreShared = true
    return new Locations(this.segments, this.addresses.snapshot())
  }

  /** The segments that are no longer appended to, with how much of each is live. */
  closedSegments(): { segment: number; bytes: Buffer; live: number }[] {
    return this.segments
      .map((bytes, segment) => ({ segment, bytes, live: this.#live[segment] }))
      .filter(({ segment, live }) => live > 0 && segment !== this.#head)
  }

  /** Copies the object's version to the head, if it lies in one of the doomed segments. */
  rescue(id: number, doomed: readonly (Buffer | undefined)[]): void {
    const page = this.addresses.pageOf(id)
    const segment = segmentOf(page, id)
    if (segment < 0 || segment >= doomed.length) return
    const bytes = this.segments[segment]
    if (doomed[segment] !== bytes) return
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
    this.#vacant.push(segment)
  }

  #setSegment(segment: number, bytes: Buffer): void {
    if (this.#segmentsAreShared) this.segments = [...this.segments]
    this.#segmentsAreShared = false
    this.#heldBytes += bytes.length - (this.segments.at(segment)?.length ?? 0)
    this.segments[segment] = bytes
  }
}
