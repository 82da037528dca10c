import { KiB } from '../base/limits.js'
import { copyBytes } from '../codec/bytes.js'
import { versionSize, type Version } from '../codec/version.js'
import { AddressTable, offsetOf, segmentOf } from './address-table.js'
import { allocateSegment, FULL_SEGMENT } from './spare-segment.js'

const FIRST_SEGMENT = 16 * KiB
const NO_SEGMENT = Buffer.alloc(0)

/** The number of no object. */
export const ABSENT = -1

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

  get deadBytes(): number {
    return this.#heldBytes - this.#liveBytes
  }

  has(id: number): boolean {
    return segmentOf(this.addresses.pageOf(id), id) >= 0
  }

  /** Copies in the first version of an object, and returns the object's number. */
  add(bytes: Buffer, at: number): number {
    const id = this.addresses.allocate()
    this.#append(id, bytes, at)
    this.#count++
    return id
  }

  /** Takes over a buffer that will not change as a segment, for `addInPlace`. */
  adopt(bytes: Buffer): number {
    const segment = this.#vacant.pop() ?? this.segments.length
    this.#setSegment(segment, bytes)
    this.#live[segment] = 0
    return segment
  }

  addInPlace(segment: number, at: number): number {
    const id = this.addresses.allocate()
    this.#place(id, segment, at, versionSize(this.segments[segment], at))
    this.#count++
    return id
  }

  replace(id: number, bytes: Buffer, at: number): void {
    this.#supersede(id)
    this.#append(id, bytes, at)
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
    if (doomed[segment] === bytes) this.replace(id, bytes, offsetOf(page, id))
  }

  #append(id: number, bytes: Buffer, at: number): void {
    const size = versionSize(bytes, at)
    // One that has a buffer to itself, which never changes, need not be copied.
    if (size === bytes.length && size >= FULL_SEGMENT / 16)
      return this.#place(id, this.adopt(bytes), 0, size)
    const isLarge = size > FULL_SEGMENT / 8
    const segment = isLarge ? this.adopt(Buffer.allocUnsafeSlow(size)) : this.#headWith(size)
    const start = isLarge ? 0 : (this.#headUsed += size) - size
    copyBytes(bytes, at, size, this.segments[segment], start)
    this.#place(id, segment, start, size)
  }

  #place(id: number, segment: number, at: number, size: number): void {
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

  #headWith(room: number): number {
    const old = this.#head
    const oldLength = old < 0 ? 0 : this.segments[old].length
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
