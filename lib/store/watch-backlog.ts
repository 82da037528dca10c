import { Deque } from '../base/deque.js'
import { KiB } from '../base/limits.js'
import { forEachVersion, gatherVersions, versionSize, type Version } from '../engine/index.js'

/** What each change counts towards the backlog's size, beside its bytes. */
const BYTES_PER_CHANGE = 128
const LARGEST_CHUNK = 64 * KiB

// Each commit is one record in a chunk:
//
//     f64 batch number | u32 count of large versions | u32 size of small versions | small versions
const LARGE_COUNT_AT = 8
const SMALL_SIZE_AT = 12
const HEADER = 16

interface Chunk {
  readonly bytes: Buffer
  /** The records between these offsets have not been taken. */
  start: number
  end: number
}

/** A commit's changes within one watcher's range. */
export interface WatchedCommit {
  readonly versions: Version[]
  readonly batchNumber: number
}

/**
 * The commits that a watcher has not yet handed out, oldest first. They are packed into buffers
 * outside the V8 heap, since an object for each would take several times the size that is counted.
 * A small version is copied, or it would keep its whole slab in memory. A large one is shared.
 */
export class WatchBacklog {
  readonly #chunks = new Deque<Chunk>()
  readonly #large = new Deque<Version>()
  #size = 0

  /** In bytes, as counted towards the watcher's limit. */
  get size(): number {
    return this.#size
  }

  push({ versions, batchNumber }: WatchedCommit): void {
    const small = versions.filter((version) => !isLarge(version))
    const smallSize = sizeOf(small)
    const chunk = this.#chunkWithRoom(HEADER + smallSize)
    chunk.bytes.writeDoubleLE(batchNumber, chunk.end)
    chunk.bytes.writeUInt32LE(versions.length - small.length, chunk.end + LARGE_COUNT_AT)
    chunk.bytes.writeUInt32LE(smallSize, chunk.end + SMALL_SIZE_AT)
    chunk.end = gatherVersions(small, chunk.bytes, chunk.end + HEADER)
    for (const version of versions) if (isLarge(version)) this.#large.push(version)
    this.#size += countedSize(versions)
  }

  shift(): WatchedCommit | undefined {
    if (this.#chunks.length === 0) return undefined
    const chunk = this.#chunks.at(0)
    const { bytes, start } = chunk
    const versions: Version[] = []
    for (let left = bytes.readUInt32LE(start + LARGE_COUNT_AT); left > 0; left--) {
      versions.push(this.#large.at(0))
      this.#large.remove(this.#large.at(0))
    }
    chunk.start += HEADER + bytes.readUInt32LE(start + SMALL_SIZE_AT)
    forEachVersion(bytes, start + HEADER, chunk.start, (_, at) => versions.push({ bytes, at }))
    if (chunk.start === chunk.end) this.#chunks.remove(chunk)
    this.#size -= countedSize(versions)
    return { versions, batchNumber: bytes.readDoubleLE(start) }
  }

  /** Chunks grow with the backlog, so a watcher that keeps up holds next to nothing. */
  #chunkWithRoom(room: number): Chunk {
    const last = this.#chunks.length === 0 ? undefined : this.#chunks.at(this.#chunks.length - 1)
    if (last !== undefined && last.end + room <= last.bytes.length) return last
    const grown = Math.min(2 * (last?.bytes.length ?? 0), LARGEST_CHUNK)
    // A chunk is a whole number of such records, so that a run of them leaves none of it unused.
    const length = room * Math.max(Math.floor(grown / room), 1)
    const chunk = { bytes: Buffer.allocUnsafeSlow(length), start: 0, end: 0 }
    this.#chunks.push(chunk)
    return chunk
  }
}

/** A large version has its buffer to itself. */
function isLarge({ bytes, at }: Version): boolean {
  return versionSize(bytes, at) === bytes.length
}

function sizeOf(versions: Version[]): number {
  return versions.reduce((sum, { bytes, at }) => sum + versionSize(bytes, at), 0)
}

function countedSize(versions: Version[]): number {
  return sizeOf(versions) + BYTES_PER_CHANGE * versions.length
}
