import { describeKey, type Key } from '../../codec/keys.js'
import { quote } from '../../errors.js'
import { ObjectLoader } from '../../objects/object-loader.js'
import type { ObjectMap } from '../../objects/object-map.js'
import {
  Bookkeeping,
  committedBy,
  type Entry,
  type Outcome,
  type PreparedTransaction,
} from '../entry.js'
import { intentionsOf, preparedOf, type StoredEntry } from '../files/entry-codec.js'
import type { IntentionsList } from '../intentions-list.js'
import type { Wreck } from './wreck.js'

/**
 * Applies the entries of a damaged log, oldest first, although some between them are lost. Each
 * transaction is applied whole or not at all, and each that is left out is reported.
 */
export class Replay {
  readonly objects: ObjectMap
  readonly bookkeeping = new Bookkeeping()
  /** For each key that an in-doubt transaction has written, the id of that transaction. */
  readonly #lockHolders = new Map<Key, string>()
  readonly #wreck: Wreck

  constructor(wreck: Wreck) {
    const loader = new ObjectLoader(0, 0)
    loader.beginCheckpoint()
    this.objects = loader.finish().objects
    this.#wreck = wreck
  }

  /**
   * Returns a function that applies the entry. Whatever is malformed throws here and not there, so
   * that the caller can check all entries of a frame before it applies any.
   */
  plan(entry: StoredEntry): () => void {
    switch (entry.kind) {
      case 'commit': {
        const intentions = intentionsOf(entry)
        return () => {
          if (this.#admit(intentions)) this.#apply({ kind: 'commit', intentions })
        }
      }
      case 'prepare': {
        const prepared = preparedOf(entry)
        return () => this.#prepare(prepared)
      }
      case 'decide':
        return () => {
          if (this.#decide(entry.id, entry.outcome) || entry.outcome === 'aborted') return
          const id = quote(entry.id)
          this.#wreck.noteHole(`The transaction ${id} committed, but what it wrote is lost.`)
        }
      case 'metadata':
        return () => this.#apply(entry)
      case 'shapes':
        // The shapes were restored before the replay began.
        return () => undefined
    }
  }

  #apply(entry: Entry): void {
    const writes = committedBy(entry)
    if (writes !== undefined) this.objects.apply(writes.values())
    this.bookkeeping.apply(entry)
  }

  #prepare(prepared: PreparedTransaction): void {
    // An id is used again only after its earlier transaction has been decided.
    this.#dropForLostDecision(prepared.id)
    if (!this.#admit(prepared.intentions)) return
    this.#apply({ kind: 'prepare', prepared })
    for (const key of prepared.intentions.keys()) this.#lockHolders.set(key, prepared.id)
  }

  /** Returns false if no such transaction is in doubt. */
  #decide(id: string, outcome: Outcome): boolean {
    const prepared = this.bookkeeping.inDoubt.get(id)
    if (prepared === undefined) return false
    for (const key of prepared.intentions.keys()) this.#lockHolders.delete(key)
    this.#apply({ kind: 'decide', prepared, outcome })
    return true
  }

  /** Returns whether a transaction with these writes can be kept. */
  #admit(intentions: IntentionsList): boolean {
    // A write to a key that a prepared transaction had locked shows that it had been decided.
    if (this.#lockHolders.size > 0) {
      for (const key of intentions.keys()) this.#dropForLostDecision(this.#lockHolders.get(key))
    }
    for (const [key, version] of intentions) {
      if (this.#wreck.isReadable(version)) continue
      this.#wreck.noteHole(
        `A transaction that wrote ${describeKey(key)} is left out, since that value cannot be decoded.`,
      )
      return false
    }
    return true
  }

  #dropForLostDecision(id: string | undefined): void {
    if (id === undefined || !this.#decide(id, 'aborted')) return
    this.#wreck.noteHole(`The transaction ${quote(id)} is left out, since its outcome is lost.`)
  }
}
