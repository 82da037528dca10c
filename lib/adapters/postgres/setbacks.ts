import { backoffDelay } from '../../base/backoff.js'
import { systemClock } from '../../base/clock.js'
import { ExpiringMap } from '../../base/expiring-map.js'
import { settlesWithin } from '../../base/timed-wait.js'
import type { Setback } from './diagnosis.js'
import { Leads } from './leads.js'

const FIRST_PATIENCE_MS = 250
const MOST_PATIENCE_MS = 1000
const CLASHES_BEFORE_LEAD = 3
const CLASHES_BEFORE_PAUSE = 3
const MOST_PAUSE_MS = 500
/** Nothing tells of a transaction that is not tried again, or no longer comes here. */
const FORGOTTEN_MS = 600_000

class History {
  clashes = 0
  /** Milliseconds that it has waited for locks and connections, in all its tries. */
  waited = 0
  /** The clashes, and the milliseconds held up, since it last lost to a commit. */
  fruitless = { clashes: 0, lost: 0 }
  /** Due before its next try. */
  pause = 0
  /** Whether its last loss was to a transaction that may have committed since. */
  isUnsettled = false
  oldestPrepared: string | undefined
}

/**
 * What transactions have been through in earlier tries. A loss to a commit is progress, and costs
 * nothing. One that keeps losing otherwise is up against something that lasts, such as a prepared
 * transaction or another branch of its own, and tries ever more slowly.
 */
export class Setbacks {
  /** A vote does not end one, since another branch may yet lose. */
  readonly #histories = new ExpiringMap<History>({
    lifetime: { length: FORGOTTEN_MS, now: () => performance.now() },
    onExpire: (key) => this.#leads.end(key),
  })
  readonly #leads = new Leads()

  /** How long this try waits for a lock, before it gives way in case of a deadlock. */
  patienceOf(key: string): number {
    const waited = this.#histories.get(key)?.waited ?? 0
    return roughly(Math.min(FIRST_PATIENCE_MS + waited, MOST_PATIENCE_MS))
  }

  /** Returns how long the transaction has been held up with no progress. */
  note(key: string, kind: Setback['kind'], patience: number): number {
    const history = this.#touch(key)
    const { fruitless } = history
    history.isUnsettled = kind === 'outrun'
    if (kind === 'wait') {
      history.waited += patience
      return (fruitless.lost += patience)
    }
    if (++history.clashes === CLASHES_BEFORE_LEAD) this.#leads.request(key)
    if (kind === 'overwritten') {
      this.#noteProgress(key, history)
      return 0
    }
    const excess = ++fruitless.clashes - CLASHES_BEFORE_PAUSE
    if (excess > 0) history.pause = backoffDelay(excess - 1, 1, MOST_PAUSE_MS)
    return fruitless.lost
  }

  /** Whoever outran it has ended, unless the same transaction is prepared try after try. */
  async settle(key: string, oldestPrepared: () => Promise<string | undefined>): Promise<void> {
    const history = this.#histories.get(key)
    if (!history?.isUnsettled) return
    history.isUnsettled = false
    const oldest = await oldestPrepared()
    if (oldest === undefined || oldest !== history.oldestPrepared) this.#noteProgress(key, history)
    history.oldestPrepared = oldest
  }

  /** Resolves when a try may start, or is `needed`: it may hold keys that others wait for. */
  async awaitTurn(key: string, needed: Promise<void>, signal: AbortSignal): Promise<void> {
    await this.#leads.yieldToLeader(key, needed, signal)
    const history = this.#histories.get(key)
    if (!history?.pause) return
    const { pause } = history
    history.pause = 0
    history.fruitless.lost += pause
    await settlesWithin(systemClock, needed, roughly(pause), signal)
  }

  /** Others need no longer wait for it. */
  standAside(key: string): void {
    this.#leads.end(key)
  }

  forget(key: string): void {
    this.#histories.delete(key)
    this.#leads.end(key)
  }

  #noteProgress(key: string, history: History): void {
    history.fruitless = { clashes: 0, lost: 0 }
    if (history.clashes >= CLASHES_BEFORE_LEAD) this.#leads.request(key)
  }

  #touch(key: string): History {
    const history = this.#histories.get(key) ?? new History()
    this.#histories.set(key, history)
    this.#histories.tick()
    return history
  }
}

/** Within a quarter either way, so that those that wait for each other do not act together. */
function roughly(milliseconds: number): number {
  return Math.ceil(milliseconds * (0.75 + Math.random() / 2))
}
