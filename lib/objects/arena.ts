import { KiB, MiB } from '../base/limits.js'
import { copyBytes, readUint32, writeUint32 } from '../codec/bytes.js'
import { versionSize, type Version } from '../codec/version.js'
import { AddressTable, offsetOf, segmentOf } from './address-table.js'

const FIRST_SEGMENT = 16 * KiB
const FULL_SEGMENT = MiB

/** Each version is preceded by its object's number, or by `DEAD` once it is superseded. */
const OWNER_BYTES = 4
const DEAD = 0xffffffff

const NO_SEGMENT = Buffer.alloc(0)

/** Finds the version of each object, by the object's number. */
export class Locations {
  protected segments: readonly Buffer[]
  protected readonly addresses: AddressTable

  constructor(segments: readonly Buffer[], addresses: AddressTable) {
    this.segments = segments
    this.addresses = addresses
  }

  version(id: number): Version {
    const page = this.addresses.pageOf(id)
    return { bytes: this.segments[segmentOf(page, id)], at: offsetOf(page, id) }
  }
}

/**
 * Holds versions off the V8 heap, appended to large segments. A version is never overwritten and
 * the list of segments is copied on each change, so a snapshot keeps all that it can see.
 */
export class Arena extends Locations {
  /** By segment: the bytes that have been appended, and how many of those are live. */
  readonly #used: number[] = []
  readonly #live: number[] = []
  #head = -1
  #liveBytes = 0
  #deadBytes = 0
  #count = 0

  constructor() {
    super([], new AddressTable())
  }

  get count(): number {
    return this.#count
  }

  get versionBytes(): number {
    return this.#liveBytes - OWNER_BYTES * this.#count
  }

  /** Copies in the first version of an object, and returns the object's number. */
  add(bytes: Buffer, at: number): number {
    const id = this.addresses.allocate()
    this.#append(id, bytes, at)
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
    return new Locations(this.segments, this.addresses.snapshot())
  }

  /** Frees the emptiest segments until dead bytes are a modest share again. */
  reclaim(): void {
    while (this.#deadBytes > this.#liveBytes / 2 + 2 * FULL_SEGMENT) {
      this.#evacuate(this.#emptiest())
    }
  }

  #append(id: number, bytes: Buffer, at: number): void {
    const size = versionSize(bytes, at)
    const room = OWNER_BYTES + size
    const segment = this.#segmentWith(room)
    const start = this.#used[segment]
    writeUint32(this.segments[segment], start, id)
    copyBytes(bytes, at, size, this.segments[segment], start + OWNER_BYTES)
    this.#used[segment] += room
    this.#live[segment] += room
    this.#liveBytes += room
    this.addresses.set(id, segment, start + OWNER_BYTES)
  }

  #supersede(id: number): void {
    const page = this.addresses.pageOf(id)
    const segment = segmentOf(page, id)
    const at = offsetOf(page, id)
    const room = OWNER_BYTES + versionSize(this.segments[segment], at)
    writeUint32(this.segments[segment], at - OWNER_BYTES, DEAD)
    this.#live[segment] -= room
    this.#liveBytes -= room
    this.#deadBytes += room
  }

  #segmentWith(room: number): number {
    if (room > FULL_SEGMENT / 8) return this.#newSegment(room)
    const head = this.#head < 0 ? NO_SEGMENT : this.segments[this.#head]
    if (this.#head < 0 || this.#used[this.#head] + room > head.length) {
      const doubled = Math.min(Math.max(2 * head.length, FIRST_SEGMENT), FULL_SEGMENT)
      this.#head = this.#newSegment(Math.max(doubled, room))
    }
    return this.#head
  }

  #newSegment(size: number): number {
    const segments = [...this.segments]
    const vacant = segments.indexOf(NO_SEGMENT)
    const segment = vacant < 0 ? segments.length : vacant
    segments[segment] = Buffer.allocUnsafeSlow(size)
    this.segments = segments
    this.#used[segment] = 0
    this.#live[segment] = 0
    return segment
  }

  #emptiest(): number {
    let emptiest = -1
    let lowestShare = Infinity
    for (let segment = 0; segment < this.segments.length; segment++) {
      if (segment === this.#head || this.segments[segment] === NO_SEGMENT) continue
      const share = this.#live[segment] / this.#used[segment]
      if (share < lowestShare) [emptiest, lowestShare] = [segment, share]
    }
    return emptiest
  }

  #evacuate(segment: number): void {
    const bytes = this.segments[segment]
    for (let at = OWNER_BYTES; this.#live[segment] > 0;) {
      const id = readUint32(bytes, at - OWNER_BYTES)
      if (id !== DEAD) this.replace(id, bytes, at)
      at += versionSize(bytes, at) + OWNER_BYTES
    }
    this.#deadBytes -= this.#used[segment]
    this.segments = this.segments.with(segment, NO_SEGMENT)
  }
}
