import { backoffDelay } from '../../base/backoff.js'
import { systemClock } from '../../base/clock.js'
import { ExpiringMap } from '../../base/expiring-map.js'
import { Deferred } from '../../base/promises.js'
import { settlesWithin } from '../../base/timed-wait.js'
import type { Conflict } from './errors.js'

const FIRST_LOCK_TIMEOUT_MS = 250
const MAX_LOCK_TIMEOUT_MS = 1000
const CONFLICTS_BEFORE_HEAD_START = 3
const CONFLICTS_BEFORE_PAUSE = 3
const MAX_PAUSE_MS = 500
/** Old entries are evicted, because no event tells us that a transaction has stopped retrying. */
const FORGOTTEN_MS = 600_000

/** What has happened to the earlier attempts of one transaction. */
class Attempts {
  conflicts = 0
  /**
   * The milliseconds for which the transaction has waited for locks and connections, over all its
   * attempts.
   */
  waited = 0
  /**
   * The conflicts, and the milliseconds held up, since the transaction last lost to one that
   * committed.
   */
  sinceProgress = { conflicts: 0, lost: 0 }
  /** The pause that is due before the next attempt, in milliseconds. */
  pause = 0
  /** True if the last attempt lost to a transaction that is not yet known to have committed. */
  isUnsettled = false
  oldestPrepared: string | undefined
}

/**
 * Decides how a transaction's next attempt behaves in PostgreSQL, from what happened to its earlier
 * ones. Each transaction has a key that is the same for all its attempts.
 *
 * Losing to a transaction that commits is progress for the system, and costs nothing. A transaction
 * that keeps losing in other ways is up against something that lasts, such as a prepared
 * transaction or another branch of its own. It backs off, and in the end times out.
 */
export class RetryHistory {
  /** A vote does not remove an entry, because another branch of the transaction may yet lose. */
  readonly #histories = new ExpiringMap<Attempts>({
    lifetime: { length: FORGOTTEN_MS, now: () => performance.now() },
    onExpire: (key) => this.#headStarts.end(key),
  })
  readonly #headStarts = new HeadStarts()

  /** How long this attempt waits for a lock, before it takes the wait for a deadlock and aborts. */
  lockTimeoutOf(key: string): number {
    const waited = this.#histories.get(key)?.waited ?? 0
    return withinAQuarter(Math.min(FIRST_LOCK_TIMEOUT_MS + waited, MAX_LOCK_TIMEOUT_MS))
  }

  /** Records a conflict. Returns how long the transaction has been held up without any progress. */
  note(key: string, kind: Conflict['kind'], lockTimeout: number): number {
    const history = this.#touch(key)
    const { sinceProgress } = history
    history.isUnsettled = kind === 'serialization'
    if (kind === 'wait') {
      history.waited += lockTimeout
      return (sinceProgress.lost += lockTimeout)
    }
    if (++history.conflicts === CONFLICTS_BEFORE_HEAD_START) this.#headStarts.request(key)
    if (kind === 'overwritten') {
      this.#noteProgress(key, history)
      return 0
    }
    const excess = ++sinceProgress.conflicts - CONFLICTS_BEFORE_PAUSE
    if (excess > 0) history.pause = backoffDelay(excess - 1, 1, MAX_PAUSE_MS)
    return sinceProgress.lost
  }

  /**
   * Finds out whether the last loss was progress. The winner has ended, unless the same transaction
   * is the oldest prepared one in attempt after attempt.
   */
  async settle(key: string, oldestPrepared: () => Promise<string | undefined>): Promise<void> {
    const history = this.#histories.get(key)
    if (!history?.isUnsettled) return
    history.isUnsettled = false
    const oldest = await oldestPrepared()
    if (oldest === undefined || oldest !== history.oldestPrepared) this.#noteProgress(key, history)
    history.oldestPrepared = oldest
  }

  /**
   * Resolves when an attempt may start, or sooner if it is `needed`, because it holds keys that
   * others wait for.
   */
  async awaitTurn(key: string, needed: Promise<void>, signal: AbortSignal): Promise<void> {
    await this.#headStarts.yieldToLeader(key, needed, signal)
    const history = this.#histories.get(key)
    if (!history?.pause) return
    const { pause } = history
    history.pause = 0
    history.sinceProgress.lost += pause
    await settlesWithin(systemClock, needed, withinAQuarter(pause), signal)
  }

  /** Ends the transaction's head start, so that others no longer wait for it. */
  endHeadStart(key: string): void {
    this.#headStarts.end(key)
  }

  forget(key: string): void {
    this.#histories.delete(key)
    this.#headStarts.end(key)
  }

  #noteProgress(key: string, history: Attempts): void {
    history.sinceProgress = { conflicts: 0, lost: 0 }
    if (history.conflicts >= CONFLICTS_BEFORE_HEAD_START) this.#headStarts.request(key)
  }

  #touch(key: string): Attempts {
    this.#histories.tick()
    const history = this.#histories.get(key) ?? new Attempts()
    this.#histories.set(key, history)
    return history
  }
}

/**
 * Changes a delay by up to a quarter either way, so that transactions which wait for each other do
 * not act together.
 */
function withinAQuarter(milliseconds: number): number {
  return Math.ceil(milliseconds * (0.75 + Math.random() / 2))
}

const HEAD_START_MS = 1000
/** The longest that a branch pauses for another transaction's head start. */
const MAX_YIELDING_MS = 250

interface HeadStart {
  /** When the head start ends. It is set once this transaction's turn has come. */
  until?: number
  readonly ended: Deferred
}

/**
 * PostgreSQL gives a retry no priority, so one transaction could lose for ever. Transactions that
 * keep losing therefore queue here for a head start, during which other branches wait a little
 * before they begin.
 */
class HeadStarts {
  readonly #queue = new Map<string, HeadStart>()

  request(key: string): void {
    if (!this.#queue.has(key)) this.#queue.set(key, { ended: new Deferred() })
  }

  end(key: string): void {
    this.#queue.get(key)?.ended.resolve()
    this.#queue.delete(key)
  }

  async yieldToLeader(key: string, needed: Promise<void>, signal: AbortSignal): Promise<void> {
    const deadline = performance.now() + MAX_YIELDING_MS
    for (;;) {
      const leader = this.#currentLeader()
      const left = deadline - performance.now()
      if (leader === undefined || leader[0] === key || left <= 0) return
      const [name, headStart] = leader
      await settlesWithin(
        systemClock,
        Promise.race([needed, headStart.ended.promise]),
        left,
        signal,
      )
      if (this.#queue.get(name) === headStart) return
    }
  }

  /** Ends a head start that has run out, and begins the next. Returns the one that then holds. */
  #currentLeader(): [string, HeadStart] | undefined {
    const now = performance.now()
    for (const [key, headStart] of this.#queue) {
      headStart.until ??= now + HEAD_START_MS
      if (headStart.until > now) return [key, headStart]
      this.end(key)
    }
    return undefined
  }
}
