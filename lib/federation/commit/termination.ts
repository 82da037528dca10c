import { ignore } from '../../base/promises.js'
import { messageOf, quote } from '../../errors.js'
import type { Site } from '../site.js'
import type { Doubt, Doubts } from './doubts.js'
import type { Resources } from './resources.js'

const TICKS_BETWEEN_TRIES = 2

/** What a participant does when no decision comes: it asks, until it knows and has finished. */
export class Termination {
  readonly #site: Site
  readonly #doubts: Doubts
  readonly #resources: Resources
  readonly #unlisted = new Set<string>()

  constructor(site: Site, doubts: Doubts, resources: Resources) {
    this.#site = site
    this.#doubts = doubts
    this.#resources = resources
  }

  /** Resolves once all that this node decides itself has been tried. The rest goes on by itself. */
  async recover(): Promise<void> {
    await this.#listAll()
    const steps = Array.from(this.#doubts.all.values(), (doubt) => {
      const step = this.#advance(doubt)
      return doubt.coordinator === this.#site.name ? step : Promise.resolve()
    })
    await Promise.all(steps)
  }

  tick(): void {
    const { ticks, ticksPerTimeout } = this.#site.pulse
    // A prepare that was given up on, or that a crash left under way, may land at any time.
    if (ticks % ticksPerTimeout === 0) void this.#listAll()
    for (const doubt of this.#doubts.all.values()) {
      if (!doubt.isBusy && ticks >= doubt.dueAt) void this.#advance(doubt)
    }
    this.#doubts.outcomes.tick()
  }

  async #advance(doubt: Doubt): Promise<void> {
    doubt.isBusy = true
    if (doubt.outcome === undefined) await this.#ask(doubt)
    if (doubt.outcome !== undefined) await this.#doubts.finish(doubt, doubt.outcome).catch(ignore)
    doubt.isBusy = false
    const { ticks, ticksPerTimeout } = this.#site.pulse
    doubt.dueAt = ticks + (doubt.hasWarned ? ticksPerTimeout / 4 : TICKS_BETWEEN_TRIES)
  }

  async #ask(doubt: Doubt): Promise<void> {
    const { requests, identity, engine } = this.#site
    const { family, coordinator } = doubt
    // An operator has ended it.
    if (doubt.participants.size === 0 && !engine.durable.inDoubt.has(family)) {
      this.#doubts.remove(doubt)
      return
    }
    const { outcome } = await requests
      .ask(coordinator, 'getDecision', { family })
      .catch(() => ({ outcome: 'silent' }) as const)

    if (outcome === 'committed' || (outcome === 'aborted' && identity.owns(doubt.voter))) {
      doubt.outcome ??= outcome
    } else if (outcome !== 'undecided' && doubt.outcome === undefined) {
      if (outcome !== 'silent') this.#doubts.warnOnce(doubt, adviceFor(outcome, coordinator))
      this.#askOthers(doubt)
    }
  }

  #askOthers(doubt: Doubt): void {
    for (const [node, stamp] of doubt.others) {
      this.#site.requests.send(
        node,
        'getOutcome',
        { family: doubt.family, stamp },
        ({ outcome }) => {
          const isDecided = outcome === 'committed' || outcome === 'aborted'
          if (isDecided && this.#doubts.all.get(doubt.family) === doubt)
            void this.#doubts.finish(doubt, outcome)
        },
      )
    }
  }

  async #listAll(): Promise<void> {
    await Promise.all(Array.from(this.#site.participants.keys(), (name) => this.#list(name)))
  }

  async #list(name: string): Promise<void> {
    const found = [...this.#doubts.all.values()].filter(({ vote, outcome }) => !vote && !outcome)
    try {
      const branches = await this.#resources.inDoubt(name)
      // An operator may have ended some.
      for (const doubt of found) if (!doubt.outcome) doubt.participants.delete(name)
      for (const { family, coordinator, voter } of branches) {
        this.#doubts.ensure(family, { coordinator, voter, others: [] }).participants.add(name)
      }
      this.#unlisted.delete(name)
    } catch (error) {
      if (this.#unlisted.has(name)) return
      this.#unlisted.add(name)
      const message = `The participant ${quote(name)} cannot say what it has in doubt, and is asked again: ${messageOf(error)}`
      this.#site.engine.warn('PACT_IN_DOUBT', message, error)
    }
  }
}

/** A coordinator forgets a commit once it is acknowledged, and from then on presumes abort. */
function adviceFor(answer: 'aborted' | 'not mine', coordinator: string): string {
  const why =
    answer === 'aborted'
      ? 'this store is a copy of the one that voted, which may since have committed it'
      : `the node ${quote(coordinator)} no longer has the store that decided it`
  return `${why}. Find out how it ended at the other nodes, then call commitPrepared or abortPrepared.`
}
