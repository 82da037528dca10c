import { PactError } from '../../errors.js'
import type { ObjectMap } from '../../objects/object-map.js'
import { readSetBytes, type Batch, type PreparedTransaction } from '../recovery-manager.js'

/** What the log says, kept in memory: the committed objects and the transactions in doubt. */
export class LogState {
  readonly inDoubt: Map<string, PreparedTransaction>
  readonly #objects: ObjectMap
  #inDoubtBytes = 0
  #failure: PactError | undefined

  constructor(objects: ObjectMap, inDoubt: Map<string, PreparedTransaction>) {
    this.#objects = objects
    this.inDoubt = inDoubt
    for (const prepared of inDoubt.values()) this.#inDoubtBytes += sizeOf(prepared)
  }

  get objects(): ObjectMap {
    if (this.#failure !== undefined) throw this.#failure
    return this.#objects
  }

  /** About how long a new log would be. */
  get liveBytes(): number {
    return this.#objects.bytes + this.#inDoubtBytes
  }

  /** This fails only if memory runs out. Half a batch must not be shown, so reads then fail too. */
  apply({ entries, versions }: Batch): void {
    try {
      this.#objects.apply(versions)
    } catch (cause) {
      const message = 'The store ran out of memory. Close it, and open it again with more.'
      this.#failure = new PactError('PACT_LIMIT', message, { cause })
      throw this.#failure
    }
    for (const entry of entries) {
      if (entry.kind === 'prepare') {
        this.inDoubt.set(entry.prepared.id, entry.prepared)
        this.#inDoubtBytes += sizeOf(entry.prepared)
      } else if (entry.kind === 'decide') {
        this.inDoubt.delete(entry.prepared.id)
        this.#inDoubtBytes -= sizeOf(entry.prepared)
      }
    }
  }
}

/** Not less than a prepared entry takes in a frame of its own. */
function sizeOf({ id, intentions, reads }: PreparedTransaction): number {
  return 96 + Buffer.byteLength(id) + intentions.bytes + readSetBytes(reads)
}
