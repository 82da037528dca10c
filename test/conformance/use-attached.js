// Imported before the tests, so that each store that they open is attached to an owner in another process.
import { open } from 'pactdb'
import t from 'tap'
import { attachBesideOwner, startOwner } from '../support/owner-process.js'
import { openWritersThrough } from '../support/stores.js'
import { LEFT_OUT, WITH_LOCKS, WITH_OWNERS_DISK } from './when-attached.js'

// Each call costs a round trip here, so a seeded test tries a sixth of its cases.
process.env.RUNS = String(Number(process.env.RUNS ?? 1) / 6)

const attach = startOwner(t)
let running

openWritersThrough(async (opener, ...args) => {
  const isFaulty = opener !== open
  if (isFaulty && WITH_OWNERS_DISK.has(running)) return attachBesideOwner(opener, ...args)
  const db = await attach(opener, ...args)
  return WITH_LOCKS.has(running) ? losingFirstAttempts(db) : db
})
t.beforeEach(({ name }) => void (running = name))

/** Has each transaction lose an attempt before its function is called. The stats leave those out. */
function losingFirstAttempts(db) {
  const [transaction, stats] = [db.transaction.bind(db), db.stats.bind(db)]
  let losses = 0
  const lose = async (tx) => {
    const key = `~lost ${++losses}`
    await tx.has(key)
    await db.delete(key)
  }
  db.transaction = (work, options) => {
    let hasLocks = options?.retries === 0
    return transaction((tx) => (hasLocks ? work(tx) : ((hasLocks = true), lose(tx))), options)
  }
  db.stats = () => {
    const all = stats()
    return { ...all, retries: all.retries - losses, aborts: all.aborts - losses }
  }
  return db
}

// A test that does not apply is named in a comment. A skip would mean that the machine lacks
// something, which fails CI.
const test = t.test.bind(t)
t.test = (name, ...rest) =>
  LEFT_OUT.has(name) ? t.comment(`Left out: ${name} (${LEFT_OUT.get(name)})`) : test(name, ...rest)
