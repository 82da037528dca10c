import type { KeyRange } from '../../codec/key-range.js'
import type { Key } from '../../codec/keys.js'
import type { ReadSet } from '../../recovery/entry.js'
import type {
  Access,
  ConcurrencyControl,
  LockOwner,
  Isolation,
  RetryState,
  Wait,
  WaitsForGraph,
} from '../concurrency-control.js'
import { obstacles, type Edge } from './deadlock.js'
import type { LockManager } from './lock-manager.js'
import { Locker } from './lock-graph.js'

/** Strict two-phase locking for nested transactions. The other schemes build on it. */
export class Locking implements ConcurrencyControl {
  readonly name: string
  readonly manager: LockManager
  readonly holdsReadsUntilDecision: boolean = false

  constructor(name: string, manager: LockManager) {
    this.name = name
    this.manager = manager
  }

  get deadlocks(): number {
    return this.manager.deadlocks
  }

  get waitsFor(): WaitsForGraph {
    return this.manager
  }

  begin(contender: LockOwner, standing: RetryState): Locker & Isolation {
    return new Locks(this.manager, contender, undefined, standing)
  }

  restore(contender: LockOwner, reads: ReadSet, writes: Iterable<Key>): Isolation {
    const { table } = this.manager
    const locker = this.begin(contender, { failedAttempts: 0 })
    // While it has no claims, nothing can be in its way.
    void locker.validate?.('commit')
    const grant = (key: Key, access: Access): void => {
      table.grant({ kind: 'key', locker, lock: table.lockOf(key), access })
    }
    for (const key of reads.keys) grant(key, 'read')
    for (const key of writes) grant(key, 'write')
    for (const range of reads.ranges) table.grant({ kind: 'range', locker, range })
    return locker
  }
}

export class Locks extends Locker implements Isolation {
  protected readonly manager: LockManager
  /** Its family's. */
  protected readonly standing: RetryState
  /** A range that it has had to wait for. A scheme may judge it again once it has been granted. */
  #awaitedRange: KeyRange | undefined

  constructor(
    manager: LockManager,
    contender: LockOwner,
    parent: Locker | undefined,
    standing: RetryState,
  ) {
    super(contender, parent)
    this.manager = manager
    this.standing = standing
    if (parent === undefined) this.hints = standing.hints
    else this.root.openDescendants++
    manager.sole.onBegin(this)
  }

  get isLoneWrite(): boolean {
    return this.standing.isLoneWrite === true
  }

  get timestamp(): number | undefined {
    return undefined
  }

  get mayHaveInconsistentReads(): boolean {
    return false
  }

  waitingFor(): { key: Key; holder: LockOwner } | undefined {
    const { table } = this.manager
    for (const request of this.requestsWithin ?? []) {
      for (const edge of obstacles(table, request)) {
        const key =
          request.kind === 'key' ? request.lock.key : this.#keyInTheWay(request.range, edge)
        return { key, holder: edge.awaited.root.contender }
      }
    }
    return undefined
  }

  hasUsed(key: Key): boolean {
    this.manager.sole.enterNotes()
    const lock = this.manager.table.find(key)
    const holds = (locker: Locker | undefined): boolean =>
      locker !== undefined &&
      (locker.ranges?.has(key) === true ||
        (lock !== undefined && (lock.isReadBy(locker) || lock.writers.includes(locker))) ||
        holds(locker.parent))
    return holds(this)
  }

  beforeRetry(): Wait {
    const { manager } = this
    return this.takesLocks
      ? manager.policy.beforeRetry?.(this, this.standing.failedAttempts, manager)
      : undefined
  }

  access(key: Key, access: Access): Wait {
    const willWrite = access === 'read' && this.root.hints?.likelyWrites.has(key) === true
    return this.claimKey(key, willWrite ? 'update' : access)
  }

  scan(range: KeyRange): Wait {
    const scanTurn = this.root.hints?.scanTurn
    const wait = scanTurn === undefined ? undefined : this.claimKey(scanTurn, 'write')
    if (wait !== undefined) return wait
    const missing = this.#withoutHeld(range)
    const rangeWait = this.#claimOrAwait(this.#awaitedRange) ?? this.#claimOrAwait(missing)
    if (rangeWait !== undefined) return rangeWait
    // What only an ancestor holds must be its own too, to keep out the siblings that start later.
    if (this.parent !== undefined) this.manager.table.grant({ kind: 'range', locker: this, range })
    return undefined
  }

  beginChild(contender: LockOwner): Isolation {
    return new Locks(this.manager, contender, this, this.standing)
  }

  passToParent(claims: 'all' | 'reads'): void {
    const { parent } = this
    if (parent === undefined) return
    const { table } = this.manager
    for (const lock of this.keys) {
      const access = lock.accessOf(this)
      if (claims === 'all') table.grantKey(lock, parent, access)
      else if (access !== 'write') table.grantKey(lock, parent, 'read')
    }
    for (const range of this.ranges?.ranges ?? []) {
      table.grant({ kind: 'range', locker: parent, range })
    }
  }

  release(): void {
    this.manager.release(this)
  }

  reads(): ReadSet {
    this.manager.sole.enterNotes()
    const read = this.keys.filter((lock) => lock.accessOf(this) !== 'write')
    return { keys: read.map((lock) => lock.key), ranges: this.ranges?.ranges ?? [] }
  }

  hasReads(): boolean {
    this.manager.sole.enterNotes()
    return this.ranges !== undefined || this.keys.some((lock) => lock.accessOf(this) !== 'write')
  }

  protected claimKey(key: Key, access: Access): Wait {
    const { manager } = this
    return manager.sole.note(this, key, access) ? undefined : manager.lockKey(this, key, access)
  }

  protected claimRange(range: KeyRange): Wait {
    return this.manager.request({ kind: 'range', locker: this, range })
  }

  /** The key that holds up a scan: one that is written there, or that an older writer waits for. */
  #keyInTheWay(range: KeyRange, { blocked, holder }: Edge): Key {
    const { table } = this.manager
    if (blocked.kind === 'key') return blocked.lock.key
    for (const { key, writers } of table.writeLocksWithin(blocked.range)) {
      if (writers.includes(holder)) return key
    }
    return range.from
  }

  #claimOrAwait(range: KeyRange | undefined): Wait {
    if (range === undefined || range.from >= range.to) return undefined
    const wait = this.claimRange(range)
    this.#awaitedRange = wait && range
    return wait
  }

  /**
   * Cuts off the ends of a range that it or an ancestor already holds, so that a repeated scan does
   * not walk over the same locks again. Only a running relative could have a conflicting lock there.
   */
  #withoutHeld(range: KeyRange): KeyRange {
    if (this.root.openDescendants > this.depth) return range
    let missing = this.ranges?.trim(range) ?? range
    for (let at = this.parent; at; at = at.parent) missing = at.ranges?.trim(missing) ?? missing
    return missing
  }
}
