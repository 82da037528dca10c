import { AbstractChainedBatch } from 'abstract-level'
import { IntentionsList, makeDeletion, type BatchWriter } from '../../engine/index.js'
import { storedKey, storedVersion, type Data } from './formats.js'
import { throwAsLevel } from './level-errors.js'

export interface WriteOptions {
  sync?: unknown
}

/** Writes that commit together. Each is copied as it is added, so its buffers may be used again. */
export class Writes {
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

export class LevelBatch extends AbstractChainedBatch<object, unknown, unknown> {
  readonly #writer: BatchWriter
  #writes: Writes

  constructor(db: object, writer: BatchWriter) {
    super(db)
    this.#writer = writer
    this.#writes = new Writes(writer)
  }

  _put(key: Data, value: Data): void {
    this.#writes.put(key, value)
  }

  _del(key: Data): void {
    this.#writes.del(key)
  }

  _clear(): void {
    this.#writes = new Writes(this.#writer)
  }

  _write(options: WriteOptions): Promise<void> {
    return this.#writes.commit(options)
  }
}
