import { handled, rejected, type Settler } from '../base/promises.js'
import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import type { ValueCodec } from '../codec/value-codec.js'
import type { Version } from '../codec/version.js'
import type { Access, Wait } from '../concurrency/concurrency-control.js'
import type { Cursor } from '../objects/objects.js'
import { IntentionsList } from '../recovery/intentions-list.js'
import { overtookUpdate, readOnly, withLabel } from './failures.js'
import type { LocalTransaction } from './local-transaction.js'
import { failWrite } from './missing-await.js'
import { RangeScan } from './range-scan.js'
import { unlessDeleted } from './tentative-versions.js'
import type { Transaction } from './transaction.js'

// A step is one operation of a transaction that reads and writes many keys, of either space. It is
// how a record and its index entries change together without the cost of a subtransaction.
//
// Its body is a synchronous function. An access that must wait throws out of the body, and after the
// wait the body is run again from the top. Writes are held back until the body returns, and only
// then ask for access.
//
// - A step keeps its place among the transaction's other operations, and a commit waits for it.
// - The run that returns has been granted all of its accesses in one tick, in which its writes take
//   effect too. So no subtransaction can come between them.
// - A body that throws has changed nothing. It must not catch what an access throws.
// - A long body may `flush` its writes as it goes. If it throws after that, the transaction aborts.

/** The key under which a handle gives its transaction. Every copy of the module has the same one. */
export const TRANSACTION = Symbol.for('pactdb.transaction.1')

/** True for a user's handle on a transaction of any store. */
export function isTransaction(value: unknown): boolean {
  return typeof value === 'object' && value !== null && TRANSACTION in value
}

/** The code of a step. It may be run many times, and must have no effect that cannot be repeated. */
export type StepBody<T> = (step: Step) => T

/** Is thrown out of a body that must wait. It is made once, since a stack trace is slow to take. */
const MUST_WAIT = new Error('A step must wait, and its body must not catch this')

/** The pacer is asked once in this many calls, since reading the clock for each is slow. */
const CALLS_PER_PACE = 256

/** A step that has had to wait asks another process for this many locks at a time. */
const LOCKS_PER_REQUEST = 256

type Keyed = Readonly<{ key: Key }>

const NOTHING: readonly Keyed[] = []
const RESOLVED = Promise.resolve()

/** What a body reads and writes through. Its cursors do not show the step's own writes. */
export class Step {
  /**
   * True if no subtask was running when the step was called. Those that start later queue behind
   * it, so no other part of the transaction can come between two of its runs.
   */
  readonly isAlone: boolean
  readonly #tx: Transaction
  /** The writes of the body's current run. */
  #writes: IntentionsList | undefined
  /** True once a write has taken effect, so that a failure can no longer leave all as it was. */
  #hasWritten = false
  /** The arguments of the last `lock`, and how many of its keys have been granted. */
  #toLock = NOTHING
  #access: Access = 'write'
  #locked = 0
  #wait: Wait
  #paces = 0

  constructor(tx: Transaction) {
    this.#tx = tx
    this.isAlone = !tx.hasRunningSubtasks
  }

  /** Encodes and decodes the transaction's versions. */
  get codec(): ValueCodec {
    return this.#tx.objects.codec
  }

  /** The wall-clock time of the top-level attempt, which is the same for all of its steps. */
  get date(): number {
    return this.#tx.date
  }

  get(key: Key): Version | undefined {
    return this.#read(key, 'read')
  }

  getForUpdate(key: Key): Version | undefined {
    return this.#read(key, 'update')
  }

