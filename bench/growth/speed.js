// @ts-check
// Workloads in which many transactions, ranges, watchers or openers exist at once. An engine that
// looks at all of them for each operation takes a hundred times as long for ten times the size.
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { EventEmitter, once } from 'node:events'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { freeAddress } from '../../test/support/addresses.js'
import { importFederation } from '../builds.js'
import { inBatches, numbersBelow, prefixOf } from './trial.js'

/** @import { Workload } from './trial.js' */

/**
 * All the transactions hold their ranges before the first of them writes.
 * @type {Workload}
 */
export async function scanOwnPrefixes(trial, size) {
  const db = await trial.open()
  await inBatches(db, size, (tx, i) => tx.put(`${prefixOf(i)}old`, i))
  const scanned = countdown(size)
  const scanAndWrite = (/** @type {number} */ i) =>
    db.transaction(async (tx) => {
      const entries = await collect(tx.range({ prefix: prefixOf(i) }))
      scanned.tick()
      await scanned.finished
      await tx.put(`${prefixOf(i)}new`, entries)
    })
  await trial.time(() => Promise.all(numbersBelow(size).map(scanAndWrite)))
  for (let i = 0; i < size; i++) {
    assert.deepEqual(db.get(`${prefixOf(i)}new`), [[`${prefixOf(i)}old`, i]])
  }
}

/** @type {Workload} */
export async function drainQueue(trial, size) {
  const db = await trial.open()
  await inBatches(db, size, (tx, i) => tx.put(prefixOf(i), i))
  const taken = await trial.time(() =>
    db.transaction(async (tx) => {
      const values = []
      for (let i = 0; i < size; i++) {
        const [[key, value]] = await collect(tx.range({ limit: 1 }))
        await tx.delete(key)
        values.push(value)
      }
      return values
    }),
  )
  assert.deepEqual(taken, numbersBelow(size))
  assert.equal(db.size, 0)
}

/** @type {Workload} */
export async function scanOwnWrites(trial, size) {
  const db = await trial.open()
  await trial.time(() =>
    db.transaction(async (tx) => {
      for (let i = 0; i < size; i++) {
        const prefix = prefixOf(i)
        await tx.put(`${prefix}new`, i)
        assert.deepEqual(await collect(tx.range({ prefix })), [[`${prefix}new`, i]])
      }
    }),
  )
  assert.equal(db.size, size)
}

/**
 * The commits are made at once, since a sync for each would hide what the watchers cost.
 * @type {Workload}
 */
export async function watchOwnPrefixes(trial, size) {
  const db = await trial.open()
  const numbers = numbersBelow(size)
  const seen = await trial.time(async () => {
    const arrivals = numbers.map((i) => db.watch({ prefix: prefixOf(i) }).next())
    await Promise.all(numbers.map((i) => db.put(`${prefixOf(i)}key`, i)))
    return Promise.all(arrivals)
  })
  for (const [i, { value }] of seen.entries()) {
    assert.deepEqual(value, [{ key: `${prefixOf(i)}key`, value: i }])
  }
}

/**
 * Each key has a holder and a waiter, and the holders let go one at a time.
 * @type {Workload}
 */
export async function waitForOwnKeys(trial, size) {
  const db = await trial.open()
  const holders = numbersBelow(size).map(() => db.begin())
  for (const [i, holder] of holders.entries()) await holder.put(prefixOf(i), 'holder')
  await trial.time(async () => {
    const started = countdown(size)
    const waiters = holders.map((_, i) =>
      db.transaction((tx) => {
        started.tick()
        return tx.put(prefixOf(i), i)
      }),
    )
    await started.finished
    await nextTurn()
    assert.equal(db.size, 0, 'Every waiter must wait')
    for (const holder of holders) await holder.abort()
    await Promise.all(waiters)
  })
  for (let i = 0; i < size; i++) assert.equal(db.get(prefixOf(i)), i)
}

/** @type {Workload} */
export async function waitForOneKey(trial, size) {
  const db = await trial.open()
  const holder = db.begin()
  await holder.put('total', 0)
  await trial.time(async () => {
    const started = countdown(size)
    const waiters = numbersBelow(size).map(() =>
      db.transaction((tx) => {
        started.tick()
        return tx.update('total', (total) => Number(total) + 1)
      }),
    )
    await started.finished
    await Promise.all([holder.commit(), ...waiters])
  })
  assert.equal(db.get('total'), size, 'Every increment must count once')
}

/** @type {Workload} */
export async function openAtOnce(trial, size) {
  await trial.open()
  await trial.close()
  const results = await trial.time(() =>
    Promise.allSettled(numbersBelow(size).map(() => trial.open())),
  )
  const refusals = results.filter((result) => result.status === 'rejected')
  assert.equal(size - refusals.length, 1, 'Exactly one call must get the store')
  for (const { reason } of refusals) assert.equal(reason.code, 'PACT_LOCKED')
}

/**
 * Both nodes are in this process, and talk over TCP on loopback.
 * @type {Workload}
 */
export async function commitOnTwoNodes(trial, size) {
  const { federate, tcp } = await importFederation(trial.dist)
  const peers = { x: await freeAddress(), y: await freeAddress() }
  const secret = randomBytes(32)
  const start = async (/** @type {'x' | 'y'} */ name) => {
    const db = await trial.open(name)
    const transport = tcp({ listen: peers[name], peers, secret })
    return { db, node: await federate(db, { name, transport }) }
  }
  const [x, y] = [await start('x'), await start('y')]
  const writeBoth = (/** @type {number} */ i) =>
    x.node.transaction(async (tx) => {
      await tx.put(prefixOf(i), i)
      await tx.at('y').put(prefixOf(i), i)
    })
  const results = await trial.time(() => Promise.allSettled(numbersBelow(size).map(writeBoth)))
  const failures = results.filter((result) => result.status === 'rejected')
  assert.equal(failures.length, 0, `${failures.length} failed, as with ${failures[0]?.reason.code}`)

  // A range waits for the locks of any commit that has yet to reach its node.
  const expected = numbersBelow(size).map((i) => [prefixOf(i), i])
  for (const { db } of [x, y]) {
    assert.deepEqual(await db.transaction((tx) => collect(tx.range())), expected)
  }
  for (const { node } of [x, y]) await node.close()
}

/**
 * `finished` resolves once `tick` has been called `count` times.
 * @param {number} count
 */
function countdown(count) {
  const events = new EventEmitter()
  return {
    finished: once(events, 'zero'),
    tick() {
      if (--count === 0) events.emit('zero')
    },
  }
}

/**
 * @template T
 * @param {AsyncIterable<T>} iterable
 */
async function collect(iterable) {
  const items = []
  for await (const item of iterable) items.push(item)
  return items
}
