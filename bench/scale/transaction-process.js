// One large transaction, or one long queue of them, in a process of its own.
import assert from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { open } from '../../dist/index.js'
import { account, keyOf } from '../accounts.js'
import { serve } from '../serve.js'

const HOT = 'hot'

/** Each resolves with the milliseconds that it took. */
const CASES = {
  async writes(db, count) {
    const start = performance.now()
    await db.transaction(async (tx) => {
      for (let i = 0; i < count; i++) await tx.put(keyOf(i), account(i))
    })
    const elapsed = performance.now() - start
    assert.equal(db.size, count)
    assert.deepEqual(db.get(keyOf(count - 1)), account(count - 1))
    return elapsed
  },
  updates: queueOf((tx) => tx.update(HOT, (total) => total + 1)),
  upgrades: queueOf(async (tx) => tx.put(HOT, (await tx.get(HOT)) + 1)),
}

/** A transaction holds the key until all the others wait for it. */
function queueOf(increment) {
  return async (db, count) => {
    const holder = db.begin()
    await holder.put(HOT, 0)
    const start = performance.now()
    const waiters = Array.from({ length: count }, () => db.transaction(increment))
    // The store starts them a few at a time.
    do await nextTurn()
    while (db.stats().transactions.open <= count)
    await Promise.all([holder.commit(), ...waiters])
    const elapsed = performance.now() - start
    assert.equal(db.get(HOT), count, 'Every increment must count once')
    return elapsed
  }
}

serve({
  async measure({ kind, count, directory }) {
    const db = await open(directory)
    const elapsed = await CASES[kind](db, count)
    await db.close()
    return elapsed
  },
})
