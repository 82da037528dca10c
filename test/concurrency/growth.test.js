import t from 'tap'
import { countCalls } from '../support/count-calls.js'
import { barrier, collect, times, turn } from '../support/async.js'
import { SCHEMES } from '../support/schemes.js'
import { newStore, numbered, putAll } from '../support/stores.js'

const SMALL = 60

async function takeFirst(tx, options) {
  const [[key]] = await collect(tx.range({ limit: 1, ...options }))
  await tx.delete(key)
}

/** Each holder keeps its key from one waiter, and they let go one turn of the event loop apart. */
const releasedOneByOne = (wait) => async (db, n, scheme) => {
  // Under wait-die only the older may wait, and under wound-wait only the younger.
  const begin = () => times(n, () => db.begin())
  const [first, second] = [begin(), begin()]
  const [holders, waiters] = scheme === 'wait-die' ? [second, first] : [first, second]
  for (const [i, holder] of holders.entries()) await holder.put(`k${i}:`, i)
  const waits = waiters.map((tx, i) => wait(tx, `k${i}:`).then(() => tx.commit()))
  for (const holder of holders) await turn(await holder.abort())
  await Promise.all(waits)
}

const ALL = Object.keys(SCHEMES)
const THAT_WAIT = ALL.filter((scheme) => scheme !== 'optimistic')
const THREE = ['locking', 'optimistic', 'timestamp']

/** For each load: the schemes to try it under, and the load for a size. */
const LOADS = {
  'overlapping scans of their own prefixes': [
    THREE,
    async (db, n) => {
      const allHaveScanned = barrier(n)
      const scanAndWrite = (i) => async (tx) => {
        await collect(tx.range({ prefix: `p${i}:` }))
        await allHaveScanned()
        await tx.put(`p${i}:new`, i)
      }
      await Promise.all(times(n, (i) => db.transaction(scanAndWrite(i))))
    },
  ],
  'taking the first key again and again': [
    THREE,
    async (db, n) => {
      await putAll(db, numbered(n))
      await db.transaction(async (tx) => {
        for (let i = 0; i < n; i++) await takeFirst(tx, { reverse: i % 2 === 0 })
      })
    },
  ],
  'taking it in subtransactions, and adding another': [
    THREE,
    async (db, n) => {
      await putAll(db, numbered(n))
      await db.transaction(async (tx) => {
        for (let i = 0; i < n; i++) {
          await tx.transaction(takeFirst)
          await tx.put(i % 2 === 0 ? `a${i}` : `z${i}`, i)
        }
      })
    },
  ],
  'scans over absent keys that an idle transaction has read': [
    ['locking'],
    async (db, n) => {
      const idle = db.begin()
      for (let i = 0; i < n; i++) await idle.get(`k${i}`)
      for (let i = 0; i < n; i++) await db.transaction((tx) => collect(tx.range()))
      await idle.commit()
    },
  ],
  'waiters for keys of their own': [THAT_WAIT, releasedOneByOne((tx, key) => tx.get(key))],
  'waiters for ranges of their own': [
    THAT_WAIT,
    releasedOneByOne((tx, prefix) => collect(tx.range({ prefix }))),
  ],
  'waiters for one key': [
    ['locking', 'wound-wait'],
    async (db, n) => {
      const hold = (tx) => tx.update('k', (count = 0) => count + 1).then(() => turn())
      await Promise.all(times(n, () => db.transaction(hold)))
    },
  ],
  'a crowd of readers and scanners that leaves while a writer waits': [
    ['locking', 'wound-wait'],
    async (db, n) => {
      const crowd = times(n, () => db.begin())
      for (const [i, tx] of crowd.entries()) await (i % 2 ? tx.get('k') : collect(tx.range()))
      const written = db.put('k', 1)
      for (const tx of crowd.reverse()) await turn(await tx.commit())
      await written
    },
  ],
  'watchers of their own prefixes': [
    ['locking'],
    async (db, n) => {
      const { signal } = new AbortController()
      const firsts = times(n, (i) => db.watch({ prefix: `p${i}:`, signal }).next())
      await Promise.all([...times(n, (i) => db.put(`p${i}:k`, i)), ...firsts])
    },
  ],
}

for (const [name, [schemes, load]] of Object.entries(LOADS)) {
  t.test(`ten times the work takes at most 15 times the calls: ${name}`, async (t) => {
    for (const scheme of schemes) {
      const callsAt = async (size) => {
        const options = { ...SCHEMES[scheme], durability: 'relaxed', lockTimeout: Infinity }
        const { db } = await newStore(t, options)
        return countCalls(() => load(db, size, scheme))
      }
      const ratio = (await callsAt(10 * SMALL)) / (await callsAt(SMALL))
      t.ok(ratio > 5 && ratio <= 15, `${ratio.toFixed(1)} times under ${scheme}`)
    }
  })
}
