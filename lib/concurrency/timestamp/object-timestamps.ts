import { MiB } from '../../base/limits.js'
import { contains, type KeyRange } from '../../codec/key-range.js'
import type { Key } from '../../codec/keys.js'
import { KeyMap } from '../../objects/key-map.js'
import type { Request } from '../locking/lock-graph.js'

/** Of one generation. A range counts for much, since every write looks at each. */
const MOST_BYTES = 4 * MiB
const BYTES_PER_KEY = 64
const BYTES_PER_RANGE = MOST_BYTES / 128

class Generation {
  readonly reads = new Map<Key, number>()
  readonly writes = new KeyMap<number>()
  readonly scans: [KeyRange, number][] = []
  bytes = 0
  latest = 0

  hasLater(request: Request, timestamp: number): boolean {
    if (this.latest <= timestamp) return false
    if (request.kind === 'range') {
      for (const written of this.writes.within(request.range)) if (written > timestamp) return true
      return false
    }
    const { key } = request.lock
    if ((this.writes.get(key) ?? 0) > timestamp) return true
    if (request.access === 'read') return false
    if ((this.reads.get(key) ?? 0) > timestamp) return true
    return this.scans.some(([range, read]) => read > timestamp && contains(range, key))
  }
}

/**
 * The read and write timestamps that committed transactions have left on objects. Only the latest
 * are kept, and none through a restart. A try that gets past a forgotten one is simply serialized
 * after that transaction, as it is committed after it.
 */
export class ObjectTimestamps {
  #young = new Generation()
  #old = new Generation()

  /** Whether a later transaction has made an access that conflicts with this one. */
  hasLater(request: Request, timestamp: number): boolean {
    return this.#young.hasLater(request, timestamp) || this.#old.hasLater(request, timestamp)
  }

  noteKey(key: Key, isWritten: boolean, timestamp: number): void {
    const { reads, writes } = this.#roomFor(BYTES_PER_KEY + key.length, timestamp)
    const timestamps = isWritten ? writes : reads
    timestamps.set(key, Math.max(timestamps.get(key) ?? 0, timestamp))
  }

  noteScan(range: KeyRange, timestamp: number): void {
    this.#roomFor(BYTES_PER_RANGE, timestamp).scans.push([range, timestamp])
  }

  #roomFor(bytes: number, timestamp: number): Generation {
    if (this.#young.bytes >= MOST_BYTES) [this.#old, this.#young] = [this.#young, new Generation()]
    const young = this.#young
    young.bytes += bytes
    young.latest = Math.max(young.latest, timestamp)
    return young
  }
}
