import { AbstractChainedBatch } from 'abstract-level'
import { IntentionsList, makeDeletion, type BatchWriter } from '../../engine/index.js'
import { storedKey, storedVersion, type Data } from './formats.js'
import { throwAsLevel } from './level-errors.js'

/** The options of a write. `sync` counts if it is truthy, as in Level. */
export interface WriteOptions {
  sync?: unknown
}

/**
 * Writes that commit together. Each is copied as it is added, so the caller may reuse its buffers.
 */
export class WriteBatch {
  readonly #writer: BatchWriter
  readonly #intentions = new IntentionsList()

  constructor(writer: BatchWriter) {
    this.#writer = writer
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
    return this.#writer.write(this.#intentions, Boolean(sync)).catch(throwAsLevel)
  }
}

/** What `db.batch()` returns when it is called without operations. */
export class LevelBatch extends AbstractChainedBatch<object, unknown, unknown> {
  readonly #writer: BatchWriter
  #writes: WriteBatch

  constructor(db: object, writer: BatchWriter) {
    super(db)
    this.#writer = writer
    this.#writes = new WriteBatch(writer)
  }

  _put(key: Data, value: Data): void {
    this.#writes.put(key, value)
  }

  _del(key: Data): void {
    this.#writes.del(key)
  }

  _clear(): void {
    this.#writes = new WriteBatch(this.#writer)
  }

  _write(options: WriteOptions): Promise<void> {
    return this.#writes.commit(options)
  }
}
