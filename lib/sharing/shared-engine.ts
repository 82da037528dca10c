// One thread's engine for a shared store, across all of its roles. It keeps the *current* engine, to
// which new calls go: a local one while this thread is the owner, and otherwise an attached one. It
// knows nothing of who should have which role, which member.ts decides.
//
// A change of role takes one tick, in which both engines show the same position, or else listeners
// hear of a gap. The engine that was current *retires*: its running calls finish, and its snapshots
// stay readable. Saved shapes keep their numbers, so the current codec decodes every visible version.
import type { OpenOptions } from '../api/options.js'
import type { Stats } from '../api/stats.js'
import type { OpenTransaction } from '../api/transaction.js'
import type { Cancel, Clock } from '../base/clock.js'
import { Deferred, ignore } from '../base/promises.js'
import {
  DEFAULT_LOCK_TIMEOUT,
  isSamePosition,
  type Commit,
  type CommitListener,
  type Engine,
  type Follower,
  type KeptCommits,
  type KeptFiles,
  type LocalState,
  type Position,
  type TimedPosition,
} from '../engine/index.js'
import { PactError } from '../errors.js'
import type { AttachedEngine } from '../remote/attached-engine.js'
import type { Host } from '../remote/host.js'

/** How often a retiring engine is asked whether it is done. */
const RETIREMENT_POLL_MS = 50
/** How often a follower that no owner notifies looks for commits, while a watcher waits. */
const WATCH_POLL_MS = 20
/** How long a closing thread waits for a silent owner at least, since `lockTimeout` may be shorter than a sync. */
const MIN_PATIENCE_MS = 5000
const KEEP_ALIVE_MS = 60_000
const COUNTERS = ['commits', 'aborts', 'retries', 'deadlocks', 'syncs', 'checkpoints'] as const

/** An engine in one of the two roles. */
export type Role =
  | { readonly name: 'owner'; readonly engine: Engine & LocalState; readonly host: Host }
  | { readonly name: 'attached'; readonly engine: AttachedEngine; readonly follower: Follower }

/** Keeps the process alive while anything holds it. */
export class KeepAlive {
  readonly #clock: Clock
  #holders = 0
  #cancel: Cancel = ignore

  constructor(clock: Clock) {
    this.#clock = clock
  }

  /** Call the result exactly once. */
  hold(): Cancel {
    if (this.#holders++ === 0) this.#renew()
    return this.#release
  }

  readonly #release = (): void => {
    if (--this.#holders === 0) this.#cancel()
  }

  readonly #renew = (): void => {
    this.#cancel = this.#clock.after(KEEP_ALIVE_MS, this.#renew)
  }
}

/** What all of a thread's opens of one shared store stand on. */
export class SharedEngine implements KeptCommits {
  /** The options that the engines were opened with. */
  readonly options: OpenOptions
  readonly keepAlive: KeepAlive
  readonly listeners = new Set<CommitListener>()
  /** The shape table of each role that this thread has had. */
  readonly shapeTables = new WeakSet<object>()
  #role: Role
  /** The engines of earlier roles that have not closed, each with what stops the wait for it. */
  readonly #retiring = new Map<Engine, Cancel>()
  readonly #closings = new Set<Promise<void>>()
  /** The files that retired engines keep open for snapshots and ranges. */
  readonly #keptFiles = new Set<KeptFiles>()
  /** The counts of the engines that have closed, and what the first one's recovery did. */
  readonly #past: Pick<Stats, (typeof COUNTERS)[number] | 'recovery'>
  /** The calls that wait for the previous role's writes, or `undefined` if none need to. */
  #held: (() => void)[] | undefined
  /** How many opens have not begun to close. */
  #opens = 0
  #cancelAbandon: Cancel = ignore
  #isReporting = false
  /** Set once the owner's engine no longer shows the store that is in the directory. */
  #staleBecause: PactError | undefined
  #waitingWatchers = 0
  #stopWatching: Cancel = ignore

