// @ts-check
// What the clients of a shared store write, and what the store must then hold. Each commit adds one
// to its client's counter, so a commit that is lost or that runs twice leaves a wrong count for good.
// Half of the clients also add one to a hot counter, for which all processes contend.

/** Each process has one client of each of these kinds. */
const KINDS = ['put', 'private', 'contending', 'contending']
const HOT_COUNTERS = 3

export const CLIENTS_PER_MEMBER = KINDS.length
/** All counters sort after this key, and all accounts before it. */
export const FIRST_KEY = 'count:'

/** @param {number} client */
export function counterOf(client) {
  return `${FIRST_KEY}${client}`
}

/** @param {number} client */
export function isContending(client) {
  return KINDS[client % KINDS.length] === 'contending'
}

/**
 * Makes a client's commit with this number. They are numbered from 1.
 * @param {import('./member-process.js').Store} store
 * @param {number} client
 * @param {number} commit
 */
export function makeCommit(store, client, commit) {
  if (KINDS[client % KINDS.length] === 'put') return store.put(counterOf(client), commit)
  const hot = isContending(client) ? [`hot:${(client + commit) % HOT_COUNTERS}`] : []
  return store.increment([counterOf(client), ...hot])
}

/** Knows, outside the processes, the least and the most that each client's counter may be. */
export class CounterAuditor {
  /** @type {{ least: number, most: number }[]} */
  #clients = []

  /** Returns the numbers of a new process's clients. */
  enrol() {
    return KINDS.map(() => this.#clients.push({ least: 0, most: 0 }) - 1)
  }

  /**
   * @param {number} client
   * @param {number} commit
   */
  acknowledge(client, commit) {
    this.#clients[client] = { least: commit, most: commit }
  }

  /**
   * A client that was killed may have had one more commit under way.
   * @param {number} client
   */
  noteKilled(client) {
    this.#clients[client].most++
  }

  /**
   * Counts the faults in the counters, which must have been read while no commit was under way.
   * @param {Record<string, number>} counters
   */
  audit(counters) {
    const faults = { lost: 0, repeated: 0, torn: 0 }
    let surplus = 0
    for (const [client, state] of this.#clients.entries()) {
      const count = counters[counterOf(client)] ?? 0
      faults.lost += Math.max(0, state.least - count)
      faults.repeated += Math.max(0, count - state.most)
      // A commit that was never acknowledged must stay once it has been seen.
      state.least = Math.max(state.least, Math.min(count, state.most))
      if (isContending(client)) surplus += count
    }
    for (let hot = 0; hot < HOT_COUNTERS; hot++) surplus -= counters[`hot:${hot}`] ?? 0
    return { ...faults, torn: Math.abs(surplus) }
  }
}
