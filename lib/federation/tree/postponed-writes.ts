import { KiB } from '../../base/limits.js'
import type { Key } from '../../engine/index.js'
import type { Write } from '../messages/protocol.js'

/** They may go with a request for a vote, which must stay small enough to pass users' data. */
const MOST_BYTES = 64 * KiB
const BYTES_PER_WRITE = 32

/**
 * Writes to one node that have resolved before being sent, so that they can share a round trip with
 * whatever comes next. Each is of a key that the transaction has read there, so its lock already
 * keeps other writers out.
 */
export class PostponedWrites {
  readonly #keysRead = new Set<Key>()
  #writes: Write[] = []
  #bytes = 0

  get size(): number {
    return this.#writes.length
  }

  noteRead(key: Key): void {
    this.#keysRead.add(key)
  }

  /** Returns false if the write must be awaited instead. */
  add(write: Write): boolean {
    const valueBytes = write.kind === 'put' ? write.value.length : 0
    const bytes = this.#bytes + BYTES_PER_WRITE + write.key.length + valueBytes
    if (bytes > MOST_BYTES || !this.#keysRead.has(write.key)) return false
    this.#writes.push(write)
    this.#bytes = bytes
    return true
  }

  takeAll(): readonly Write[] {
    const writes = this.#writes
    this.#writes = []
    this.#bytes = 0
    return writes
  }
}
