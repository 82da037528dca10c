// One store whose event loop is watched, in a process of its own.
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { OPENING_BALANCE, randomPair } from '../accounts.js'
import { longestStall } from '../event-loop.js'
import { serve } from '../serve.js'
import { load } from '../workloads.js'
import { CASES } from './stall.js'

const [name, directory, size] = process.argv.slice(2)
const objects = Number(size)
const { openStore } = await import(`../stores/${name}.js`)
const store = await openStore(directory)
await load(store, { objects })
// The load may have left one under way, which would run during another store's turn.
await store.checkpoint()

/** Returns a function that stops them. */
function startClients(length) {
  let isOver = false
  const client = async () => {
    while (!isOver) await store.transfer(...randomPair(objects))
  }
  const clients = Array.from({ length }, client)
  return () => {
    isOver = true
    return Promise.all(clients)
  }
}

async function checkpoint() {
  const before = store.stats().checkpoints
  await store.checkpoint()
  assert.ok(store.stats().checkpoints > before, 'There must have been a checkpoint to watch')
}

serve({
  async measure({ workload, seconds }) {
    const { clients, hasCheckpoint } = CASES[workload]
    // They warm the code up, and give the checkpoint some history to drop.
    const stopWarmUp = startClients(64)
    await sleep(500 * seconds)
    await stopWarmUp()

    const stop = startClients(clients)
    const start = performance.now()
    const stall = await longestStall(hasCheckpoint ? checkpoint : () => sleep(1000 * seconds))
    const duration = hasCheckpoint ? performance.now() - start : undefined
    await stop()
    return { stall, duration }
  },
  async close() {
    let total = 0
    await store.scan((_, { balance }) => (total += balance))
    assert.equal(total, objects * OPENING_BALANCE, 'The balances must add up')
    await store.close()
  },
})
