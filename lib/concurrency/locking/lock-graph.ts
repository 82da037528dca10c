import { Deque } from '../../base/deque.js'
import type { KeyRange } from '../../codec/key-range.js'
import type { Key } from '../../codec/keys.js'
import type { RangeSet } from '../../objects/range-index.js'
import { countBefore } from '../../objects/search.js'
import type { Access, LockOwner, RetryHints } from '../concurrency-control.js'

// The data structures of locking: lockers (transactions), the locks on keys, and requests for
// locks. They point at each other, and so form one graph. `lock-table.ts` has the rules for
// granting a lock.
//
// A top-level transaction and its subtransactions form a tree, whose root is the top-level one. A
// locker "encloses" itself and its descendants. Invariants:
//
// - A lock is in `locker.keys` exactly when the locker is among its readers or writers.
// - A locker has at most one waiting request, which is also in `requestsWithin` of each ancestor.
// - A key's queue is sorted by age, so the requests of one tree stand together.

export interface KeyRequest {
  readonly kind: 'key'
  readonly locker: Locker
  readonly lock: KeyLock
  readonly access: Access
}

/** A request to read a range. Ranges are never locked for writing. */
export interface RangeRequest {
  readonly kind: 'range'
  readonly locker: Locker
  readonly range: KeyRange
}

export type LockRequest = KeyRequest | RangeRequest

/** A shorter list is searched from end to end, which costs less than a `Map`. */
const LONGEST_UNINDEXED = 16

/** The transactions that hold one lock, in no order. Each operation takes constant time. */
class Holders<T> {
  readonly #members: T[]
  #places: Map<T, number> | undefined

  constructor(members: T[]) {
    this.#members = members
  }

  get length(): number {
    return this.#members.length
  }

  /** The index must be below `length`. */
  at(index: number): T {
    return this.#members[index]
  }

  includes(member: T): boolean {
    return this.#places?.has(member) ?? this.#members.includes(member)
  }

  some(test: (member: T) => boolean): boolean {
    return this.#members.some(test)
  }

  /** The member must be absent. */
  add(member: T): void {
    const place = this.#members.push(member) - 1
    if (this.#places !== undefined) this.#places.set(member, place)
    else if (place === LONGEST_UNINDEXED)
      this.#places = new Map(this.#members.map((m, i) => [m, i]))
  }

  /** The last member takes the place of the one that leaves. */
  delete(member: T): void {
    const place = this.#places ? (this.#places.get(member) ?? -1) : this.#members.indexOf(member)
    if (place < 0) return
    const last = this.#members.pop() as T
    this.#places?.delete(member)
    if (last === member) return
    this.#members[place] = last
    this.#places?.set(last, place)
  }

  [Symbol.iterator](): Iterator<T> {
    return this.#members.values()
  }
}

let lockersMade = 0

/** One attempt of a transaction or subtransaction, with the locks that it holds and waits for. */
export abstract class Locker {
  readonly owner: LockOwner
  readonly parent: Locker | undefined
  readonly root: Locker
  readonly depth: number
  /** A list of just this locker, which is shared by all the locks that nobody else holds. */
  readonly asSoleHolder = new Holders<Locker>([this])
  readonly #serial = ++lockersMade

  /** The locks that this locker took, and those that it inherited from its children, each once. */
  keys: KeyLock[] = []
  ranges: RangeSet | undefined
  /** The request for which this locker is waiting. */
  request: LockRequest | undefined
  /**
   * The waiting requests of this locker and its descendants. It cannot commit until all are
   * granted.
   */
  requestsWithin: Set<LockRequest> | undefined

  hasEnded = false
  /** The hints for the next attempt. Only a root has them. */
  hints: RetryHints | undefined
  /** In a root, the number of subtransactions, at any depth, that have not ended. */
  openDescendants = 0
  /** In a root, the total time for which its tree has waited, and when the latest wait began. */
  lockWaitMs = 0
  waitingSince = 0

  constructor(owner: LockOwner, parent: Locker | undefined) {
    this.owner = owner
    this.parent = parent
    this.root = parent?.root ?? this
    this.depth = parent === undefined ? 0 : parent.depth + 1
  }

  /**
   * True if this attempt takes ordinary, blocking locks from its start. False if it takes soft
   * locks, as `read-write-set.ts` describes, even after validation has made those hard.
   */
  get takesOrdinaryLocks(): boolean {
    return true
  }

