// One store that is overwritten for a long time, in a process of its own.
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { open } from '../../dist/index.js'
import { LOAD_BATCH, randomBelow } from '../accounts.js'
import { sizeOf, sizeOfDeleted } from '../disk-size.js'
import { serve } from '../serve.js'
import { Model } from './model.js'

const CLIENTS = 64
const MOST_WRITES = 8
const SNAPSHOT_HOLDERS = 2
/** As shares of the run: of 20 minutes, 6 and 30 seconds. */
const [LONGEST_SNAPSHOT, CHECKPOINT_EVERY] = [1 / 200, 1 / 40]

const [name, directory, size, duration] = process.argv.slice(2)
const slotsEach = Math.ceil(size / CLIENTS)
const slots = CLIENTS * slotsEach
const options = { recovery: name === 'pactdb-shadow' ? 'shadow' : 'log' }
const db = await open(directory, options)
const model = new Model(slots)
const counts = { writes: 0, snapshots: 0 }
let isOver = false
let loops

async function write(length, slotAt) {
  const changes = Array.from({ length }, (_, i) => model.change(slotAt(i)))
  await db.transaction(async (tx) => {
    for (const [key, value] of changes) await (value ? tx.put(key, value) : tx.delete(key))
  })
  counts.writes += length
}

/** Each client has slots of its own, so the model knows the order of their changes. */
function writeAs(client) {
  return write(1 + randomBelow(MOST_WRITES), () => client + CLIENTS * randomBelow(slotsEach))
}

async function holdSnapshot() {
  const snapshot = db.snapshot()
  const range = { gte: model.keyOf(randomBelow(slots)), limit: 100 }
  const before = [...db.range(range)]
  await sleep(Math.random() * LONGEST_SNAPSHOT * duration)
  assert.deepEqual([...snapshot.range(range)], before, 'A snapshot must not change')
  snapshot.close()
  counts.snapshots++
}

async function checkpointLater() {
  await sleep(CHECKPOINT_EVERY * duration)
  if (!isOver) await db.checkpoint()
}

function repeat(length, step) {
  return Array.from({ length }, async (_, i) => {
    while (!isOver) await step(i)
  })
}

for (let first = 0; first < slots; first += LOAD_BATCH) {
  await write(Math.min(LOAD_BATCH, slots - first), (i) => first + i)
}

serve({
  start() {
    const chores = [...repeat(SNAPSHOT_HOLDERS, holdSnapshot), ...repeat(1, checkpointLater)]
    loops = Promise.all([...repeat(CLIENTS, writeAs), ...chores])
  },
  sample() {
    const { rss, heapUsed } = process.memoryUsage()
    const { liveBytes, checkpoints } = db.stats()
    const disk = sizeOf(directory) + sizeOfDeleted(directory)
    return { resident: rss, heap: heapUsed, disk, live: liveBytes, checkpoints, ...counts }
  },
  async finish() {
    isOver = true
    await loops
    model.check(db)
    await db.close()
    const reopened = await open(directory, options)
    const objects = model.check(reopened)
    await reopened.close()
    return objects
  },
})
