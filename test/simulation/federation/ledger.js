import { findAnomaly } from '../../support/history.js'
import { runnerFor } from './programs.js'

/** Runs programs as transactions, and holds what their callers were told against the stores. */
export class Ledger {
  history = []
  #items = 0
  #events = 0

  runnerAt = ({ name }) => runnerFor(name, () => `${name}${++this.#items}`)
  procedures = (machine) => ({ run: this.runnerAt(machine) })

  /**
   * Resolves with the transaction's entry, whose `told` is `'committed'`, `'unknown'` or a code.
   */
  async transact(machine, steps, options) {
    const entry = { id: `T${this.history.length + 1}`, start: ++this.#events, operations: [] }
    this.history.push(entry)
    const run = this.runnerAt(machine)
    let lastTry
    const { value, error } = await machine.transact(async (tx) => {
      ;[lastTry, entry.operations] = [tx, []]
      const operations = await run(tx, { steps })
      if (tx === lastTry) entry.operations = operations
      return true
    }, options)
    const isUnknown = error === undefined || error.code === 'PACT_OUTCOME_UNKNOWN'
    const told = value ? 'committed' : isUnknown ? 'unknown' : (error.code ?? error.stack)
    return Object.assign(entry, { told, error, end: value ? ++this.#events : Infinity })
  }

  /** Throws at the first thing that is wrong with the stores' final lists. */
  check(final) {
    for (const entry of this.history) {
      const appends = entry.operations.filter(({ append }) => append !== undefined)
      const kept = appends.filter(({ append, item }) => final[append]?.includes(item))
      if (kept.length > 0 && kept.length < appends.length) {
        const lost = appends.filter((append) => !kept.includes(append))
        const places = (list) => list.map(({ append }) => append).join(', ')
        throw new Error(
          `split outcome: ${entry.id} is in ${places(kept)}, and not in ${places(lost)}`,
        )
      }
      entry.committed = entry.told === 'committed' || (entry.told === 'unknown' && kept.length > 0)
    }
    const anomaly = findAnomaly(this.history, final)
    if (anomaly !== undefined) throw new Error(anomaly)
  }
}
