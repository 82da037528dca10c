import type { Key } from '../../codec/keys.js'
import type { Contender } from '../concurrency-control.js'
import type { KeyLock } from './key-lock.js'
import type { RangeSet } from './range-set.js'
import type { Request } from './request.js'

/** A transaction's place in its family, with what it holds and what it waits for. */
export class Locker {
  readonly contender: Contender
  readonly parent: Locker | undefined
  readonly root: Locker
  readonly depth: number
  /** The list of holders that is shared by all the locks which only this one holds. */
  readonly alone: Locker[] = [this]

  /** Its own locks and those that it has inherited, each once. */
  keys: KeyLock[] = []
  ranges: RangeSet | undefined
  request: Request | undefined
  /** Its own request and those of its descendants: it cannot commit until all are granted. */
  requestsWithin: Set<Request> | undefined

  /** Of a root: whether anyone in the family has had a lock. If not, nobody waits for them. */
  hasLocked = false
  /** Of a root: keys that aborted tries wrote. Reading them takes the write lock at once. */
  likelyWrites: Set<Key> | undefined

  constructor(contender: Contender, parent: Locker | undefined) {
    this.contender = contender
    this.parent = parent
    this.root = parent?.root ?? this
    this.depth = parent === undefined ? 0 : parent.depth + 1
  }

  /** Whether `other` is this one or a descendant. Such a one is never blocked by this one's locks. */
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
    if (this.root !== other.root)
      return this.root.contender.priority < other.root.contender.priority
    if (this.encloses(other)) return false
    if (other.encloses(this)) return true
    return this.awaitedBy(other).contender.priority < other.awaitedBy(this).contender.priority
  }

  #ancestorAt(depth: number): Locker {
    return this.depth > depth && this.parent ? this.parent.#ancestorAt(depth) : this
  }
}
