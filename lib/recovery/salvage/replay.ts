import { describeKey, type Key } from '../../codec/keys.js'
import { quote } from '../../errors.js'
import { ObjectLoader } from '../../objects/object-loader.js'
import type { ObjectMap } from '../../objects/object-map.js'
import { applyMetadata, type PreparedTransaction } from '../entry.js'
import { Status, type StoredEntry } from '../files/entry-codec.js'
import type { IntentionsList } from '../intentions-list.js'
import type { Wreck } from './wreck.js'

/** Applies entries oldest first, each whole or not at all, though some between them are lost. */
export class Replay {
  readonly objects: ObjectMap
  readonly inDoubt = new Map<string, PreparedTransaction>()
  readonly metadata = new Map<string, string>()
  /** For each key that a transaction in doubt has written, its id. */
  readonly #writers = new Map<Key, string>()
  readonly #wreck: Wreck

  constructor(wreck: Wreck) {
    const loader = new ObjectLoader(0, 0)
    loader.beginCheckpoint()
    this.objects = loader.finish().objects
    this.#wreck = wreck
  }

  /** Returns the step that applies it. Whatever is malformed throws before that. */
  parse(entry: StoredEntry): () => void {
    switch (entry.status) {
      case Status.committedLocally: {
        const intentions = entry.intentions()
        return () => {
          if (this.#admit(intentions)) this.objects.apply(intentions.values())
        }
      }
      case Status.prepared: {
        const prepared = entry.prepared()
        return () => this.#prepare(prepared)
      }
      case Status.committed:
      case Status.aborted: {
        const id = entry.id()
        return () => this.#decide(id, entry.status === Status.committed)
      }
      case Status.memo: {
        const memo = entry.memo()
        return () => applyMetadata(this.metadata, memo)
      }
      case Status.shapes:
        return () => undefined
      default:
        throw new Error(`an entry has the unknown status ${entry.status}`)
    }
  }

  #prepare(prepared: PreparedTransaction): void {
    this.#dropDecided(prepared.id)
    if (!this.#admit(prepared.intentions)) return
    this.inDoubt.set(prepared.id, prepared)
    for (const key of prepared.intentions.keys()) this.#writers.set(key, prepared.id)
  }

  #decide(id: string, isCommitted: boolean): void {
    const prepared = this.#take(id)
    if (!isCommitted) return
    if (prepared !== undefined) this.objects.apply(prepared.intentions.values())
    else this.#wreck.noteHole(`The transaction ${quote(id)} committed, but what it wrote is lost.`)
  }

  #admit(intentions: IntentionsList): boolean {
    // Whoever wrote a key after a prepared transaction shows that its lock was gone.
    if (this.#writers.size > 0)
      for (const key of intentions.keys()) this.#dropDecided(this.#writers.get(key))
    for (const [key, version] of intentions) {
      if (this.#wreck.isReadable(version)) continue
      this.#wreck.noteHole(
        `A transaction that wrote ${describeKey(key)} is left out, since that value cannot be decoded.`,
      )
      return false
    }
    return true
  }

  #dropDecided(id: string | undefined): void {
    if (id === undefined || this.#take(id) === undefined) return
    this.#wreck.noteHole(`The transaction ${quote(id)} is left out, since its outcome is lost.`)
  }

  #take(id: string): PreparedTransaction | undefined {
    const prepared = this.inDoubt.get(id)
    this.inDoubt.delete(id)
    for (const key of prepared?.intentions.keys() ?? []) this.#writers.delete(key)
    return prepared
  }
}
