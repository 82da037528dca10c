import { Deferred, ignore } from '../base/promises.js'
import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import type { TypeTable } from '../codec/user-types.js'
import type { ValueCodec } from '../codec/value-codec.js'
import { makeDeletion, type Version } from '../codec/version.js'
import type { Access, Isolation, Wait } from '../concurrency/concurrency-control.js'
import { BulkOperations, type BulkTransaction } from './bulk-operations.js'
import type { TransactionContext } from './context.js'
import { addAwaitingCallers } from './failures.js'
import type { LocalCursor, LocalObjects, LocalTransaction } from './local-transaction.js'
import { RangeScan } from './range-scan.js'
import type { TentativeVersions } from './tentative-versions.js'

// The reads and writes of one transaction on its own store.
//
// An operation asks concurrency control for access. If that is granted, the operation takes effect
// at once. If not, it waits, and the transaction has a backlog until it is done.
//
// - Operations take effect in the order of their calls, awaited or not: while there is a backlog,
//   each new operation queues behind it.
// - An operation takes effect in the very tick in which it is granted access.
// - A long transaction lets the event loop turn now and then, even if it never has to wait.

/** The pacer is asked once in this many operations, since reading the clock for each is slow. */
const OPERATIONS_PER_PACE = 256

const RESOLVED = Promise.resolve()

/** What operations need of their transaction. */
interface OperatingTransaction
  extends BulkTransaction, Pick<LocalTransaction, 'state' | 'checkActive' | 'fail'> {
  readonly context: TransactionContext
  readonly versions: TentativeVersions
  readonly isolation: Isolation
  finishedError(): Error
}

/** Performs one transaction's operations. `LocalObjects` describes the methods that it declares. */
export class OrderedOperations implements LocalObjects {
  /** The top-level transaction's operations, which keep `count` and `pause` for the whole tree. */
  readonly root: OrderedOperations
  /** How many operations of the tree have taken effect without waiting. Kept only in the root. */
  count = 0
  /** Set while the tree waits for the event loop to turn. Kept only in the root. */
  pause: Promise<void> | undefined
  /** Resolves after the last operation that had to wait. Never rejects. */
  backlog: Promise<void> | undefined
  codec: ValueCodec
  readonly #tx: OperatingTransaction

  constructor(tx: OperatingTransaction, parent: OrderedOperations | undefined) {
    this.#tx = tx
    this.root = parent === undefined ? this : parent.root
    this.codec = parent === undefined ? tx.context.codec : parent.codec
  }

  /** For a root: true if an operation has been counted, or is waiting. */
  get hasOperated(): boolean {
    return this.count > 0 || this.backlog !== undefined
  }

  get decode(): (version: Version | undefined) => unknown {
    return this.codec.decodeIfAny
  }

  get bulk(): BulkOperations {
    return new BulkOperations(this.#tx, this)
  }

  encode(key: Key, value: unknown): Version {
    return this.codec.encode(key, value)
  }

  useTypes(types: TypeTable): void {
    this.codec = this.codec.withTypes(types)
  }

  /**
   * Calls `act` after every earlier operation, in the tick in which `admit` returns no wait. This
   * may throw at once. `read` and `write` do the same, but make no closure unless they must wait.
   */
  perform<T>(admit: () => Wait, act: () => T): Promise<T> {
    const wait = this.backlog ?? admit()
    return wait === undefined ? this.paced(act()) : this.queue(wait, admit, act)
  }

  read<T>(key: Key, forUpdate: boolean, use: (version: Version | undefined) => T): Promise<T> {
    const access = forUpdate ? 'update' : 'read'
    const wait = this.backlog ?? this.#tx.isolation.access(key, access)
    if (wait !== undefined) return this.#queueRead(wait, key, access, use)
    return this.paced(use(this.#tx.versions.read(key)))
  }

  has(key: Key): Promise<boolean> {
    return this.read(key, false, isPresent)
  }

  write(key: Key, version: Version): Promise<void> {
    const wait = this.backlog ?? this.#tx.isolation.access(key, 'write')
    if (wait !== undefined) return this.#queueWrite(wait, key, version)
    this.#tx.versions.write(key, version)
    return this.paced(undefined)
  }

  delete(key: Key): Promise<void> {
    return this.write(key, makeDeletion(key))
  }

  scan(range: KeyRange, reverse: boolean, number?: number): LocalCursor {
    return new RangeScan(this.#tx, this, range, reverse, number)
  }

  readForUpdate<T>(key: Key, use: (version: Version | undefined) => T): Promise<T> {
    return this.read(key, true, use)
  }

  /** Never waits, because the read for update has been granted write access. */
  writeBack(key: Key, version: Version): undefined {
    this.#tx.versions.write(key, version)
  }

  /** Any write counts, even one of the same value. */
  watch(key: Key): () => boolean {
    const { intentions } = this.#tx.versions
    const before = intentions.get(key)
    return () => intentions.get(key) !== before
  }

  withLock<T>(key: Key, act: () => T): Promise<T> {
    return this.perform(() => this.#tx.isolation.access(key, 'write'), act)
  }

  #queueRead<T>(
    wait: Promise<void>,
    key: Key,
    access: Access,
    use: (version: Version | undefined) => T,
  ): Promise<T> {
    return this.queue(
      wait,
      () => this.#tx.isolation.access(key, access),
      () => use(this.#tx.versions.read(key)),
    )
  }

  #queueWrite(wait: Promise<void>, key: Key, version: Version): Promise<void> {
    return this.queue(
      wait,
      () => this.#tx.isolation.access(key, 'write'),
      () => this.#tx.versions.write(key, version),
      // A write that fails aborts the transaction, since nobody may be awaiting the write.
      (error) => this.#tx.fail(error),
    )
  }

  /**
   * Puts an operation at the end of the backlog. `first` is that backlog, or the operation's own wait.
   * The caller must stay the result's only listener, or `addAwaitingCallers` would find nothing.
   */
  queue<T>(
    first: Promise<void>,
    admit: () => Wait,
    act: () => T,
    onError: (error: unknown) => void = ignore,
  ): Promise<T> {
    const ended = new Deferred()
    const backlog = (this.backlog = ended.promise.then(() => {
      if (this.backlog === backlog) this.backlog = undefined
    }))
    const performWhenAdmitted = async (): Promise<T> => {
      try {
        for (let wait: Wait = first; wait !== undefined; wait = admit()) {
          await wait
          this.#tx.checkActive()
          // After a commit or a prepare, nothing would release a lock that was taken now.
          if (this.#tx.state !== 'active') throw this.#tx.finishedError()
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

  /** Wraps a result in a promise, which now and then resolves only in the event loop's next turn. */
  paced<T>(result: T): Promise<T> {
    const { root } = this
    const isDue = ++root.count % OPERATIONS_PER_PACE === 0
    const pause = isDue ? this.#tx.context.pacer.pause() : undefined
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

function isPresent(version: Version | undefined): boolean {
  return version !== undefined
}
