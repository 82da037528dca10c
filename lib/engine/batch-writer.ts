import { MAX_LOCKED_KEYS, MAX_TRANSACTION_BYTES } from '../base/limits.js'
import { ignore, Mutex } from '../base/promises.js'
import { keyOf, makeDeletion } from '../codec/version.js'
import { PactError } from '../errors.js'
import type { CurrentObjects } from '../objects/objects.js'
import type { CommitQueue } from '../recovery/commit-queue.js'
import { IntentionsList } from '../recovery/intentions-list.js'
import type { DurableState } from '../recovery/recovery-manager.js'
import { readOnly } from '../transaction/failures.js'
import type { BatchWriter, ClearOptions } from './engine.js'

const DELETIONS_PER_COMMIT = 4096

/** Where a batch writer's commits go. */
export interface BatchTarget {
  objects(): CurrentObjects
  /** Commits a batch after every earlier one. With `mustSync` it is synced even under `'relaxed'`. */
  submit(intentions: IntentionsList, mustSync: boolean): Promise<void>
  /** Resolves once every earlier batch has been saved or has failed. Never rejects. */
  drain(): Promise<void>
}

/**
 * The target of a store that no other process writes. Its batches need no locks, which would halve
 * their speed, so they join the commit queue directly.
 */
export function unlockedTarget(durable: DurableState, queue: CommitQueue): BatchTarget {
  return {
    objects: () => durable.objects,
    submit(intentions, mustSync) {
      const refusal = queue.refusalOf(intentions)
      if (refusal !== undefined) return Promise.reject(refusal)
      const commit = { kind: 'commit', intentions } as const
      return mustSync ? queue.submitSynced(commit) : queue.submit(commit)
    },
    drain: () => queue.drain().catch(ignore),
  }
}

/**
 * The engine's fast path for writes that read nothing, as Level's are. They take effect in the order
 * of the calls. The limits, the memory guard and the handling of failures are a transaction's.
 */
export class OrderedBatchWriter implements BatchWriter {
  /** `undefined` if the store is read-only. */
  readonly #target: BatchTarget | undefined
  /** A `clear` makes several commits. Later calls wait here, so that they cannot overtake it. */
  readonly #mutex = new Mutex()
  /** How many calls hold or await the mutex. While none does, a write skips the mutex. */
  #callsInLine = 0

  constructor(target: BatchTarget | undefined) {
    this.#target = target
  }

  write(intentions: IntentionsList, mustSync: boolean): Promise<void> {
    const target = this.#target
    if (target === undefined) return Promise.reject(readOnly())
    checkBatchSize(intentions)
    if (this.#callsInLine === 0) return target.submit(intentions, mustSync)
    // The mutex is released once the write is queued, so that later writes can share its sync.
    const queued = this.#inOrder(() => ({ saved: target.submit(intentions, mustSync) }))
    return queued.then(({ saved }) => saved)
  }

  clear(options: ClearOptions): Promise<void> {
    const target = this.#target
    if (target === undefined) return Promise.reject(readOnly())
    return this.#inOrder(() => this.#clear(target, options))
  }

  /** Resolves once every earlier call has been saved or has failed. Never rejects. */
  drain(): Promise<void> {
    return this.#inOrder(() => this.#target?.drain())
  }

  /** Resolves once every earlier call has handed its last batch to the target. */
  whenSubmitted(): Promise<void> {
    return this.#inOrder(ignore)
  }

  #inOrder<T>(call: () => T | Promise<T>): Promise<T> {
    this.#callsInLine++
    return this.#mutex.runExclusive(call).finally(() => this.#callsInLine--)
  }

  async #clear(target: BatchTarget, options: ClearOptions): Promise<void> {
    const { range, reverse, limit, snapshot, mustSync } = options
    await target.drain()
    const current = target.objects().snapshot()
    try {
      const cursor = (snapshot ?? current).cursor(range, reverse)
      let deletions = new IntentionsList()
      for (let count = 1; count <= limit; count++) {
        const version = cursor.next()
        if (version === undefined) break
        const key = keyOf(version.bytes, version.at)
        deletions.write(key, makeDeletion(key))
        if (deletions.size < DELETIONS_PER_COMMIT) continue
        await target.submit(deletions, mustSync)
        deletions = new IntentionsList()
      }
      if (deletions.size > 0) await target.submit(deletions, mustSync)
    } finally {
      current.release?.()
    }
  }
}

function checkBatchSize({ bytes, size }: IntentionsList): void {
  if (bytes <= MAX_TRANSACTION_BYTES && size <= MAX_LOCKED_KEYS) return
  const message = `The batch passes the limit of 1 GiB or ${MAX_LOCKED_KEYS} keys. Split it.`
  throw new PactError('PACT_LIMIT', message)
}
