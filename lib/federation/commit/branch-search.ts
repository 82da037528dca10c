import { messageOf, quote } from '../../errors.js'
import type { NodeContext } from '../node-context.js'
import type { Deciders } from './deciders.js'
import type { InDoubtTable } from './in-doubt-table.js'
import type { Resources } from './resource-managers.js'

/** Asks the participants which of this node's branches they hold prepared, and makes those doubts. */
export class BranchSearch {
  readonly #context: NodeContext
  readonly #doubts: InDoubtTable
  readonly #resources: Resources
  readonly #deciders: Deciders
  readonly #unlisted = new Set<string>()

  constructor(
    context: NodeContext,
    doubts: InDoubtTable,
    resources: Resources,
    deciders: Deciders,
  ) {
    this.#context = context
    this.#doubts = doubts
    this.#resources = resources
    this.#deciders = deciders
  }

  /** Participants that may have anything in doubt, since they cannot be asked. */
  get unlisted(): number {
    return this.#unlisted.size
  }

  /** A prepare that was given up on, or that a crash left under way, may land at any time. */
  tick(): void {
    const { ticks, ticksPerTimeout } = this.#context.ticker
    if (ticks % ticksPerTimeout === 0) void this.listAll()
  }

  async listAll(): Promise<void> {
    await Promise.all(Array.from(this.#context.participants.keys(), (name) => this.#list(name)))
  }

  async #list(name: string): Promise<void> {
    // Nobody will name a member's participants again, so only their decision strikes them off.
    const found = [...this.#doubts.all.values()].filter(
      (doubt) => !doubt.vote && !doubt.outcome && !this.#deciders.needsThisNode(doubt),
    )
    try {
      const branches = await this.#resources.inDoubt(name)
      // An operator may have ended some.
      for (const doubt of found) if (!doubt.outcome) doubt.participants.delete(name)
      for (const branch of branches) {
        this.#doubts.ensure(branch.family, { ...branch, others: [] }).participants.add(name)
      }
      this.#unlisted.delete(name)
    } catch (error) {
      if (this.#unlisted.has(name)) return
      this.#unlisted.add(name)
      const message = `The participant ${quote(name)} cannot say what it has in doubt, and is asked again: ${messageOf(error)}`
      this.#context.engine.warn('PACT_IN_DOUBT', message, error)
    }
  }
}
