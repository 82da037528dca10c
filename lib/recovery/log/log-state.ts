import { PactError } from '../../errors.js'
import type { ObjectMap } from '../../objects/object-map.js'
import { applyMetadata, readSetBytes, type PreparedTransaction } from '../entry.js'
import type { Batch } from '../recovery-manager.js'

/** What the log says, kept in memory: the committed objects, the transactions in doubt, metadata. */
export class LogState {
  readonly inDoubt: Map<string, PreparedTransaction>
  readonly metadata: Map<string, string>
  readonly #objects: ObjectMap
  #unresolvedBytes = 0
  #failure: PactError | undefined

  constructor(
    objects: ObjectMap,
    inDoubt: Map<string, PreparedTransaction>,
    metadata: Map<string, string>,
  ) {
    this.#objects = objects
    this.inDoubt = inDoubt
    this.metadata = metadata
    for (const id of metadata.keys()) this.#unresolvedBytes += this.#sizeOfMemo(id)
    for (const prepared of inDoubt.values()) this.#unresolvedBytes += sizeOf(prepared)
  }

  get objects(): ObjectMap {
    if (this.#failure !== undefined) throw this.#failure
    return this.#objects
  }

  /** About how long a new log would be. */
  get liveBytes(): number {
    return this.#objects.bytes + this.#unresolvedBytes
  }

  /** This fails only if memory runs out. Half a batch must not be shown, so reads then fail too. */
  apply({ entries, versions }: Batch): void {
    try {
      this.#objects.apply(versions.values())
    } catch (cause) {
      const message = 'The store ran out of memory. Close it, and open it again with more.'
      this.#failure = new PactError('PACT_LIMIT', message, { cause })
      throw this.#failure
    }
    for (const entry of entries) {
      if (entry.kind === 'prepare') {
        this.inDoubt.set(entry.prepared.id, entry.prepared)
        this.#unresolvedBytes += sizeOf(entry.prepared)
      } else if (entry.kind === 'decide') {
        this.inDoubt.delete(entry.prepared.id)
        this.#unresolvedBytes -= sizeOf(entry.prepared)
      } else if (entry.kind === 'metadata') {
        this.#unresolvedBytes -= this.#sizeOfMemo(entry.id)
        applyMetadata(this.metadata, entry)
        this.#unresolvedBytes += this.#sizeOfMemo(entry.id)
      }
    }
  }

  #sizeOfMemo(id: string): number {
    const text = this.metadata.get(id)
    return text === undefined ? 0 : 64 + id.length + Buffer.byteLength(text)
  }
}

/** Not less than a prepared entry takes in a frame of its own. */
function sizeOf({ id, intentions, reads, participant }: PreparedTransaction): number {
  const nodes = participant === undefined ? 0 : 2 + participant.others.length
  return 96 + 128 * nodes + Buffer.byteLength(id) + intentions.bytes + readSetBytes(reads)
}
