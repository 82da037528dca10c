import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { batches, keyOf, OPENING_BALANCE, randomBelow, randomPair } from './accounts.js'

export const READING = 'random reads, decoded'

/**
 * In the order in which they run. Each resolves with operations a second.
 * @type {Record<string, (store: object, run: { objects: number, seconds: number }) => Promise<number>>}
 */
export const workloads = {
  'loading, 10,000 a transaction': load,
  'transfers, 1 client': transfers({ clients: 1 }),
  'transfers, 64 clients': transfers({ clients: 64 }),
  'transfers, 1,024 clients': transfers({ clients: 1024 }),
  'transfers among 10 accounts, 64 clients': transfers({ clients: 64, among: 10 }),
  'transfers that await a 1 ms timer, 256 clients': transfers({
    clients: 256,
    pause: () => sleep(1),
  }),
  [READING]: reads,
  'a full ordered scan, decoded': scans,
}

export const [LOADING] = Object.keys(workloads)

/** Each of these needs an empty store. A peer loads in the same way in both. */
export const loadings = {
  'by an awaited put for each': load,
  'by putMany': (store, run) => load({ load: store.loadAtOnce ?? store.load }, run),
}

export async function load(store, { objects }) {
  let elapsed = 0
  for (const entries of batches(objects)) {
    const start = performance.now()
    await store.load(entries)
    elapsed += performance.now() - start
  }
  return (objects / elapsed) * 1000
}

export function transfers({ clients, among, pause }) {
  return (store, { objects, seconds }) =>
    rate(seconds, (until) =>
      runClients(clients, until, () => {
        const [from, to] = randomPair(among ?? objects)
        return store.transfer(from, to, pause)
      }),
    )
}

/** Each client awaits one `step` after another. Resolves with how many they made in all. */
export async function runClients(clients, until, step) {
  let done = 0
  const client = async () => {
    while (performance.now() < until) {
      await step()
      done++
    }
  }
  await Promise.all(Array.from({ length: clients }, client))
  return done
}

/** Leaves a log of a known length. */
export async function transferExactly(store, { objects, commits }) {
  let begun = 0
  const client = async () => {
    while (begun++ < commits) await store.transfer(...randomPair(objects))
  }
  await Promise.all(Array.from({ length: 64 }, client))
}

function reads(store, { objects, seconds }) {
  return rate(seconds, (until) => {
    let done = 0
    for (; performance.now() < until; done += 1000) readAtRandom(store, objects, 1000)
    return done
  })
}

export function readAtRandom(store, objects, count) {
  for (let i = 0; i < count; i++) {
    const number = randomBelow(objects)
    if (store.get(keyOf(number)).branch !== number % 1000) throw new Error('A read was wrong')
  }
}

/** Runs last, so it also checks that the transfers lost no money. */
function scans(store, { objects, seconds }) {
  return rate(seconds, async (until) => {
    let done = 0
    do done += await checkBalances(store, objects)
    while (performance.now() < until)
    return done
  })
}

/** Scans all accounts, and resolves with how many there are. */
export async function checkBalances(store, objects) {
  let count = 0
  let total = 0
  let lastKey
  await store.scan((key, { balance }) => {
    lastKey = key
    total += balance
    count++
  })
  assert.equal(total, objects * OPENING_BALANCE, 'The balances must add up')
  assert.equal(lastKey, keyOf(objects - 1))
  return count
}

/** Every store gets the same unmeasured warm-up. */
export async function rate(seconds, runUntil) {
  await runUntil(performance.now() + 100 * seconds)
  return rateOf((start) => runUntil(start + 1000 * seconds))
}

/**
 * Resolves with operations a second.
 * @param {(start: number) => number | Promise<number>} run Gives the number of its operations.
 */
export async function rateOf(run) {
  const start = performance.now()
  const done = await run(start)
  return (done / (performance.now() - start)) * 1000
}
