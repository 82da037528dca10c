import t from 'tap'
import { findAnomaly } from '../support/history.js'
import { recordHistory } from '../support/record-history.js'
import { SCHEME } from '../support/schemes.js'
import { RUNS, SEED } from '../support/seeds.js'
import { afterCrash, contents, newStore } from '../support/stores.js'

const loads = [
  { keys: 4, clients: 8, rounds: 40 },
  { keys: 20, clients: 16, rounds: 30 },
  { keys: 90, clients: 32, rounds: 10 },
]

/** Each deadlock lasts a `lockTimeout` there. */
const SHORTER = SCHEME === 'timeout' ? 10 : 1

for (let run = 0; run < 6 * RUNS; run++) {
  const seed = SEED + run
  const durability = run % 2 === 0 ? 'strict' : 'relaxed'
  t.test(
    `a concurrent history is strictly serializable (seed ${seed}, ${durability})`,
    async (t) => {
      const { db, directory } = await newStore(t, { durability })
      const load = loads[run % loads.length]
      const history = await recordHistory([db], seed, { ...load, rounds: load.rounds / SHORTER })
      t.equal(findAnomaly(history, contents(db)), undefined)
      t.ok(
        db.stats()[SCHEME === 'locking' ? 'deadlocks' : 'retries'] > 0,
        'the transactions really fought',
      )
      t.equal(db.stats().transactions.open, 0)
      await db.checkpoint()
      t.strictSame(contents((await afterCrash(t, directory)).db), contents(db))
    },
  )
}
