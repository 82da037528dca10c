import { afterBoth, Deferred, ignore } from '../base/promises.js'
import type { Key } from '../codec/keys.js'
import type { Version } from '../codec/version.js'
import type { Access, Isolation, Wait } from '../concurrency/concurrency-control.js'
import { addAwaitingCallers } from './callers-stack.js'
import type { TransactionContext } from './context.js'
import { finished, leftRunning, withLabel } from './failures.js'
import type { TentativeVersions } from './tentative-versions.js'

/** Reading the clock for each operation would cost more than it is worth. */
const OPERATIONS_PER_PACE = 256

/** Enough for a loop of operations, a call or two deep, to come round to its next. */
const GRACE_MICROTASKS = 4
/** The grace starts anew after a read, this many times. */
const GRACE_ROUNDS = 16
const RESOLVED = Promise.resolve()

/**
 * A participant's branch is handed over, and its grace then lasts until its coordinator ends it.
 */
export type EndCause = 'work returned' | 'caller asked' | 'handed over'

/**
 * The half of a transaction that performs its operations: in the order of their calls, awaited or
 * not, and never for so long that the event loop starves. `Transaction` adds how it ends.
 */
export abstract class OrderedOperations {
  abstract readonly engine: TransactionContext
  abstract readonly versions: TentativeVersions
  abstract readonly isolation: Isolation
  abstract readonly state: 'active' | 'committed' | 'prepared' | 'aborted'
  abstract readonly preparedAs: string | undefined
  abstract readonly hasWrites: boolean
  abstract readonly label: string | undefined
  /** Set once its work has ended, or its caller has ended it. Its handle is then of no more use. */
  isEnding = false
  /** Of a root: the turn for which the family is making way, if it is. */
  pause: Promise<void> | undefined

  readonly #root: OrderedOperations
  /** Resolves after the last operation that had to wait. Later ones keep their order behind it. */
  #backlog: Promise<void> | undefined
  /** Of a root: the whole family's. */
  #operations = 0
  #isInGrace = false

  constructor(parent: OrderedOperations | undefined) {
    this.#root = parent === undefined ? this : parent.#root
  }

  abstract checkActive(): void
  abstract fail(reason: unknown): void

  /** Resolves once the operations that are under way have ended, here or elsewhere. */
  get backlog(): Promise<void> | undefined {
    return afterBoth(this.#backlog, this.outstanding)
  }

  /** Resolves once no operation is under way outside this store. It never rejects. */
  protected get outstanding(): Promise<void> | undefined {
    return undefined
  }

  protected get hasOperated(): boolean {
    return this.#operations > 0 || this.#backlog !== undefined
  }

  finishedError(): Error {
    return withLabel(finished(this.preparedAs), this.label)
  }

  checkUsable(purpose: 'read' | 'write'): void {
    if (!this.isEnding) return this.checkActive()
    if (this.#isInGrace && this.state === 'active') {
      if (purpose === 'read') return
      // It must not commit half of what was meant.
      this.fail(leftRunning())
    }
    throw this.finishedError()
  }

  /**
   * Runs `act` in the same tick in which `admit` lets it, and after every earlier operation. It may
   * throw at once.
   */
  perform<T>(admit: () => Wait, act: () => T): Promise<T> {
    const wait = this.#backlog ?? admit()
    return wait === undefined ? this.#paced(act()) : this.#queue(wait, admit, act)
  }

  /** As `perform` would, like `write`, but with no closures unless it must wait. */
  read<T>(key: Key, access: Access, use: (version: Version | undefined) => T): Promise<T> {
    const wait = this.#backlog ?? this.isolation.access(key, access)
    if (wait !== undefined) return this.#queueRead(wait, key, access, use)
    return this.#paced(use(this.versions.read(key)))
  }

  write(key: Key, version: Version): Promise<void> {
    const wait = this.#backlog ?? this.isolation.access(key, 'write')
    if (wait !== undefined) return this.#queueWrite(wait, key, version)
    this.versions.write(key, version)
    return this.#paced(undefined)
  }

  /** Returns what must be awaited before a commit: operations that were not awaited. */
  protected finishOperations(cause: EndCause): Promise<void> | undefined {
    this.#isInGrace = cause === 'handed over'
    if (this.#isInGrace) return this.backlog
    const isIdle = !this.hasWrites && this.backlog === undefined
    // A function that has only read so far may be about to write.
    if (isIdle && (cause !== 'work returned' || !this.#root.hasOperated)) return undefined
    this.#isInGrace = cause === 'work returned'
    return this.#windDown()
  }

  #queueRead<T>(
    wait: Promise<void>,
    key: Key,
    access: Access,
    use: (version: Version | undefined) => T,
  ): Promise<T> {
    return this.#queue(
      wait,
      () => this.isolation.access(key, access),
      () => use(this.versions.read(key)),
    )
  }

  #queueWrite(wait: Promise<void>, key: Key, version: Version): Promise<void> {
    return this.#queue(
      wait,
      () => this.isolation.access(key, 'write'),
      () => this.versions.write(key, version),
      // A write that fails takes the transaction with it, since nobody may be awaiting it.
      (error) => this.fail(error),
    )
  }

  /** The caller must be the result's only listener, or a timeout could not show its stack. */
  #queue<T>(
    first: Promise<void>,
    admit: () => Wait,
    act: () => T,
    onError: (error: unknown) => void = ignore,
  ): Promise<T> {
    const ended = new Deferred()
    const backlog = (this.#backlog = ended.promise.then(() => {
      if (this.#backlog === backlog) this.#backlog = undefined
    }))
    const performWhenAdmitted = async (): Promise<T> => {
      try {
        for (let wait: Wait = first; wait !== undefined; wait = admit()) {
          await wait
          this.checkActive()
          // Nothing would release a lock that was taken now.
          if (this.state !== 'active') throw this.finishedError()
        }
        return act()
      } catch (error) {
        addAwaitingCallers(error)
        onError(error)
        result.catch(ignore)
        throw error
      } finally {
        ended.resolve()
      }
    }
    const result = performWhenAdmitted()
    return result
  }

  /**
   * A function that the work forgot to await may be halfway. If so, its next write gives it away.
   */
  async #windDown(): Promise<void> {
    const root = this.#root
    for (let round = 0, seen = -1; this.#isInGrace && seen !== root.#operations; round++) {
      seen = root.#operations
      if (root.pause !== undefined) await root.pause
      if (this.backlog !== undefined) {
        await this.backlog
        seen = -1
      }
      for (let i = 0; i < GRACE_MICROTASKS; i++) await RESOLVED
      // An operation elsewhere is not counted, but what follows it may be a write too.
      if (this.backlog !== undefined) seen = -1
      if (round === GRACE_ROUNDS) break
    }
    this.#isInGrace = false
    while (this.backlog !== undefined) await this.backlog
  }

  /** Now and then a long transaction gets its result only in the event loop's next turn. */
  #paced<T>(result: T): Promise<T> {
    const root = this.#root
    const isDue = ++root.#operations % OPERATIONS_PER_PACE === 0
    const pause = isDue ? this.engine.pacer.pause() : undefined
    if (pause !== undefined) return root.#resumeAfter(pause, result)
    return result === undefined ? (RESOLVED as Promise<T>) : Promise.resolve(result)
  }

  #resumeAfter<T>(pause: Promise<void>, result: T): Promise<T> {
    this.pause = pause
    return pause.then(() => {
      this.pause = undefined
      return result
    })
  }
}
