import { Deque } from '../../base/deque.js'
import type { KeyRange } from '../../codec/key-range.js'
import type { Key } from '../../codec/keys.js'
import type { RangeSet } from '../../objects/range-set.js'
import { countBefore } from '../../objects/search.js'
import type { Access, LockOwner, RetryHints } from '../concurrency-control.js'
import { Holders } from './holders.js'

// Transactions, locks and requests all point at each other: these are the nodes of one graph.

export interface KeyRequest {
  readonly kind: 'key'
  readonly locker: Locker
  readonly lock: KeyLock
  readonly access: Access
}

/** Ranges are only ever locked for reading. */
export interface RangeRequest {
  readonly kind: 'range'
  readonly locker: Locker
  readonly range: KeyRange
}

export type Request = KeyRequest | RangeRequest

let lockersMade = 0

/** A transaction's place in its family, with what it holds and what it waits for. */
export abstract class Locker {
  readonly contender: LockOwner
  readonly parent: Locker | undefined
  readonly root: Locker
  readonly depth: number
  /** The list of holders that is shared by all the locks which only this one holds. */
  readonly alone = new Holders<Locker>([this])
  readonly #serial = ++lockersMade

  /** Its own locks and those that it has inherited, each once. */
  keys: KeyLock[] = []
  ranges: RangeSet | undefined
  request: Request | undefined
  /** Its own request and those of its descendants: it cannot commit until all are granted. */
  requestsWithin: Set<Request> | undefined

  hasEnded = false
  /** Only a root has them. */
  hints: RetryHints | undefined
  /** For a root: how many of its subtransactions, at any depth, have not ended. */
  openDescendants = 0
  /** For a root: the time in which it or a descendant has waited, and when the last wait began. */
  lockWaitMs = 0
  waitingSince = 0

  constructor(contender: LockOwner, parent: Locker | undefined) {
    this.contender = contender
    this.parent = parent
    this.root = parent?.root ?? this
    this.depth = parent === undefined ? 0 : parent.depth + 1
  }

  /** If not, its family's claims keep only relatives out, until a scheme makes them firm. */
  get takesLocks(): boolean {
    return true
  }

  abstract get isLoneWrite(): boolean

  /** Whether a request that conflicts with a lock of this one's must wait. */
  blocks({ locker }: Request): boolean {
    return !this.encloses(locker)
  }

  /** By the key itself, or within a range. */
  hasRead(lock: KeyLock): boolean {
    return lock.isReadBy(this) || this.ranges?.has(lock.key) === true
  }

  /** Whether it may go before an older one's conflicting request. Without a scheme's leave, never. */
  mayPass?(senior: Locker): boolean

  /**
   * Whether `other` is this one or a descendant. Such a one is never blocked by this one's locks.
   */
  encloses(other: Locker): boolean {
    return other.root === this.root && other.#ancestorAt(this.depth) === this
  }

  /**
   * Which transaction must end before `waiter` can have a lock that this one holds. Each commit
   * passes the lock to a parent, so it is the outermost ancestor that does not enclose the waiter.
   */
  awaitedBy(waiter: Locker): Locker {
    if (waiter.root !== this.root) return this.root
    const { parent } = this
    return parent === undefined || parent.encloses(waiter) ? this : parent.awaitedBy(waiter)
  }

  /** A total order: by the priorities where two lines part, and descendants before ancestors. */
  isOlderThan(other: Locker): boolean {
    if (this.root !== other.root) return this.root.precedes(other.root)
    if (this.encloses(other)) return false
    if (other.encloses(this)) return true
    return this.awaitedBy(other).precedes(other.awaitedBy(this))
  }

  /** Of two roots, or two siblings. */
  protected precedes(other: Locker): boolean {
    const [a, b] = [this.contender.priority, other.contender.priority]
    return a === b ? this.comesFirstInTie(other) : a < b
  }

  /** Two tries of one work can meet, if the first has ended on another node a moment ago. */
  protected comesFirstInTie(other: Locker): boolean {
    const [a, b] = [this.contender, other.contender]
    return a.origin === b.origin ? this.#serial < other.#serial : a.origin < b.origin
  }

  #ancestorAt(depth: number): Locker {
    return this.depth > depth && this.parent ? this.parent.#ancestorAt(depth) : this
  }
}

// Most locks have one holder and no queue. So lists of fewer than two are shared, and never
// changed.
const NOBODY = new Holders<Locker>([])
const NO_REQUESTS = new Deque<KeyRequest>()

/** Who holds one key, and who waits for it. */
export class KeyLock {
  readonly key: Key
  /** Those that have read the key, whether or not they also write it. */
  readers: Holders<Locker> = NOBODY
  /** Under locking there are several only if they are ancestors and descendants. */
  writers: Holders<Locker> = NOBODY
  /** Oldest transaction first, so that none can be overtaken for ever. */
  queue: Deque<KeyRequest> = NO_REQUESTS
  /** How many requests in the queue only read. */
  queuedReads = 0
  /** True while the key is in the table's ordered index of write locks. */
  isIndexed = false

  constructor(key: Key) {
    this.key = key
  }

  get isUnused(): boolean {
    return this.readers.length + this.writers.length + this.queue.length === 0
  }

  /** Whether nobody but this locker has anything to do with the key. */
  isPrivateTo(locker: Locker): boolean {
    return (
      (this.readers === NOBODY || this.readers === locker.alone) &&
      (this.writers === NOBODY || this.writers === locker.alone) &&
      this.queue.length === 0
    )
  }

  isReadBy(locker: Locker): boolean {
    return this.readers.includes(locker)
  }

  grant(locker: Locker, access: Access): void {
    const reads = this.isReadBy(locker)
    const writes = this.writers.includes(locker)
    if (!reads && !writes) locker.keys.push(this)
    if (!reads && access !== 'write') this.readers = including(this.readers, locker)
    if (!writes && access !== 'read') this.writers = including(this.writers, locker)
  }

  accessOf(locker: Locker): Access {
    if (!this.writers.includes(locker)) return 'read'
    return this.isReadBy(locker) ? 'update' : 'write'
  }

  revoke(locker: Locker): void {
    this.readers = excluding(this.readers, locker)
    this.writers = excluding(this.writers, locker)
  }

  enqueue(request: KeyRequest): void {
    const queue = this.queue === NO_REQUESTS ? (this.queue = new Deque()) : this.queue
    const place = countBefore(queue.length, (i) => queue.at(i).locker.isOlderThan(request.locker))
    queue.insert(place, request)
    if (request.access === 'read') this.queuedReads++
  }

  dequeue(request: KeyRequest): void {
    this.queue.remove(request)
    if (request.access === 'read') this.queuedReads--
  }
}

function including(holders: Holders<Locker>, locker: Locker): Holders<Locker> {
  if (holders.length === 0) return locker.alone
  if (holders.length === 1) return new Holders([holders.at(0), locker])
  holders.add(locker)
  return holders
}

function excluding(holders: Holders<Locker>, locker: Locker): Holders<Locker> {
  if (holders.length < 2) return holders === locker.alone ? NOBODY : holders
  holders.delete(locker)
  return holders.length === 1 ? holders.at(0).alone : holders
}
