import { systemClock } from '../../base/clock.js'
import { Deferred } from '../../base/promises.js'
import { settlesWithin } from '../../base/timed-wait.js'

const LEAD_MS = 1000
const MOST_YIELDING_MS = 250

interface Lead {
  /** Set once its turn has come. */
  until?: number
  readonly ended: Deferred
}

/** PostgreSQL gives a retry no priority, so those that keep losing get a head start in turn. */
export class Leads {
  readonly #queue = new Map<string, Lead>()

  request(key: string): void {
    if (!this.#queue.has(key)) this.#queue.set(key, { ended: new Deferred() })
  }

  end(key: string): void {
    this.#queue.get(key)?.ended.resolve()
    this.#queue.delete(key)
  }

  async yieldToLeader(key: string, needed: Promise<void>, signal: AbortSignal): Promise<void> {
    const deadline = performance.now() + MOST_YIELDING_MS
    for (;;) {
      const leader = this.#passLeadOn()
      const left = deadline - performance.now()
      if (leader === undefined || leader[0] === key || left <= 0) return
      const [name, lead] = leader
      await settlesWithin(systemClock, Promise.race([needed, lead.ended.promise]), left, signal)
      if (this.#queue.get(name) === lead) return
    }
  }

  /** Ends a lead that has run out, and starts the next. Returns the one that then holds. */
  #passLeadOn(): [string, Lead] | undefined {
    const now = performance.now()
    for (const [key, lead] of this.#queue) {
      lead.until ??= now + LEAD_MS
      if (lead.until > now) return [key, lead]
      this.end(key)
    }
    return undefined
  }
}
