import { LOAD_BATCH } from '../accounts.js'
import { pageOf } from './ledger.js'

/** Knows, outside the child, what one store must hold. A commit's fault counts only once. */
export class Auditor {
  #objects
  /** By client, the last commit that was acknowledged, and the last that must be in the store. */
  #clients = new Map()
  #lost = new Set()
  #torn = new Set()
  #garbled = 0
  #missingAccounts = 0
  acknowledged = 0

  constructor(objects) {
    this.#objects = objects
  }

  /** Each run has clients of its own. */
  enrol(count) {
    const clients = Array.from({ length: count }, (_, i) => this.#clients.size + i)
    for (const client of clients) this.#clients.set(client, { acknowledged: 0, owed: 0 })
    return clients
  }

  acknowledge(client, commit) {
    this.#clients.set(client, { acknowledged: commit, owed: commit })
    this.acknowledged++
  }

  /** Takes what `readLedger` found. */
  audit({ pages, accounts, garbled }) {
    const unexpected = new Set(Object.keys(pages))
    for (const [client, state] of this.#clients) {
      // One more commit was under way at the kill. It may be absent, but once seen it must stay.
      const lastBegun = state.acknowledged + 1
      for (let commit = 1; commit <= lastBegun; commit++) {
        const page = `${client}/${pageOf(commit)}`
        const copies = pages[page] ?? [0]
        if (copies.every((held) => held <= lastBegun)) unexpected.delete(page)
        if (copies.every((held) => held >= commit)) state.owed = Math.max(state.owed, commit)
        else if (copies.some((held) => held >= commit)) this.#torn.add(`${client}/${commit}`)
        else if (commit <= state.owed) this.#lost.add(`${client}/${commit}`)
      }
    }
    this.#garbled = Math.max(this.#garbled, garbled + unexpected.size)
    this.#missingAccounts = Math.max(this.#missingAccounts, this.#objects - accounts)
  }

  get faults() {
    // The accounts were acknowledged too, in commits of many at once.
    const lost = this.#lost.size + Math.ceil(this.#missingAccounts / LOAD_BATCH)
    return { lost, torn: this.#torn.size, garbled: this.#garbled }
  }
}
