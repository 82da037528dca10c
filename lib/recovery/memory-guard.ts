import { MiB } from '../base/limits.js'
import { isDeletion, versionSize, type Version } from '../codec/version.js'
import type { Key } from '../codec/keys.js'
import { PactError, quote } from '../errors.js'
import type { Entry } from './entry.js'
import type { IntentionsList } from './intentions-list.js'
import type { DurableState, RecoveryContext } from './recovery-manager.js'
import { isToken, liveBytesOf } from './saved-tokens.js'

/**
 * Enforces `memoryLimit` on a `'log'` store, or else warns when memory runs low. The commit queue
 * calls each of these methods that a guard has.
 */
export interface MemoryGuard {
  /** Returns the error with which to refuse a commit or a prepare, if its writes do not fit. */
  refusalOf?(writes: IntentionsList, newest: NewestVersion): PactError | undefined
  /** Called just before an entry joins the queue. */
  onSubmit?(entry: Entry, newest: NewestVersion): void
  /** Called when a batch has been saved and applied. */
  onSaved?(): void
  /** Called when the whole queue has failed, and is empty. */
  onFailure?(): void
}

/** Finds a key's newest committed version, queued or durable. It may be a deletion. */
export type NewestVersion = (key: Key, hash: number) => Version | undefined

/** Returns the guard for a store. `'shadow'` keeps its objects on disk, and so needs none. */
export function guardMemory(
  context: RecoveryContext,
  state: DurableState,
  memoryLimit: number | undefined,
): MemoryGuard | undefined {
  if (state.method !== 'log') return undefined
  if (memoryLimit !== undefined) return new MemoryLimit(state, memoryLimit)
  const warning = new MemoryWarning(context, state)
  warning.onSaved()
  return warning
}

/**
 * Enforces `memoryLimit`. A prepared transaction must be able to commit whatever happens, so its
 * growth is reserved from its vote until its decision.
 */
class MemoryLimit implements MemoryGuard {
  readonly #state: DurableState
  readonly #limit: number
  /** The size of the objects once the queue has been saved, plus all that is reserved. */
  #bytes = 0
  /** The bytes reserved for each prepared transaction, by its id. */
  readonly #reserved = new Map<string, number>()

  constructor(state: DurableState, limit: number) {
    this.#state = state
    this.#limit = limit
    this.#recount()
  }

  refusalOf(writes: IntentionsList, newest: NewestVersion): PactError | undefined {
    const growth = growthOf(writes, newest)
    if (growth <= 0 || this.#bytes + growth <= this.#limit) return undefined
    return new PactError(
      'PACT_LIMIT',
      `The commit would take the objects from ${this.#bytes} to ${this.#bytes + growth} bytes, past ` +
        `the memoryLimit of ${this.#limit}. Nothing was written. Delete some, raise the limit, or ` +
        "move to recovery: 'shadow' with pactdb convert.",
    )
  }

  onSubmit(entry: Entry, newest: NewestVersion): void {
    if (entry.kind === 'commit') {
      this.#bytes += growthOf(entry.intentions, newest)
    } else if (entry.kind === 'prepare') {
      this.#reserve(entry.prepared.id, growthOf(entry.prepared.intentions, newest))
    } else if (entry.kind === 'decide') {
      const { id, intentions } = entry.prepared
      this.#bytes -= this.#reserved.get(id) ?? 0
      this.#reserved.delete(id)
      if (entry.outcome === 'committed') this.#bytes += growthOf(intentions, newest)
    }
  }

  onFailure(): void {
    this.#recount()
  }

  /** Counts from the durable state alone, which is right while the queue is empty. */
  #recount(): void {
    const { objects, inDoubt } = this.#state
    this.#bytes = liveBytesOf(objects)
    this.#reserved.clear()
    for (const { id, intentions } of inDoubt.values()) {
      const growth = growthOf(intentions, (key, hash) => objects.get(key, hash))
      this.#reserve(id, growth)
    }
  }

  #reserve(id: string, growth: number): void {
    this.#reserved.set(id, Math.max(growth, 0))
    this.#bytes += Math.max(growth, 0)
  }
}

function growthOf(writes: IntentionsList, newest: NewestVersion): number {
  let growth = 0
  for (const version of writes.values()) {
    if (isToken(version)) continue
    growth += liveSize(version) - liveSize(newest(version.key, version.hash))
  }
  return growth
}

function liveSize(version: Version | undefined): number {
  if (version === undefined || isDeletion(version.bytes, version.at)) return 0
  return versionSize(version.bytes, version.at)
}

/** The process's memory is checked each time that the objects have grown by this much. */
const GROWTH_PER_CHECK = 4 * MiB
/** About what the indexes take for each object. */
const INDEX_BYTES = 30
/** The rest of the memory is needed for checkpoints, and for garbage that awaits collection. */
const SHARE_TO_WARN_AT = 0.75

/** Warns once, when a growing store finds its process near the end of its memory. */
class MemoryWarning implements MemoryGuard {
  readonly #context: RecoveryContext
  readonly #state: DurableState
  /** The size of the objects at which memory is next checked. It is infinite after the warning. */
  #nextCheck = GROWTH_PER_CHECK

  constructor(context: RecoveryContext, state: DurableState) {
    this.#context = context
    this.#state = state
  }

  onSaved(): void {
    const { objects } = this.#state
    const bytes = objects.bytes + INDEX_BYTES * (objects.size + objects.secondSpaceSize)
    if (bytes < this.#nextCheck) return
    this.#nextCheck = bytes + GROWTH_PER_CHECK
    const use = this.#context.memoryUse?.()
    if (use === undefined || use.used < SHARE_TO_WARN_AT * use.limit) return
    this.#nextCheck = Infinity
    const inMiB = (size: number): string => `${Math.round(size / MiB)} MiB`
    const problem =
      `The process uses ${inMiB(use.used)} of the ${inMiB(use.limit)} that it may, and the objects ` +
      `of ${quote(this.#context.directory)} take ${inMiB(bytes)}. If memory runs out, the process dies.`
    const message = `${problem} Set memoryLimit to have commits refused first, or move to recovery: 'shadow' with pactdb convert.`
    this.#context.warn('PACT_MEMORY_LOW', message, undefined, { problem, remedy: 'use-shadow' })
  }
}
