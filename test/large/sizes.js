// Needs about 10 GB of disk and of memory, so it runs on demand: `npm run test:large`.
import t from 'tap'
import { startChild } from '../support/children.js'
import { newDirectory } from '../support/stores.js'

const MiB = 2 ** 20

/**
 * Each step has a process of its own, which checks all that was written and then grows the store.
 */
async function growTo({ open, say }, directory, count, checkpoints) {
  const db = await open(directory)
  const valueOf = (i) => Buffer.alloc(32 * 2 ** 20, `value ${i}`)
  const found = db.size
  for (let i = 0; i < found; i++)
    if (!db.get(`k${i}`).equals(valueOf(i))) throw new Error(`k${i} is wrong`)
  for (let i = found; i < count; i++) await db.put(`k${i}`, valueOf(i))
  if (checkpoints) await db.checkpoint()
  say({ found, diskBytes: db.stats().diskBytes })
  process.kill(process.pid, 'SIGKILL')
}

t.test('a store that grows past 512 MiB, 2 GiB and 4 GiB reopens', async (t) => {
  const directory = newDirectory()
  let written = 0
  for (const [count, checkpoints] of [
    [17, false],
    [65, false],
    [129, true],
    [131, false],
    [131, false],
  ]) {
    const child = startChild(t, growTo, [directory, count, checkpoints])
    const { found, diskBytes } = await child.next()
    await child.exited
    t.equal(found, written)
    t.ok(diskBytes > count * 32 * MiB)
    written = count
  }
})

t.test('the largest values and transactions are accepted, and open again', async (t) => {
  const main = async ({ open, say }, directory) => {
    const db = await open(directory)
    const largest = Buffer.alloc(256 * 2 ** 20 - 64, 'x')
    const write = (count) =>
      db.transaction(async (tx) => {
        for (let i = 0; i < count; i++) await tx.put(`k${i}`, largest)
      })
    const refused = await write(5).catch((error) => error.code)
    await write(4)
    await db.close()
    const again = await open(directory)
    say([refused, again.size, again.get('k3').equals(largest)])
  }
  t.strictSame(await startChild(t, main, [newDirectory()]).next(), ['PACT_LIMIT', 4, true])
})

t.test('a store holds more objects than a Map can, in a small heap', async (t) => {
  const main = async ({ open, say }, directory) => {
    const db = await open(directory, { durability: 'relaxed' })
    const first = db.size
    for (let next = first; next < 17e6;) {
      await db.transaction((tx) => {
        for (let i = 0; i < 1000; i++) void tx.put(`k${next}`, next++)
      })
    }
    say([first, db.size, db.get('k16999999')])
    await db.close()
  }
  const directory = newDirectory()
  for (const first of [0, 17e6]) {
    const child = startChild(t, main, [directory], { flags: ['--max-old-space-size=128'] })
    t.strictSame([await child.next(), await child.exited], [[first, 17e6, 16_999_999], 0])
  }
})
