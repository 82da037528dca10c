import type { OpenOptions } from '../api/options.js'
import { MAX_LOCKED_KEYS, MAX_TRANSACTION_BYTES } from '../base/limits.js'
import { ignore, Mutex } from '../base/promises.js'
import type { Warn } from '../base/warnings.js'
import {
  CommitQueue,
  guardMemory,
  IntentionsList,
  keyOf,
  makeDeletion,
  openForReading,
  openForWriting,
  readOnly,
  ValueCodec,
  type CurrentObjects,
  type DurableState,
  type Environment,
  type KeyRange,
  type Objects,
  type RecoveryManager,
} from '../engine/index.js'
import { messageOf, PactError, quote } from '../errors.js'
import { mirrorOf } from './locations.js'
import { contextFor } from './context.js'

const DELETIONS_PER_COMMIT = 4096

export interface Clearing {
  readonly range: KeyRange
  readonly reverse: boolean
  readonly limit: number
  /** Where to find the keys, if not among the objects as the earlier writes leave them. */
  readonly among: Objects | undefined
  readonly mustSync: boolean
}

interface Writer {
  readonly recovery: RecoveryManager
  readonly queue: CommitQueue
}

/**
 * A store without its transactions, for Level, whose writes read nothing and so need no locks. They
 * take effect in the order of the calls.
 */
export class BareStore {
  readonly codec: ValueCodec
  readonly #durable: DurableState
  /** A read-only store has none. */
  readonly #writer: Writer | undefined
  readonly #warn: Warn
  /** While a `clear` is under way, it and the calls after it take turns. */
  readonly #turns = new Mutex()
  #inLine = 0

  private constructor(codec: ValueCodec, warn: Warn, durable: DurableState, writer?: Writer) {
    this.codec = codec
    this.#warn = warn
    this.#durable = durable
    this.#writer = writer
  }

  static async open(environment: Environment, location: string, options: OpenOptions) {
    const codec = new ValueCodec()
    const context = contextFor(environment, location, codec.shapes, options)
    const wanted = { method: options.recovery, mirror: await mirrorOf(context, options) }
    if (options.readOnly) {
      return new BareStore(codec, context.warn, await openForReading(context, wanted))
    }
    const recovery = await openForWriting(context, {
      ...wanted,
      mayCreate: options.create !== false,
      wait: options.wait,
    })
    // They hold locks, which nothing here would heed.
    if (recovery.inDoubt.size > 0) {
      await recovery.close().catch(ignore)
      const message =
        `${quote(context.directory)} has prepared transactions that await a decision. Let their ` +
        'coordinator decide them first, or see pactdb in-doubt and pactdb resolve.'
      throw new PactError('PACT_CONFLICT', message)
    }
    const isStrict = options.durability === 'strict'
    const listener = { onShown: ignore, onFailure: ignore }
    const memory = guardMemory(context, recovery, options.memoryLimit)
    const queue = new CommitQueue(recovery, environment.clock, isStrict, listener, memory)
    return new BareStore(codec, context.warn, recovery, { recovery, queue })
  }

  get objects(): CurrentObjects {
    return this.#durable.objects
  }

  /** All or nothing. */
  write(intentions: IntentionsList, mustSync: boolean): Promise<void> {
    const queue = this.#writer?.queue
    if (queue === undefined) return Promise.reject(readOnly())
    checkBatchSize(intentions)
    if (this.#inLine === 0) return submit(queue, intentions, mustSync)
    // Its turn ends once it is queued, so that those behind it share its batch.
    const queued = this.#inTurn(() => ({ saved: submit(queue, intentions, mustSync) }))
    return queued.then(({ saved }) => saved)
  }

  /** In several commits, so that it can be of any size. */
  clear(clearing: Clearing): Promise<void> {
    const queue = this.#writer?.queue
    if (queue === undefined) return Promise.reject(readOnly())
    return this.#inTurn(() => this.#clear(queue, clearing))
  }

  checkpoint(): Promise<void> {
    return this.#writer?.recovery.checkpoint() ?? Promise.reject(readOnly())
  }

  /**
   * No other call may follow. Those under way are seen through. It lets go of the files even if
   * their last sync fails, and so only warns of that: Level would take a rejection for still open.
   */
  async close(): Promise<void> {
    await this.#inTurn(() => this.#writer?.queue.drain().catch(ignore))
    await this.#durable.close().catch((error: unknown) => {
      this.#warn('PACT_SYNC_FAILED', messageOf(error), error)
    })
  }

  #inTurn<T>(call: () => T | Promise<T>): Promise<T> {
    this.#inLine++
    return this.#turns.runExclusive(call).finally(() => this.#inLine--)
  }

  async #clear(
    queue: CommitQueue,
    { range, reverse, limit, among, mustSync }: Clearing,
  ): Promise<void> {
    await queue.drain().catch(ignore)
    const snapshot = this.objects.snapshot()
    try {
      const cursor = (among ?? snapshot).cursor(range, reverse)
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
      snapshot.release?.()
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
