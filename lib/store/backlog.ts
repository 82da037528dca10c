import { Deque } from '../base/deque.js'
import { KiB } from '../base/limits.js'
import {
  forEachVersion,
  gatherVersions,
  versionSize,
  type Commit,
  type Position,
  type Version,
} from '../engine/index.js'

/** What each change counts towards the backlog's size, in addition to its bytes. */
const BYTES_PER_CHANGE = 128
const LARGEST_CHUNK = 64 * KiB

// Each commit in a backlog is one record in a chunk:
//
//     f64 number | f64 time | u32 count of large versions | u32 size of small ones | small ones
const TIME_AT = 8
const LARGE_COUNT_AT = 16
const SMALL_SIZE_AT = 20
const RECORD_HEADER = 24

/** A buffer of consecutive records, all of one epoch. */
interface Chunk {
  readonly bytes: Buffer
  readonly epoch: Position['epoch']
  /** The records from `start` to `end` have not yet been taken. */
  start: number
  end: number
}

/**
 * The commits that a watcher has not yet handed out, oldest first. They are packed into buffers
 * outside the V8 heap, since an object for each would take several times the size that is counted.
 * A small version is copied, because it shares its buffer with others, and would keep them all in
 * memory. A large version has a buffer of its own, so the backlog only refers to it.
 */
export class Backlog {
  readonly #chunks = new Deque<Chunk>()
  /** The large versions of all the records, in the records' order. */
  readonly #large = new Deque<Version>()
  #size = 0

  /** The number of bytes that count towards the watcher's limit. */
  get size(): number {
    return this.#size
  }

  push(commit: Commit): void {
    const { position, versions } = commit
    const small = versions.filter((version) => !isLarge(version))
    const smallSize = sizeOf(small)
    const chunk = this.#chunkWithRoom(RECORD_HEADER + smallSize, commit)
    chunk.bytes.writeDoubleLE(position.number, chunk.end)
    chunk.bytes.writeDoubleLE(position.time, chunk.end + TIME_AT)
    chunk.bytes.writeUInt32LE(versions.length - small.length, chunk.end + LARGE_COUNT_AT)
    chunk.bytes.writeUInt32LE(smallSize, chunk.end + SMALL_SIZE_AT)
    chunk.end = gatherVersions(small, chunk.bytes, chunk.end + RECORD_HEADER)
    for (const version of versions) if (isLarge(version)) this.#large.push(version)
    this.#size += countedSize(versions)
  }

  /** Removes and returns the oldest commit. Its versions are in no particular order. */
  shift(): Commit | undefined {
    if (this.#chunks.length === 0) return undefined
    const chunk = this.#chunks.at(0)
    const { bytes, start, epoch } = chunk
    const versions: Version[] = []
    for (let left = bytes.readUInt32LE(start + LARGE_COUNT_AT); left > 0; left--) {
      versions.push(this.#large.at(0))
      this.#large.remove(this.#large.at(0))
    }
    const smallStart = start + RECORD_HEADER
    chunk.start = smallStart + bytes.readUInt32LE(start + SMALL_SIZE_AT)
    forEachVersion(bytes, smallStart, chunk.start, (_, at) => versions.push({ bytes, at }))
    if (chunk.start === chunk.end) this.#chunks.remove(chunk)
    this.#size -= countedSize(versions)
    const [number, time] = [bytes.readDoubleLE(start), bytes.readDoubleLE(start + TIME_AT)]
    return { position: { epoch, number, time }, versions }
  }

  /** Chunks grow with the backlog, so a watcher that keeps up holds next to nothing. */
  #chunkWithRoom(room: number, { position: { epoch } }: Commit): Chunk {
    const last = this.#chunks.length === 0 ? undefined : this.#chunks.at(this.#chunks.length - 1)
    if (last?.epoch.id === epoch.id && last.end + room <= last.bytes.length) return last
    const grown = Math.min(2 * (last?.bytes.length ?? 0), LARGEST_CHUNK)
    // The length is a multiple of this record's, so that a run of equal records wastes no space.
    const length = room * Math.max(Math.floor(grown / room), 1)
    const chunk = { bytes: Buffer.allocUnsafeSlow(length), epoch, start: 0, end: 0 }
    this.#chunks.push(chunk)
    return chunk
  }
}

/** True if the version has its buffer to itself. */
function isLarge({ bytes, at }: Version): boolean {
  return versionSize(bytes, at) === bytes.length
}

function sizeOf(versions: Version[]): number {
  return versions.reduce((sum, { bytes, at }) => sum + versionSize(bytes, at), 0)
}

function countedSize(versions: Version[]): number {
  return sizeOf(versions) + BYTES_PER_CHANGE * versions.length
}