  /**
   * Walks a range, and locks the part that it has passed. A cursor outlives a wait and its step, so
   * a body that keeps one goes on where it was. Call `next` only within a body of this step.
   */
  cursor(range: KeyRange, reverse: boolean): Cursor {
    const scan = new RangeScan(this.#tx, this.#tx.objects, range, reverse, undefined)
    return {
      next: () => {
        this.waitFor(scan.advance())
        return scan.found?.[1]
      },
    }
  }

  /** Writes a version or a deletion once the body has returned. */
  write(key: Key, version: Version): void {
    ;(this.#writes ??= new IntentionsList()).write(key, version)
  }

  /** Takes access to many keys. However often that must wait, it costs one more run of the body. */
  lock(items: readonly Keyed[], access: Access): void {
    this.#toLock = items
    this.#access = access
    this.#locked = 0
    this.waitFor(this.#lockRest())
  }

  /**
   * Lets the writes so far take effect. Only a body that goes on where it was may call this, and
   * only if the step `isAlone`, since a subtransaction would see a part of its writes.
   */
  flush(): void {
    if (this.#writes === undefined) return
    const versions = this.#writes.values()
    this.lock(versions, 'write')
    this.#hasWritten = true
    for (const version of versions) this.#tx.versions.write(version.key, version)
    this.#writes = undefined
  }

  /** Ends this run of the body if there is a wait. The promise must never reject. */
  waitFor(wait: Wait): void {
    if (wait !== undefined) this.suspend(wait)
  }

  /** Like `waitFor`, for a caller that is sure to wait. */
  suspend(wait: Promise<void>): never {
    this.#wait = wait
    throw MUST_WAIT
  }

  /** Lets the event loop turn now and then. Only a body that goes on where it was may call this. */
  pace(): void {
    if (++this.#paces % CALLS_PER_PACE === 0) this.waitFor(this.#tx.context.pacer.pause())
  }

  /**
   * Returns a check that aborts the transaction, and throws, if it has written the key since this
   * call. An update whose new value rests on the old one calls it before it writes.
   */
  guard(key: Key): () => void {
    const tx = this.#tx
    const wasOverwritten = tx.objects.watch(key)
    return () => {
      if (wasOverwritten()) tx.fail(overtookUpdate(key))
      tx.checkActive()
    }
  }

  /** Runs the body once. Returns its wait, or else applies its writes and gives its result to `use`. */
  run<T>(body: StepBody<T>, use: (result: T) => void): Wait {
    let result: T
    try {
      const earlierWait = this.#resumeLock()
      if (earlierWait !== undefined) return earlierWait
      result = body(this)
      this.flush()
    } catch (error) {
      if (error === MUST_WAIT) return this.#wait
      if (this.#hasWritten) this.#tx.fail(error)
      throw error
    } finally {
      this.#writes = undefined
    }
    use(result)
    return undefined
  }

  /** Goes on with a `lock` that had to wait. */
  #resumeLock(): Wait {
    if (this.#locked === this.#toLock.length) return undefined
    const next = this.#toLock.slice(this.#locked, this.#locked + LOCKS_PER_REQUEST)
    const keys = next.map(({ key }) => key)
    return this.#tx.isolation.askAhead?.(keys, this.#access) ?? this.#lockRest()
  }

  #lockRest(): Wait {
    for (; this.#locked < this.#toLock.length; this.#locked++) {
      const wait = this.#tx.isolation.access(this.#toLock[this.#locked].key, this.#access)
      if (wait !== undefined) return wait
    }
    return undefined
  }

  #read(key: Key, access: Access): Version | undefined {
    const own = this.#writes?.get(key)
    if (own !== undefined) return unlessDeleted(own)
    this.waitFor(this.#tx.isolation.access(key, access))
    return this.#tx.versions.read(key)
  }
}

/** Runs steps in one transaction or subtransaction. No method throws. */
export class Steps {
  readonly #tx: Transaction

  private constructor(tx: Transaction) {
    this.#tx = tx
  }

  /** The steps of the transaction behind a user's handle, or `undefined` for anything else. */
  static of(handle: unknown): Steps | undefined {
    const tx = (handle as { [TRANSACTION]?: Transaction } | null | undefined)?.[TRANSACTION]
    return tx && new Steps(tx)
  }

  get local(): LocalTransaction {
    return this.#tx
  }

  get codec(): ValueCodec {
    return this.#tx.objects.codec
  }

  /** Makes a step to pass to several calls of `read`, whose bodies then may share a cursor. */
  newStep(): Step {
    return new Step(this.#tx)
  }

  /** Runs a body that writes nothing. Its failure leaves the transaction as it was. */
  read<T>(body: StepBody<T>, step = this.newStep()): Promise<T> {
    try {
      this.#tx.checkUsable('read')
      let result: T
      const keep = (value: T): void => void (result = value)
      return this.#tx.objects.perform(
        () => step.run(body, keep),
        () => result,
      )
    } catch (error) {
      return handled(rejected(error))
    }
  }

  /**
   * Runs the body that `plan` returns. `plan` is called once, at once, to check and copy a user's
   * arguments. A failure of either behaves as a subtransaction's: if somebody looks at it the
   * transaction goes on, and otherwise it cannot commit.
   */
  write<T>(plan: () => StepBody<T>): Promise<T> {
    const { objects, subtasks } = this.#tx
    try {
      const body = this.#plan(plan)
      const step = this.newStep()
      let result: T | undefined
      const keep = (value: T): void => void (result = value)
      const wait = objects.backlog ?? step.run(body, keep)
      if (wait === undefined) return objects.paced(result as T)
      const outcome = subtasks.newOutcome<T>()
      this.#queue(wait, step, body, outcome.resolve, outcome.reject)
      return outcome.promise
    } catch (error) {
      return this.#refuse(error)
    }
  }

  /**
   * Like `write`, for a body that calls a user's function. The operations which that starts queue
   * behind this step. If the function is async, the body returns a second body as `Later`. The wait
   * for that holds up no operation, since it may be awaiting them, but forbids a commit.
   */
  update<T>(plan: () => StepBody<T | Later<T>>): Promise<T> {
    const tx = this.#tx
    try {
      const body = this.#plan(plan)
      const outcome = tx.subtasks.newOutcome<T>()
      const finish = (result: T | Later<T>): void => {
        if (result instanceof Later) void this.#finishLater(result, outcome)
        else outcome.resolve(result)
      }
      this.#queue(tx.objects.backlog ?? RESOLVED, this.newStep(), body, finish, outcome.reject)
      return outcome.promise
    } catch (error) {
      return this.#refuse(error)
    }
  }

  /** Warns if the work has read this key outside its transaction. Call it before the key is used. */
  noteOverwrite(key: Key): void {
    this.#tx.context.unlockedReads.onWrite(this.#tx, key)
  }

  /** Calls `listener` once the top-level commit is queued, unless another process owns the store. */
  onQueued(listener: () => void): void {
    this.#tx.onQueued = listener
  }

  #plan<T>(plan: () => StepBody<T>): StepBody<T> {
    const tx = this.#tx
    tx.checkUsable('write')
    if (tx.context.isReadOnly) throw readOnly()
    const body = plan()
    // A schema or a getter may have aborted the transaction, and nothing would release a later lock.
    tx.checkActive()
    return body
  }

  #refuse<T>(error: unknown): Promise<T> {
    const tx = this.#tx
    if (tx.isEnding) return failWrite(tx, error)
    const outcome = tx.subtasks.newOutcome<T>()
    outcome.reject(withLabel(error, tx.label))
    return outcome.promise
  }

  /** The outcome is settled before the backlog ends, so that no commit can miss a failure. */
  #queue<T>(
    first: Promise<void>,
    step: Step,
    body: StepBody<T>,
    onResult: (result: T) => void,
    onError: (error: unknown) => void,
  ): void {
    const tx = this.#tx
    void tx.objects.queue(
      first,
      () => step.run(body, onResult),
      () => undefined,
      (error) => onError(withLabel(error, tx.label)),
    )
  }

  async #finishLater<T>({ body }: Later<T>, outcome: Settler<T>): Promise<void> {
    const tx = this.#tx
    const endSubtask = tx.beginSubtask()
    // The subtask ends in the tick in which the outcome is settled, so no commit falls between them.
    const resolve = (result: T): void => {
      endSubtask()
      outcome.resolve(result)
    }
    const reject = (error: unknown): void => {
      endSubtask()
      outcome.reject(error)
    }
    try {
      const rest = await body
      this.#queue(tx.objects.backlog ?? RESOLVED, this.newStep(), rest, resolve, reject)
    } catch (error) {
      reject(error)
    }
  }
}

/** The rest of an update, which can be run only once a user's async function has returned. */
export class Later<T> {
  readonly body: PromiseLike<StepBody<T>>

  constructor(body: PromiseLike<StepBody<T>>) {
    this.body = body
  }
}
