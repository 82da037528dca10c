import t from 'tap'
import { startChild } from '../support/children.js'
import { newDirectory } from '../support/stores.js'

const MiB = 2 ** 20

/**
 * Makes transfers among three nodes and a participant, and says what is left of
 * them: in the nodes' tables, on the heap and on disk.
 */
async function manyTransfers({ open, say }, url, directories, count) {
  const { federate, inProcess } = await import(url)
  const transport = inProcess()
  const names = ['x', 'y', 'z']
  const stores = await Promise.all(
    directories.map((path, i) => open(path, { recovery: i === 1 ? 'shadow' : 'log' })),
  )
  const add = (store, key, amount) => store.update(key, (balance = 0) => balance + amount)
  const procedures = { add: (tx, [key, amount]) => add(tx, key, amount) }
  const nodes = await Promise.all(
    names.map((name, i) => {
      const participants = i === 0 ? { extra: stores[3] } : {}
      return federate(stores[i], { name, transport, procedures, participants, timeout: 2000 })
    }),
  )

  let begun = 0
  async function client(key, until) {
    for (let i = begun++; i < until; i = begun++) {
      await nodes[i % 3].transaction(async (tx) => {
        await add(i % 3 === 0 ? await tx.use('extra') : tx, key, -2)
        await Promise.all([
          add(tx.at(names[(i + 1) % 3]), key, 1),
          tx.call(names[(i + 2) % 3], 'add', [key, 1]),
        ])
      })
    }
  }
  const run = (until) => Promise.all(Array.from({ length: 64 }, (_, i) => client(`k${i}`, until)))
  const tables = () =>
    nodes.flatMap((node) => {
      const { undelivered, inDoubt, active, requests, remembered } = node.stats()
      return [undelivered, inDoubt, active, requests, remembered]
    })
  const heapOnceEmpty = async () => {
    while (tables().some((size) => size > 0)) await new Promise((wake) => setTimeout(wake, 100))
    globalThis.gc()
    return process.memoryUsage().heapUsed
  }

  await run(count / 10)
  const heapBefore = await heapOnceEmpty()
  await run(count + 64)
  const heapGrowth = (await heapOnceEmpty()) - heapBefore
  const diskBytes = () => stores.map((db) => db.stats().diskBytes)
  const asLeft = diskBytes()
  await Promise.all(stores.map((db) => db.checkpoint()))
  const total = stores.flatMap((db) => [...db.range()]).reduce((sum, [, value]) => sum + value, 0)
  const decided = nodes.reduce((sum, node) => sum + node.stats().messages.canCommit, 0)
  say({ heapGrowth, asLeft, checkpointed: diskBytes(), total, decided })
  await Promise.all(stores.map((db) => db.close()))
}

t.test('100,000 distributed transactions leave nothing behind', async (t) => {
  const directories = Array.from({ length: 4 }, newDirectory)
  const args = [import.meta.resolve('pactdb/federation'), directories, 100_000]
  const left = await startChild(t, manyTransfers, args, { flags: ['--expose-gc'] }).next()
  t.comment(JSON.stringify(left))
  t.ok(left.decided >= 2 * 100_000 && left.total === 0)
  t.ok(left.heapGrowth < 4 * MiB, 'the tables have emptied, and so has the heap')
  t.ok(Math.max(...left.asLeft) < 16 * MiB, 'the files are within what any store may have spare')
  t.ok(Math.max(...left.checkpointed) < 32 * 1024, 'a checkpoint keeps only the data')
})
