import assert from 'node:assert/strict'
import { isDeepStrictEqual } from 'node:util'

export const CLIENTS = ['a', 'b', 'c']

/** Every local commit adds one to it, so commits of different clients build on each other. */
export const SHARED_KEY = 'total'

/**
 * What one client has in the store: its objects, and the objects as they will be if its prepared
 * transaction commits. `past` has its objects at first and after each of its commits, each with a
 * date before which that commit was not made.
 */
const NO_OBJECTS = {}
const NOTHING = { objects: NO_OBJECTS, prepared: undefined, past: [{ objects: NO_OBJECTS }] }

export function objectsOf(db, name) {
  return Object.fromEntries(db.range({ prefix: `${name}:` }))
}

/**
 * Knows which states each client may be found in. Clients have keys of their own and do one thing
 * at a time, so those states form a list: from the last that is known to be durable, through those
 * that were only acknowledged, to one whose fate is open.
 */
export class Oracle {
  /** No list or entry is ever changed. */
  #clients = Object.fromEntries(
    CLIENTS.map((name) => [name, { acknowledged: [{ state: NOTHING, time: 0 }], open: [] }]),
  )

  copy() {
    const oracle = new Oracle()
    oracle.#clients = this.#clients
    return oracle
  }

  current(name) {
    return this.#clients[name].acknowledged.at(-1).state
  }

  /** The client's `past`, with any commit whose fate is open. */
  pastOf(name) {
    return (this.#clients[name].open.at(-1) ?? this.current(name)).past
  }

  /** The state may be found from now on. */
  propose(name, { objects, prepared }, date) {
    const before = this.current(name)
    const past = objects === before.objects ? before.past : [...before.past, { objects, date }]
    this.#set(name, { open: [{ objects, prepared, past }] })
  }

  /** It was said not to have committed, so it may never be found. */
  withdraw(name) {
    this.#set(name, { open: [] })
  }

  acknowledge(name, time) {
    const { acknowledged, open } = this.#clients[name]
    this.#set(name, { acknowledged: [...acknowledged, { state: open[0], time }], open: [] })
  }

  /** Whatever was acknowledged by then must outlast a power loss. */
  makeDurable(time, names = CLIENTS) {
    for (const name of names) {
      const { acknowledged } = this.#clients[name]
      const last = acknowledged.findLastIndex((entry) => entry.time <= time)
      if (last > 0) this.#set(name, { acknowledged: acknowledged.slice(last) })
    }
  }

  /** After a power loss or a failed sync, what was only acknowledged is as open as the rest. */
  loseCache() {
    for (const [name, { acknowledged, open }] of Object.entries(this.#clients)) {
      const doubtful = acknowledged.slice(1).map(({ state }) => state)
      this.#set(name, { acknowledged: acknowledged.slice(0, 1), open: [...doubtful, ...open] })
    }
  }

  /** Checks a store that has been opened for writing. What it shows must stay from then on. */
  check(db) {
    const inDoubt = db.inDoubt().map(({ id }) => id)
    let objectCount = Number(db.has(SHARED_KEY))
    for (const name of CLIENTS) {
      const objects = objectsOf(db, name)
      const allowed = [this.current(name), ...this.#clients[name].open]
      const fits = (state) =>
        isDeepStrictEqual(state.objects, objects) &&
        inDoubt.includes(name) === (state.prepared !== undefined)
      const found = allowed.filter(fits)
      assert.ok(found.length > 0, `Client ${name} is in a state that it may not be in`)
      this.#set(name, { acknowledged: [{ state: found.at(-1), time: -1 }], open: [] })
      objectCount += Object.keys(objects).length
    }
    this.checkConsistent(db)
    assert.equal(db.size, objectCount, `The store miscounts ${objectCount} objects as ${db.size}`)
  }

  /** This holds of every state that the store has ever had. */
  checkConsistent(db) {
    const commits = CLIENTS.reduce((sum, name) => sum + (db.get(`${name}:commits`) ?? 0), 0)
    assert.equal(db.get(SHARED_KEY) ?? 0, commits, 'A commit is there without one that it built on')
  }

  #set(name, fields) {
    this.#clients = { ...this.#clients, [name]: { ...this.#clients[name], ...fields } }
  }
}
