import type { Cancel, Clock } from '../base/clock.js'
import { Deferred, ignore } from '../base/promises.js'
import type { Key } from '../codec/keys.js'
import type { Access } from '../concurrency/concurrency-control.js'
import { FAILURES_BEFORE_LOCKING } from '../concurrency/read-write-set.js'
import { Footprint } from './footprint.js'
import { ForwardedView, type SnapshotPool } from './forwarded-view.js'
import type { Failure, Grant, PartRequest, RemoteOwner, WrittenVersion } from './forwarding.js'

// Retries that take their locks together. A hot key passes from one process to another only once in
// a round trip, so it would otherwise have one commit in that time.
//
// The group is one transaction at the owner, and locks all that its members' first attempts used.
// The members then run one after another, each on the writes of those before it, and each commits by
// itself under the group's locks. A group is gathering, asking, open, and at last closed.
//
// - The owner commits a member only if the group still has its locks, and has committed all earlier
//   members. So a member that commits has read nothing that was not committed.
// - A group is open for one turn of the event loop, and asks for a bounded time. So a slow function
//   or a key that is held for long delays no other member for more than that.
// - A member that cannot run or commit in its group takes locks of its own, as any retry does.

const MAX_MEMBERS = 256
const MAX_KEYS = 256
/** How long a group may wait for its locks, in ms. */
const MAX_WAIT = 50

/** What a group needs of its engine. */
export interface GroupScope {
  readonly owner: RemoteOwner
  readonly snapshots: SnapshotPool
  readonly clock: Clock
  nextSerial(): number
}

/** The attempt that is running in a group. */
export interface GroupMember {
  /** Aborts the attempt, because the group has closed. */
  onGroupClosed(): void
}

/** The retries of one engine that have lost at about the same time. */
export class RetryGroup {
  /** The granted versions, and over them the writes of the members that have committed. */
  readonly view: ForwardedView
  readonly #scope: GroupScope
  readonly #wanted = new Footprint()
  /** Resolved once the group is open or closed. */
  readonly #ready = new Deferred()
  #state: 'gathering' | 'asking' | 'open' | 'closed' = 'gathering'
  #size = 0
  /** The priority of the oldest member. */
  #priority = Infinity
  /** The serial of the group's transaction at the owner, while it has one. */
  #serial: number | undefined
  #cancelTimer: Cancel = ignore
  #running: GroupMember | undefined
  #parts = 0

  constructor(scope: GroupScope, previous: RetryGroup | undefined) {
    this.#scope = scope
    this.view = new ForwardedView(scope.snapshots)
    scope.clock.afterMicrotasks(() => this.#startAfter(previous))
  }

  get hasRoom(): boolean {
    const isFull = this.#size === MAX_MEMBERS || this.#wanted.keys.size >= MAX_KEYS
    return this.#state === 'gathering' && !isFull
  }

  /** True if a member may begin in this tick. */
  get isFree(): boolean {
    return this.#state === 'open' && this.#running === undefined
  }

  /** Adds a transaction that has used these keys. The result resolves when its next attempt is due. */
  join(used: Footprint, priority: number): Promise<void> {
    this.#size++
    this.#wanted.inherit(used, 'all')
    this.#priority = Math.min(this.#priority, priority)
    return this.#ready.promise
  }

  /** Call only if the group `isFree`. */
  enter(member: GroupMember): void {
    this.#running = member
  }

  leave(): void {
    this.#running = undefined
  }

  holds(key: Key, access: Access): boolean {
    return this.#wanted.covers(key, access)
  }

  /** Shows a member's writes to the next ones, and returns the request that commits them. */
  partFor(writes: readonly WrittenVersion[]): PartRequest | undefined {
    if (this.#serial === undefined) return undefined
    this.view.add(writes)
    return { kind: 'part', serial: this.#serial, index: this.#parts++, writes }
  }

  /** A group that would only wait for the previous one at the owner goes on gathering instead. */
  #startAfter(previous: RetryGroup | undefined): void {
    const overlaps = (other: RetryGroup): boolean =>
      [...this.#wanted.keys.keys()].some((key) => other.#wanted.keys.has(key))
    if (previous === undefined || previous.#state === 'open' || previous.#state === 'closed')
      return this.#start()
    if (!overlaps(previous)) return this.#start()
    // If the previous group cannot get its locks, this one is unlikely to.
    void previous.#ready.promise.then(() =>
      previous.#state === 'open' ? this.#start() : this.#close(),
    )
  }

  #start(): void {
    this.#state = 'asking'
    this.#cancelTimer = this.#scope.clock.after(MAX_WAIT, () => this.#close())
    this.#ask()
  }

  #ask(): void {
    const { owner } = this.#scope
    const serial = (this.#serial = this.#scope.nextSerial())
    const onFailure = (failure: Failure): void => {
      if (serial === this.#serial) this.#onFailure(failure)
    }
    const attempt = {
      serial,
      priority: this.#priority,
      // Soft locks would not keep a hot key for the length of a round trip.
      failedAttempts: FAILURES_BEFORE_LOCKING,
      ageMs: 0,
      label: undefined,
      driver: 'function',
    } as const
    const { keys, accesses, ranges } = this.#wanted.inKeyOrder()
    owner.open(serial, onFailure)
    owner.send(
      { kind: 'lock', attempt, keys, accesses, ranges, path: [], validateFor: undefined },
      {
        onAnswer: ({ failure, grant }) => {
          if (failure !== undefined) onFailure(failure)
          else if (grant !== undefined && serial === this.#serial) this.#open(grant)
        },
      },
    )
  }

  #open(grant: Grant): void {
    this.#cancelTimer()
    if (grant.needsSnapshot && !this.#hasSnapshotAt(grant.position)) return this.#close()
    this.#state = 'open'
    this.view.add(grant.versions)
    this.#scope.clock.nextTurn(() => this.#close())
    this.#ready.resolve()
  }

  /** A member that goes on by itself meets any error of the follower too, and reports it. */
  #hasSnapshotAt(position: number): boolean {
    try {
      return this.view.ensureSnapshot().position.number === position
    } catch {
      return false
    }
  }

  #onFailure({ verdict }: Failure): void {
    // The locks went with the link, so the owner has nothing to be told.
    if (verdict === 'interrupted') this.#serial = undefined
    if (verdict !== 'conflict' || this.#state !== 'asking') return this.#close()
    this.#release()
    this.#ask()
  }

  #close(): void {
    if (this.#state === 'closed') return
    this.#state = 'closed'
    this.#cancelTimer()
    this.#running?.onGroupClosed()
    this.#release()
    this.view.release()
    this.#ready.resolve()
  }

  /** The abort also ends a request that is still waiting for a lock. */
  #release(): void {
    const serial = this.#serial
    this.#serial = undefined
    if (serial !== undefined)
      this.#scope.owner.send({ kind: 'abort', serial }, { onAnswer: ignore })
  }
}
