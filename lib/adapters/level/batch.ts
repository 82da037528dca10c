import { AbstractChainedBatch } from 'abstract-level'
import { IntentionsList, makeDeletion } from '../../engine/index.js'
import type { BareStore } from '../../store/bare-store.js'
import { storedKey, storedVersion, type Data } from './formats.js'
import { throwAsLevel } from './level-errors.js'

export interface WriteOptions {
  sync?: unknown
}

/** Writes that commit together. Each is copied as it is added, so its buffers may be used again. */
export class Writes {
  readonly #store: BareStore
  readonly #intentions = new IntentionsList()

  constructor(store: BareStore) {
    this.#store = store
  }

  put(key: Data, value: Data): this {
    const stored = storedKey(key)
    this.#intentions.write(stored, storedVersion(stored, value))
    return this
  }

  del(key: Data): this {
    const stored = storedKey(key)
    this.#intentions.write(stored, makeDeletion(stored))
    return this
  }

  commit({ sync }: WriteOptions): Promise<void> {
    return this.#store.write(this.#intentions, Boolean(sync)).catch(throwAsLevel)
  }
}

export class LevelBatch extends AbstractChainedBatch<object, unknown, unknown> {
  readonly #store: BareStore
  #writes: Writes

  constructor(db: object, store: BareStore) {
    super(db)
    this.#store = store
    this.#writes = new Writes(store)
  }

  _put(key: Data, value: Data): void {
    this.#writes.put(key, value)
  }

  _del(key: Data): void {
    this.#writes.del(key)
  }

  _clear(): void {
    this.#writes = new Writes(this.#store)
  }

  _write(options: WriteOptions): Promise<void> {
    return this.#writes.commit(options)
  }
}
