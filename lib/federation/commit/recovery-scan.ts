import { messageOf, quote } from '../../errors.js'
import type { NodeContext } from '../node-context.js'
import type { InDoubtTable } from './in-doubt-table.js'
import type { ResourceManagers } from './resource-managers.js'

/**
 * Asks the node's participants which of its branches they hold prepared, like XA's `xa_recover`,
 * and enters those in the in-doubt table. The scan runs at the start and then once in each timeout,
 * because a prepare that timed out, or that a crash left under way, may take effect at any time.
 */
export class RecoveryScan {
  readonly #context: NodeContext
  readonly #inDoubt: InDoubtTable
  readonly #resourceManagers: ResourceManagers
  readonly #unreachable = new Set<string>()

  constructor(context: NodeContext, inDoubt: InDoubtTable, resourceManagers: ResourceManagers) {
    this.#context = context
    this.#inDoubt = inDoubt
    this.#resourceManagers = resourceManagers
  }

  /** The number of participants whose last scan failed. Each may hold anything in doubt. */
  get unreachable(): number {
    return this.#unreachable.size
  }

  tick(): void {
    const { ticks, ticksPerTimeout } = this.#context.ticker
    if (ticks % ticksPerTimeout === 0) void this.run()
  }

  /** Scans every participant. A failure causes a warning, and never a rejection. */
  async run(): Promise<void> {
    await Promise.all(Array.from(this.#context.participants.keys(), (name) => this.#scan(name)))
  }

  async #scan(name: string): Promise<void> {
    // An operator may have ended a recovered branch, so this scan replaces what earlier ones found.
    // Three-phase members are left out: no `doCommit` would name their participants again.
    const recovered = [...this.#inDoubt.all.values()].filter(
      (tx) => tx.vote === undefined && tx.outcome === undefined && !tx.isNeededByOthers,
    )
    try {
      const branches = await this.#resourceManagers.inDoubt(name)
      for (const tx of recovered) if (tx.outcome === undefined) tx.participants.delete(name)
      for (const branch of branches) {
        this.#inDoubt.ensure(branch.id, { ...branch, others: [] }).participants.add(name)
      }
      this.#unreachable.delete(name)
    } catch (error) {
      if (this.#unreachable.has(name)) return
      this.#unreachable.add(name)
      const message = `The participant ${quote(name)} cannot say what it has in doubt, and is asked again: ${messageOf(error)}`
      this.#context.engine.warn('PACT_IN_DOUBT', message, error)
    }
  }
}
