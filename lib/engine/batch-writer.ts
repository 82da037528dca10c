import { MAX_LOCKED_KEYS, MAX_TRANSACTION_BYTES } from '../base/limits.js'
import { ignore, Mutex } from '../base/promises.js'
import { keyOf, makeDeletion } from '../codec/version.js'
import { PactError } from '../errors.js'
import type { CommitQueue } from '../recovery/commit-queue.js'
import { IntentionsList } from '../recovery/intentions-list.js'
import type { DurableState } from '../recovery/recovery-manager.js'
import { readOnly } from '../transaction/failures.js'
import type { BatchWriter, ClearOptions } from './engine.js'

const DELETIONS_PER_COMMIT = 4096

/**
 * The engine's fast path for writes that read nothing, as Level's are. Such writes need no locks,
 * which would halve their speed: they join the commit queue directly, and take effect in the order
 * of the calls. The limits, the memory guard and the handling of failures are a transaction's.
 */
export class LocalBatchWriter implements BatchWriter {
  readonly #durable: DurableState
  /** `undefined` if the store is read-only. */
  readonly #queue: CommitQueue | undefined
  /** A `clear` makes several commits. Later calls wait here, so that they cannot overtake it. */
  readonly #mutex = new Mutex()
  /** How many calls hold or await the mutex. While none does, a write skips the mutex. */
  #callsInLine = 0

  constructor(durable: DurableState, queue: CommitQueue | undefined) {
    this.#durable = durable
    this.#queue = queue
  }

  write(intentions: IntentionsList, mustSync: boolean): Promise<void> {
    const queue = this.#queue
    if (queue === undefined) return Promise.reject(readOnly())
    checkBatchSize(intentions)
    if (this.#callsInLine === 0) return submit(queue, intentions, mustSync)
    // The mutex is released once the write is queued, so that later writes can share its sync.
    const queued = this.#inOrder(() => ({ saved: submit(queue, intentions, mustSync) }))
    return queued.then(({ saved }) => saved)
  }

  clear(options: ClearOptions): Promise<void> {
    const queue = this.#queue
    if (queue === undefined) return Promise.reject(readOnly())
    return this.#inOrder(() => this.#clear(queue, options))
  }

  /** Resolves once every earlier call has been saved or has failed. Never rejects. */
  drain(): Promise<void> {
    return this.#inOrder(() => this.#queue?.drain().catch(ignore))
  }

  #inOrder<T>(call: () => T | Promise<T>): Promise<T> {
    this.#callsInLine++
    return this.#mutex.runExclusive(call).finally(() => this.#callsInLine--)
  }

  async #clear(queue: CommitQueue, options: ClearOptions): Promise<void> {
    const { range, reverse, limit, snapshot, mustSync } = options
    await queue.drain().catch(ignore)
    const current = this.#durable.objects.snapshot()
    try {
      const cursor = (snapshot ?? current).cursor(range, reverse)
      let deletions = new IntentionsList()
      for (let count = 1; count <= limit; count++) {
        const version = cursor.next()
        if (version === undefined) break
        const key = keyOf(version.bytes, version.at)
        deletions.write(key, makeDeletion(key))
        if (deletions.size < DELETIONS_PER_COMMIT) continue
        await submit(queue, deletions, mustSync)
        deletions = new IntentionsList()
      }
      if (deletions.size > 0) await submit(queue, deletions, mustSync)
    } finally {
      current.release?.()
    }
  }
}

function submit(queue: CommitQueue, intentions: IntentionsList, mustSync: boolean): Promise<void> {
  const refusal = queue.refusalOf(intentions)
  if (refusal !== undefined) return Promise.reject(refusal)
  const commit = { kind: 'commit', intentions } as const
  return mustSync ? queue.submitSynced(commit) : queue.submit(commit)
}

function checkBatchSize({ bytes, size }: IntentionsList): void {
  if (bytes <= MAX_TRANSACTION_BYTES && size <= MAX_LOCKED_KEYS) return
  const message = `The batch passes the limit of 1 GiB or ${MAX_LOCKED_KEYS} keys. Split it.`
  throw new PactError('PACT_LIMIT', message)
}
