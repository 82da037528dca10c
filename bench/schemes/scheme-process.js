// A store under one scheme, in a process of its own.
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { open } from '../../dist/index.js'
import { SCHEMES } from '../../test/support/schemes.js'
import { batches, keyOf, OPENING_BALANCE, randomBelow } from '../accounts.js'
import { serve } from '../serve.js'
import { runClients } from '../workloads.js'

const CLIENTS = 64
/** Several times the longest transaction that meets no other. */
const SHORT_TIMEOUT = 20

const [scheme, directory, size] = process.argv.slice(2)
const lockTimeout = scheme === 'timeout' ? SHORT_TIMEOUT : undefined
const db = await open(directory, { ...SCHEMES[scheme], lockTimeout })
for (const entries of batches(Number(size))) {
  await db.transaction((tx) => Promise.all(entries.map(([key, value]) => tx.put(key, value))))
}

/** The timer is what makes transactions overlap. Without one, they run one after another. */
function transact({ accounts, readOnlyPercent, length }, signal) {
  const numbers = new Set()
  while (numbers.size < length) numbers.add(randomBelow(accounts))
  const keys = [...numbers].map(keyOf)
  const isReadOnly = randomBelow(100) < readOnlyPercent
  const work = async (tx) => {
    const values = []
    for (const key of keys) values.push(await tx.get(key))
    await sleep(1)
    if (isReadOnly) return
    for (const [i, value] of values.entries()) {
      await tx.put(keys[i], { ...value, balance: value.balance + (i % 2 === 0 ? 1 : -1) })
    }
  }
  return db.transaction(work, { signal })
}

/** Those that are under way at the end are aborted, and count for nothing. */
async function run(point, seconds) {
  const signal = AbortSignal.timeout(Math.ceil(1000 * seconds))
  const [before, until] = [db.stats(), performance.now() + 1000 * seconds]
  const unlessGivenUp = (error) => assert.match(error.code, /^PACT_(ABORTED|TIMEOUT)$/)
  await runClients(CLIENTS, until, () => transact(point, signal).catch(unlessGivenUp))
  const [commits, retries] = ['commits', 'retries'].map((name) => db.stats()[name] - before[name])
  return { rate: Math.max(commits, 1) / seconds, tries: 1 + retries / Math.max(commits, 1) }
}

serve({
  async measure({ point, seconds }) {
    await run(point, seconds / 10)
    return run(point, seconds)
  },
  async close() {
    let total = 0
    for (const [, { balance }] of db.range()) total += balance
    assert.equal(total, db.size * OPENING_BALANCE, 'The balances must add up')
    await db.close()
  },
})