  constructor(role: Role, options: OpenOptions, keepAlive: KeepAlive) {
    this.options = options
    this.keepAlive = keepAlive
    this.#role = role
    const { recovery } = role.engine.stats()
    const none = { commits: 0, aborts: 0, retries: 0, deadlocks: 0, syncs: 0, checkpoints: 0 }
    this.#past = { ...none, recovery }
    this.#listenTo(role.engine)
  }

  get role(): Role {
    return this.#role
  }

  get lockTimeout(): number {
    return this.options.lockTimeout ?? DEFAULT_LOCK_TIMEOUT
  }

  /** The position, with all that has been acknowledged anywhere. During a report it is the batch's. */
  get position(): TimedPosition {
    const role = this.#role
    if (role.name === 'attached' && !this.#isReporting) role.follower.refresh()
    return this.shownPosition
  }

  /** The position that listeners have last heard of. */
  get shownPosition(): TimedPosition {
    const role = this.#role
    return role.name === 'attached' ? role.follower.position : role.engine.position
  }

  /** Throws after `markStale`. Call it before a read. */
  checkFresh(): void {
    if (this.#staleBecause !== undefined) throw this.#staleBecause
  }

  /** Ends the watchers and fails all later reads, because others may write what this thread cannot see. */
  markStale(error: PactError): void {
    this.#staleBecause = error
    this.#report(this.#role.engine, (listener) => listener.onUnknownOutcome(error))
  }

  noteOpened(): void {
    this.#opens++
    this.#cancelAbandon()
  }

  /**
   * Once every open is closing, running calls are cancelled after `lockTimeout`. An owner that stays
   * silent for as long again is left, so that a stopped process cannot keep this one from ending.
   */
  noteClosing(): void {
    if (--this.#opens > 0) return
    const patience = Math.max(2 * this.lockTimeout, MIN_PATIENCE_MS)
    this.#cancelAbandon = this.#role.engine.clock.after(patience, () => {
      const closed = new PactError('PACT_CLOSED', 'The store was closed before its owner answered.')
      if (this.#role.name === 'attached') this.#role.engine.abandon(closed)
    })
  }

  /** Makes a call on the current engine, behind any earlier writes that another role still has. */
  inOrder<T>(call: (engine: Engine) => Promise<T>): Promise<T> {
    const { engine } = this.#role
    if (this.#held === undefined) return call(engine)
    const outcome = new Deferred<T>()
    this.#held.push(() => outcome.resolve(new Promise((resolve) => resolve(call(engine)))))
    return outcome.promise
  }

  /** Makes `role` the current one. If `earlierWrites` is given, new calls wait until it settles. */
  async change(role: Role, earlierWrites?: Promise<void>): Promise<void> {
    const [previous, position] = [this.#role, this.shownPosition]
    this.#stopWatching()
    this.#role = role
    this.#listenTo(role.engine)
    if (this.#waitingWatchers > 0) this.#watch()
    // A former owner may have reported an unknown outcome, which only a gap takes back.
    if (previous.name === 'owner' || !isSamePosition(position, this.shownPosition))
      this.#report(role.engine, (listener) => listener.onGap())
    this.#retiring.set(previous.engine, ignore)
    if (earlierWrites === undefined) return
    const held: (() => void)[] = (this.#held = [])
    await earlierWrites.catch(ignore)
    for (const start of held) start()
    this.#held = undefined
  }

  /** Closes the engine of an earlier role once it has no call and no transaction left. */
  retireWhenIdle(engine: Engine): void {
    const check = (): void => {
      if (engine.isIdle && engine.listTransactions().length === 0) void this.retire(engine)
    }
    this.#retiring.set(engine, engine.clock.every(RETIREMENT_POLL_MS, check))
  }

  /**
   * Closes the engine of an earlier role. Its failure concerns nobody, so this never rejects.
   * `Engine.close` explains `haltedBy`.
   */
  async retire(engine: Engine, haltedBy?: PactError): Promise<void> {
    this.#retiring.get(engine)?.()
    this.#retiring.delete(engine)
    const stats = statsIfReadable(engine)
    for (const name of COUNTERS) this.#past[name] += stats?.[name] ?? 0
    const closing = engine.close({ keepForSnapshots: this.#keptFiles }, haltedBy).catch(ignore)
    this.#closings.add(closing)
    await closing
    this.#closings.delete(closing)
  }

  /** Reads history through whichever engine is current. A retired one may fail, or end too soon. */
  async *commitsAfter(position: Position): AsyncGenerator<Commit> {
    for (let role; role !== this.#role;) {
      role = this.#role
      try {
        for await (const commit of role.engine.history?.commitsAfter(position) ?? []) {
          position = commit.position
          yield commit
          if (role !== this.#role) break
        }
      } catch (error) {
        if (role === this.#role) throw error
      }
    }
  }

  /** See `Sharing.awaitCommits`. */
  awaitCommits(): Cancel {
    const release = this.keepAlive.hold()
    if (this.#waitingWatchers++ === 0) this.#watch()
    return () => {
      release()
      if (--this.#waitingWatchers === 0) this.#stopWatching()
    }
  }

  listTransactions(): OpenTransaction[] {
    const engines = [...this.#retiring.keys(), this.#role.engine]
    return engines.flatMap((engine) => engine.listTransactions()).sort((a, b) => b.ageMs - a.ageMs)
  }

  /** The current engine's statistics, with counts that go on from those of the earlier roles. */
  stats(): Omit<Stats, 'snapshots'> {
    const stats = { ...this.#role.engine.stats(), recovery: { ...this.#past.recovery } }
    for (const earlier of [this.#past, ...[...this.#retiring.keys()].map(statsIfReadable)])
      for (const name of COUNTERS) stats[name] += earlier?.[name] ?? 0
    return stats
  }

  /** Closes all but the current engine. No call may be running. Never rejects. */
  async closeEarlierRoles(): Promise<void> {
    this.#cancelAbandon()
    await Promise.all([...this.#retiring.keys()].map((engine) => this.retire(engine)))
    await Promise.all(this.#closings)
    for (const files of this.#keptFiles) await files.close()
  }

  #watch(): void {
    const role = this.#role
    if (role.name === 'owner') return
    const { engine, follower } = role
    const poll = (): void => {
      try {
        follower.refresh()
      } catch {
        // The follower warns of a failure that lasts, and every read reports it.
      }
    }
    const stop = engine.isReadOnly
      ? engine.clock.every(WATCH_POLL_MS, poll)
      : () => engine.setWatching(false)
    if (!engine.isReadOnly) engine.setWatching(true)
    this.#stopWatching = () => {
      this.#stopWatching = ignore
      stop()
    }
  }

  #listenTo(engine: Engine): void {
    this.shapeTables.add(engine.codec.shapes)
    engine.listen({
      onVisible: (batch) => this.#report(engine, (listener) => listener.onVisible(batch)),
      onGap: () => this.#report(engine, (listener) => listener.onGap()),
      onUnknownOutcome: (error) =>
        this.#report(engine, (listener) => listener.onUnknownOutcome(error)),
    })
  }

  #report(engine: Engine, tell: (listener: CommitListener) => void): void {
    if (engine !== this.#role.engine) return
    this.#isReporting = true
    for (const listener of this.listeners) tell(listener)
    this.#isReporting = false
  }
}

/** An attached engine's statistics fail if it cannot catch up, which must not keep it from closing. */
export function statsIfReadable(
  engine: Pick<Engine, 'stats'>,
): ReturnType<Engine['stats']> | undefined {
  try {
    return engine.stats()
  } catch {
    return undefined
  }
}
