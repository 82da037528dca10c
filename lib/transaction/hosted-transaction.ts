import { KiB } from '../base/limits.js'
import { Deferred, ignore } from '../base/promises.js'
import { successor, type KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import { makeDeletion, versionSize } from '../codec/version.js'
import type {
  Access,
  LockWait,
  RetryHints,
  ValidationPurpose,
  Wait,
} from '../concurrency/concurrency-control.js'
import { codeOf, ioError, PactError } from '../errors.js'
import { hashOfKey } from '../objects/key-hash.js'
import type { MetadataRecord } from '../recovery/entry.js'
import { IntentionsList } from '../recovery/intentions-list.js'
import { queueOf, type TransactionContext } from './context.js'
import { aborted, readLostCommit, withoutLabel } from './failures.js'
import type {
  AbortListener,
  AttemptHeader,
  ChildEnd,
  CommitRequest,
  Failure,
  Grant,
  LockRequest,
  PartRequest,
  PrepareRequest,
  SubmitRequest,
  WrittenVersion,
  WriteRequest,
} from './forwarding.js'
import type { AttemptStart, SaveCommit } from './local-transaction.js'
import type { PreparedTransactions } from './prepared-transactions.js'
import type { RecentWrites } from './recent-writes.js'
import { checkRoomToNest } from './retry-loop.js'
import { Transaction } from './transaction.js'

// The owner's side of an attempt that runs in another process. It is an ordinary transaction of the
// owner's engine, with the client's priority. So it waits, wounds, deadlocks and times out under the
// owner's scheme, as an equal of the owner's own transactions. It has a subtransaction for each of
// the client's that has asked for a lock, so that one can fail or lose a deadlock by itself.
//
// Each method runs to its end within its call unless it must wait for a lock or for the disk, so
// requests that need no wait take effect in the order of their arrival.

/** A grant carries at most this many bytes of versions. The client reads the rest from its files. */
const MAX_GRANT_BYTES = 16 * KiB
/** Up to this many writes are locked in key order, which avoids most deadlocks. */
const FEW_WRITES = 64

/** What hosted transactions need of their store. */
export interface HostingScope {
  readonly context: TransactionContext
  readonly prepared: PreparedTransactions
  readonly recentWrites: RecentWrites
  /** The number of the last visible commit. */
  position(): number
  /** True if a queued version may refer to a shape that no client can know yet. */
  hasUnsavedShapes(): boolean
}

/** The process whose transactions are hosted. */
export interface HostedClient {
  readonly id: string
  readonly process: number | undefined
  /** How many more bytes of versions its grants may carry, until it has read what it was sent. */
  grantRoom: number
  /** What aborted attempts have left for the next ones, by priority. */
  readonly hints: Map<number, RetryHints>
}

/** One request to a hosted transaction, as its sender follows it. */
export interface HostedRequest {
  /** True once the sender has withdrawn the request, so that it must not be retried. */
  readonly isCancelled: boolean
  /** The transaction or subtransaction that does the request's waiting. A cancel aborts it. */
  waiter: Waiter | undefined
  /** Called each time that the request begins to wait for a lock. */
  onWait(): void
}

/** A transaction that may be waiting for a lock. */
export interface Waiter {
  readonly isolation: { waitingFor(): LockWait | undefined }
  fail(reason: unknown): void
}

/** A subtransaction, and the means to stop it from counting as running in its parent. */
interface HostedChild {
  readonly tx: Transaction
  readonly endSubtask: () => void
}

/** No event tells that a client has given up on a transaction, so old hints are dropped in bulk. */
const MAX_HINTS = 4096

/** One forwarded attempt, at the owner. A method that rejects has aborted whatever it was for. */
export class HostedTransaction {
  readonly #scope: HostingScope
  readonly #client: HostedClient | undefined
  #tx: Transaction
  /** True until an attempt that has hints has been through its policy's `beforeRetry`. */
  #isRetryDue: boolean
  /** The subtransactions that the client has not ended, by serial. Some may have aborted. */
  #children: Map<number, HostedChild> | undefined
  /** The members of the tree that are taking locks. */
  #locking: Set<Transaction> | undefined
  #listener: AbortListener | undefined
  /** True if the attempt has saved nothing, and a commit that it read has failed. */
  #hasLostRead = false
  /** For a group of retries: how many of its members have asked to commit. */
  #parts = 0

  /** A batch of the owner's own has no client. */
  constructor(
    scope: HostingScope,
    client: HostedClient | undefined,
    header: AttemptHeader,
    isLoneWrite = false,
  ) {
    const { priority, failedAttempts } = header
    const { clock, hybridClock } = scope.context
    this.#scope = scope
    this.#client = client
    hybridClock.witness(priority)
    const hints = failedAttempts > 0 ? client?.hints.get(priority) : undefined
    if (hints !== undefined) client?.hints.delete(priority)
    this.#isRetryDue = hints !== undefined
    const hostedFor = client && { client, serial: header.serial }
    const startedAt = clock.now() - header.ageMs
    const isHosted = client !== undefined
    const start = { failedAttempts, startedAt, hints, isLoneWrite, isHosted, hostedFor }
    this.#tx = this.#begin(header, start)
  }

  get lockWaitMs(): number {
    return this.#tx.isolation.lockWaitMs
  }

  /**
   * True while a subtransaction takes locks, or without a serial the top-level transaction. It can
   * wait for only one at a time, so until then it may only abort, or let its descendants ask.
   */
  isLocking(child?: number): boolean {
    const tx = child === undefined ? this.#tx : this.#children?.get(child)?.tx
    return tx !== undefined && this.#locking?.has(tx) === true
  }

  /** Calls back in the tick in which the attempt or a subtransaction is aborted. `undefined` stops that. */
  onAbort(listener: AbortListener | undefined): void {
    this.#listener = listener
    this.#tx.onAbort = listener && (() => listener(this.failureOf(this.#tx.reason)))
  }

  /** Says what a rejection of one of these methods means for the client. */
  failureOf(thrown: unknown): Failure {
    // A part whose save has failed must not run again, even if its group has lost a conflict since.
    if (this.#parts > 0) return failureOf(thrown, codeOf(thrown) === 'PACT_CONFLICT')
    return failureOf(thrown, this.#tx.isConflict || this.#hasLostRead)
  }

  /** Aborts the attempt, unless its commit or prepare is queued. */
  fail(reason: unknown): void {
    const tx = this.#tx
    tx.fail(reason)
    const { hints } = tx.isolation
    const willRetry = tx.isConflict && tx.driver === 'function'
    if (!willRetry || hints === undefined || this.#client === undefined) return
    if (this.#client.hints.size === MAX_HINTS) this.#client.hints.clear()
    this.#client.hints.set(tx.priority, hints)
  }

  /** Takes locks, for the top-level transaction or for a subtransaction. */
  async lock(wanted: LockRequest, request: HostedRequest): Promise<Grant> {
    const root = this.#tx
    const tx = wanted.path.reduce((parent, serial) => this.#childOf(parent, serial), root)
    tx.checkActive()
    ;(this.#locking ??= new Set()).add(tx)
    request.waiter = tx
    try {
      const backoff = this.#isRetryDue && tx === root ? root.isolation.beforeRetry() : undefined
      this.#isRetryDue = false
      if (backoff !== undefined) await backoff
      const { keys, accesses, ranges, validateFor } = wanted
      const locking = this.#acquire(tx, request, keys, accesses, ranges)
      if (locking !== undefined) await locking
      if (validateFor !== undefined) await this.#validate(validateFor, request)
      return this.#grant(tx, wanted) ?? (await this.#grantWhenSaved(tx))
    } catch (error) {
      tx.fail(error)
      throw error
    } finally {
      this.#locking.delete(tx)
    }
  }

  /** Ends a subtransaction as the client has. Throws if it is to commit while a child of it runs. */
  endChild({ child: serial, inherited }: ChildEnd): void {
    const known = this.#children?.get(serial)
    if (known === undefined) return
    const { tx: child, endSubtask } = known
    this.#children?.delete(serial)
    if (child.state === 'aborted') {
      // The client had not heard, and has let the parent rely on locks that were lost.
      if (child.isConflict && inherited !== 'none') this.#tx.giveWay(errorOf(child.reason))
    } else if (inherited === 'all') {
      void child.commit()
      endSubtask()
    } else if (inherited === 'reads') child.fail(CHILD_ENDED)
    else child.giveWay(CHILD_ENDED)
  }

  /** Locks what an attempt has read from a snapshot, checks that it is unchanged, and commits. */
  async submit(submitted: SubmitRequest, request: HostedRequest, save: SaveCommit): Promise<void> {
    try {
      // An attempt that has lost already need not queue for locks to find that out.
      this.#checkUnchanged(submitted)
      const ready = this.#getReady(submitted.writes, 'commit', request, submitted)
      if (ready !== undefined) {
        if (this.#awaitsUpdatedKey(submitted)) this.#tx.giveWay(OVERWRITTEN)
        await ready
        this.#checkUnchanged(submitted)
      }
      await this.#commit(submitted.writes, save)
    } catch (error) {
      this.fail(error)
      throw error
    }
  }

  /** Commits writes that read nothing, and retries each conflict. `onQueued` is called even if it fails. */
  async write(
    { attempt, writes }: Pick<WriteRequest, 'attempt' | 'writes'>,
    request: HostedRequest,
    save: SaveCommit,
    onQueued: () => void = ignore,
  ): Promise<void> {
    let saved
    try {
      for (let backoff: Wait; ; backoff = this.#tx.isolation.beforeRetry()) {
        request.waiter = this.#tx
        try {
          if (backoff !== undefined) await backoff
          const ready = this.#getReady(writes, 'commit', request)
          if (ready !== undefined) await ready
          saved = this.#commit(writes, save)
          break
        } catch (error) {
          this.#tx.fail(error)
          if (!this.#tx.isConflict || request.isCancelled) throw error
          this.#tx = this.#begin(attempt, this.#tx.nextAttemptStart)
        }
      }
    } finally {
      onQueued()
    }
    await saved
  }

  /** Commits an attempt that holds its locks. */
  async commit({ writes, purpose }: CommitRequest, request: HostedRequest, save: SaveCommit) {
    try {
      const ready = this.#getReady(writes, purpose, request)
      if (ready !== undefined) await ready
      await this.#commit(writes, save)
      if (purpose === 'vote') await queueOf(this.#scope.context).syncReads()
    } catch (error) {
      this.fail(error)
      throw error
    }
  }

  /**
   * Commits one member of a group, and keeps the locks. Later members may have read its writes, so
   * if it is refused, the group ends. They then run by themselves, and learn the reason if it lasts.
   */
  async commitPart({ index, writes }: PartRequest, save: SaveCommit): Promise<void> {
    const tx = this.#tx
    const intentions = new IntentionsList()
    for (const write of writes) intentions.write(write.key, write)
    const mayCommit =
      index === this.#parts++ &&
      tx.state === 'active' &&
      writes.every(({ key }) => tx.isolation.access(key, 'write') === undefined) &&
      tx.validate('commit') === undefined &&
      queueOf(tx.context).refusalOf(intentions) === undefined
    if (!mayCommit) {
      tx.giveWay(GROUP_ENDED)
      throw GROUP_ENDED
    }
    if (writes.length === 0) return this.#counted(this.#readsSaved(tx.unsavedReads()))
    const saved = save({ kind: 'commit', intentions })
    tx.isolation.publish?.(intentions)
    // This read makes the group depend on the part's batch, and so abort if that fails.
    tx.versions.read(writes[0].key)
    return this.#counted(saved)
  }

  /** Prepares an attempt that holds its locks, and saves `record` together with the vote. */
  async prepare(
    { writes, preparedAs }: PrepareRequest,
    request: HostedRequest,
    record: MetadataRecord,
  ): Promise<void> {
    const { prepared } = this.#scope
    request.waiter = this.#tx
    try {
      await prepared.inOrder(preparedAs, async () => {
        prepared.checkFree(preparedAs)
        await this.#getReady(writes, 'vote', request)
        this.#record(writes)
        await prepared.prepare(this.#tx, preparedAs, undefined, record)
      })
    } catch (error) {
      this.fail(error)
      throw error
    }
  }

  /** Aborts, and resolves if what the attempt has read may be reported. */
  async abort(reason: PactError): Promise<void> {
    // A group that has done its work does not count as an abort.
    if (this.#parts > 0 && this.#tx.state === 'active') return this.#readsSaved(this.#tx.commit())
    this.fail(reason)
    if (this.#tx.isConflict) throw this.#tx.reason
    await this.#readsSaved(this.#tx.unsavedReads())
  }

  #begin({ priority, label, driver }: AttemptHeader, start: AttemptStart): Transaction {
    const tx = new Transaction(this.#scope.context, undefined, priority, start)
    tx.origin = this.#client?.id ?? ''
    tx.label = label
    tx.driver = driver
    return tx
  }

  /** Finds or begins a subtransaction. The client hears only of the outermost part that aborts. */
  #childOf(parent: Transaction, serial: number): Transaction {
    parent.checkActive()
    const children = (this.#children ??= new Map<number, HostedChild>())
    const known = children.get(serial)
    if (known !== undefined) return known.tx
    checkRoomToNest(parent)
    const child = new Transaction(parent.context, parent)
    const endSubtask = parent.subtasks.begin((reason) => child.fail(reason))
    children.set(serial, { tx: child, endSubtask })
    child.onAbort = () => {
      endSubtask()
      if (parent.state === 'active' && children.has(serial))
        this.#listener?.(failureOf(child.reason, child.isConflict), serial)
    }
    return child
  }

  /** Takes the locks that a commit needs, and validates. Returns a promise only if it must wait. */
  #getReady(
    writes: readonly WrittenVersion[],
    purpose: ValidationPurpose,
    request: HostedRequest,
    reads?: Pick<SubmitRequest, 'keys' | 'ranges'>,
  ): Wait {
    const tx = this.#tx
    request.waiter = tx
    tx.isEnding = true
    const keys = writes.map(({ key }) => key)
    if (keys.length <= FEW_WRITES) keys.sort()
    const accesses = keys.map((): Access => 'write')
    for (const key of reads?.keys ?? []) {
      keys.push(key)
      accesses.push('read')
    }
    const locking = this.#acquire(tx, request, keys, accesses, reads?.ranges ?? [])
    if (locking === undefined) return this.#validate(purpose, request)
    return locking.then(() => this.#validate(purpose, request))
  }

  /** Takes the locks in order. Returns a promise only if it must wait. */
  #acquire(
    tx: Transaction,
    request: HostedRequest,
    keys: readonly Key[],
    accesses: readonly Access[],
    ranges: readonly KeyRange[],
  ): Wait {
    let next = 0
    return this.#until(tx, request, () => {
      for (; next < keys.length + ranges.length; next++) {
        const wait =
          next < keys.length
            ? tx.isolation.access(keys[next], accesses[next])
            : tx.isolation.scan(ranges[next - keys.length])
        if (wait !== undefined) return wait
      }
      return undefined
    })
  }

  #validate(purpose: ValidationPurpose, request: HostedRequest): Wait {
    const tx = this.#tx
    return tx.needsValidation ? this.#until(tx, request, () => tx.validate(purpose)) : undefined
  }

  /**
   * Repeats `step` until it returns no wait. Returns a promise only if the first call does. Each
   * step follows a check in the same tick, since nothing would release a lock taken after an abort.
   */
  #until(tx: Transaction, request: HostedRequest, step: () => Wait): Wait {
    tx.checkActive()
    const first = step()
    if (first === undefined) return undefined
    const repeat = async (): Promise<void> => {
      for (let wait: Wait = first; wait !== undefined; wait = step()) {
        request.onWait()
        await wait
        tx.checkActive()
      }
    }
    return repeat()
  }

  /** The holder of such a key is likely to update it too, so the attempt would wait only to lose. */
  #awaitsUpdatedKey({ keys, writes }: SubmitRequest): boolean {
    const awaited = this.#tx.isolation.waitingFor()?.key
    return writes.some(({ key }) => key === awaited) && keys.some((key) => key === awaited)
  }

  #checkUnchanged(submitted: SubmitRequest): void {
    if (this.#scope.recentWrites.isUnchanged(submitted, submitted.position)) return
    this.#tx.giveWay(OVERWRITTEN)
    this.#tx.checkActive()
  }

  #record(writes: readonly WrittenVersion[]): void {
    this.#tx.checkActive()
    for (const write of writes) this.#tx.versions.write(write.key, write)
  }

  /** Throws unless the commit is queued. The result settles when it is saved. */
  #commit(writes: readonly WrittenVersion[], save: SaveCommit): Promise<void> {
    this.#record(writes)
    const saved = this.#tx.commit(save)
    return this.#counted(writes.length > 0 && saved ? saved : this.#readsSaved(saved))
  }

  #counted(saved: Promise<void>): Promise<void> {
    const { counts } = this.#scope.context
    return saved.then(
      () => {
        counts.commits++
      },
      (error: unknown) => {
        counts.aborts++
        throw error
      },
    )
  }

  async #readsSaved(saved: Promise<void> | undefined): Promise<void> {
    try {
      await saved
    } catch {
      this.#hasLostRead = true
      throw readLostCommit()
    }
  }

  /**
   * Reads each locked key, and each queued version in the locked ranges, so that a hot key need not
   * wait for a sync at every commit. Returns `undefined` if those versions cannot be sent.
   */
  #grant(tx: Transaction, { keys, accesses, ranges }: LockRequest): Grant | undefined {
    tx.checkActive()
    const queue = queueOf(this.#scope.context)
    const client = this.#client ?? { grantRoom: 0 }
    let room = this.#scope.hasUnsavedShapes() ? 0 : Math.min(MAX_GRANT_BYTES, client.grantRoom)
    const versions: WrittenVersion[] = []
    const add = (key: Key): boolean => {
      if (room <= 0) return false
      const { bytes, at } = tx.versions.read(key) ?? makeDeletion(key)
      const size = versionSize(bytes, at)
      room -= size
      if (room < 0) return false
      client.grantRoom -= size
      versions.push({ key, bytes, at })
      return true
    }
    let needsSnapshot = ranges.length > 0
    for (const [i, key] of keys.entries()) {
      if (accesses[i] === 'write' || add(key)) continue
      if (queue.find(key, hashOfKey(key)) !== undefined) return undefined
      needsSnapshot = true
    }
    for (const { from, to } of ranges) {
      let key = queue.firstKey({ from, to }, false)
      for (; key !== undefined; key = queue.firstKey({ from: successor(key), to }, false))
        if (!add(key)) return undefined
    }
    return { position: this.#scope.position(), versions, needsSnapshot }
  }

  /** The locks keep new versions out of the queue, so after this wait the files have them all. */
  async #grantWhenSaved(tx: Transaction): Promise<Grant> {
    await queueOf(this.#scope.context).drain().catch(ignore)
    tx.checkActive()
    return { position: this.#scope.position(), versions: [], needsSnapshot: true }
  }
}

function errorOf(thrown: unknown): PactError {
  return withoutLabel(ioError('The transaction failed at the owner', thrown))
}

function failureOf(thrown: unknown, isConflict: boolean): Failure {
  return { error: errorOf(thrown), verdict: isConflict ? 'conflict' : 'final' }
}

const GROUP_ENDED = new PactError(
  'PACT_CONFLICT',
  'The transaction lost the locks that it shared with others of its process. Run it again.',
)

const CHILD_ENDED = aborted('its own process ended it')

/** Made once, since hot keys would otherwise spend most of their time on stack traces. */
const OVERWRITTEN = new PactError(
  'PACT_CONFLICT',
  'The transaction read something that another has since written. Run it again.',
)

/** Commits batches that read nothing one after another, so that none overtakes one that waits. */
export class BatchLine {
  /** Resolves when the last batch has been queued for the disk or has failed, unless that is so. */
  last: Promise<void> | undefined

  /** Calls `write` in its turn, which ends when `write` calls `onQueued` or settles. */
  add(write: (onQueued: () => void) => Promise<void>): Promise<void> {
    const queued = new Deferred()
    const before = this.last
    this.last = queued.promise
    const onQueued = (): void => {
      if (this.last === queued.promise) this.last = undefined
      queued.resolve()
    }
    const saved = before ? before.then(() => write(onQueued)) : write(onQueued)
    saved.catch(onQueued)
    return saved
  }
}