  abstract get isLoneWrite(): boolean

  /** True if a request that conflicts with one of this locker's locks must wait. */
  blocks({ locker }: LockRequest): boolean {
    return !this.encloses(locker)
  }

  /** True if this locker has read the key, by itself or as part of a range. */
  hasRead(lock: KeyLock): boolean {
    return lock.isReadBy(this) || this.ranges?.has(lock.key) === true
  }

  /**
   * True if this locker may go before an older one's conflicting request. By default it never may.
   */
  mayPassInQueue?(ahead: Locker): boolean

  /** True if `other` is this locker or a descendant, which this locker's locks never block. */
  encloses(other: Locker): boolean {
    return other.root === this.root && other.#ancestorAt(this.depth) === this
  }

  /**
   * The transaction that must end before `waiter` can have a lock that this locker holds. Each
   * commit passes the lock to the parent, so that is the outermost ancestor which does not enclose
   * the waiter.
   */
  awaitedBy(waiter: Locker): Locker {
    if (waiter.root !== this.root) return this.root
    const { parent } = this
    return parent === undefined || parent.encloses(waiter) ? this : parent.awaitedBy(waiter)
  }

  /**
   * Orders all lockers by age. Two lockers compare as their ancestors do at the point where their
   * branches part, and a descendant comes before its ancestors.
   */
  isOlderThan(other: Locker): boolean {
    if (this.root !== other.root) return this.root.precedes(other.root)
    if (this.encloses(other)) return false
    if (other.encloses(this)) return true
    return this.awaitedBy(other).precedes(other.awaitedBy(this))
  }

  /** Compares the ages of two roots, or of two siblings. */
  protected precedes(other: Locker): boolean {
    const [a, b] = [this.owner.priority, other.owner.priority]
    return a === b ? this.comesFirstInTie(other) : a < b
  }

  /**
   * Equal priorities come from different nodes, or from two attempts of one transaction. Two
   * attempts can meet if the first has just ended on another node.
   */
  protected comesFirstInTie(other: Locker): boolean {
    const [a, b] = [this.owner, other.owner]
    return a.origin === b.origin ? this.#serial < other.#serial : a.origin < b.origin
  }

  #ancestorAt(depth: number): Locker {
    return this.depth > depth && this.parent ? this.parent.#ancestorAt(depth) : this
  }
}

// Most locks have one holder and no queue. So the empty lists and the lists of one holder are
// shared between locks, and are never changed.
const NO_HOLDERS = new Holders<Locker>([])
const NO_REQUESTS = new Deque<KeyRequest>()

/** Who holds one key, and who waits for it. */
export class KeyLock {
  readonly key: Key
  /** The lockers that have read the key, whether or not they also write it. */
  readers: Holders<Locker> = NO_HOLDERS
  /**
   * Under locking, a key has several writers only if they are ancestors and descendants of each
   * other, or belong to one hosted tree.
   */
  writers: Holders<Locker> = NO_HOLDERS
  /** The waiting requests, oldest transaction first, so that none can be passed for ever. */
  queue: Deque<KeyRequest> = NO_REQUESTS
  /** The number of requests in the queue that only read. */
  queuedReads = 0
  /** True while the key is in the table's ordered index of write locks. */
  isIndexed = false

  constructor(key: Key) {
    this.key = key
  }

  get isUnused(): boolean {
    return this.readers.length + this.writers.length + this.queue.length === 0
  }

  /** True if no other locker holds the key or waits for it. */
  isPrivateTo(locker: Locker): boolean {
    return (
      (this.readers === NO_HOLDERS || this.readers === locker.asSoleHolder) &&
      (this.writers === NO_HOLDERS || this.writers === locker.asSoleHolder) &&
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
  if (holders.length === 0) return locker.asSoleHolder
  if (holders.length === 1) return new Holders([holders.at(0), locker])
  holders.add(locker)
  return holders
}

function excluding(holders: Holders<Locker>, locker: Locker): Holders<Locker> {
  if (holders.length < 2) return holders === locker.asSoleHolder ? NO_HOLDERS : holders
  holders.delete(locker)
  return holders.length === 1 ? holders.at(0).asSoleHolder : holders
}
