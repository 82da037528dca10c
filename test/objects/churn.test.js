import assert from 'node:assert/strict'
import t from 'tap'
import { DEFAULT_SIZES } from '../../dist/base/sizes.js'
import { startChild } from '../support/children.js'
import { randomSource, RUNS, SEED } from '../support/seeds.js'
import { METHOD, newDirectory, openIn, storeForChild } from '../support/stores.js'

function assertSame(reader, model) {
  const expected = [...model].sort(([a], [b]) => (a < b ? -1 : 1))
  assert.equal(reader.size, model.size)
  assert.deepEqual([...reader.range()], expected)
  assert.deepEqual([...reader.range({ reverse: true })], expected.reverse())
  for (const [key, value] of model) assert.equal(reader.get(key), value)
}

// Enough objects and bytes that leaves split and merge, shards grow, and segments are compacted.
for (let seed = SEED; seed < SEED + 2 * RUNS; seed++) {
  t.test(`a store that grows and shrinks matches a model (seed ${seed})`, async (t) => {
    const random = randomSource(seed)
    const directory = newDirectory()
    const model = new Map()
    let checks = 0
    for (const deleteShare of [0, 30, 97, 10, 100, 40]) {
      const { db } = await openIn(t, directory, { durability: 'relaxed' })
      // A snapshot's reads leave the hash index unbuilt, so that the writes below meet it half-way.
      assertSame(db.snapshot(), model)
      const snapshots = []
      for (let batch = 0; batch < 12; batch++) {
        if (batch % 5 === 0) snapshots.push([db.snapshot(), new Map(model)])
        const first = random(12_000)
        await db.transaction((tx) => {
          for (let i = 0; i < 3000; i++) {
            const key = `key:${batch % 2 === 0 ? random(12_000) : (first + i) % 12_000}`
            if (random(100) < deleteShare) {
              void tx.delete(key)
              model.delete(key)
            } else {
              model.set(
                key,
                `${batch}:${i}`.padEnd(random(2000) === 0 ? 200_000 : random(800), '.'),
              )
              void tx.put(key, model.get(key))
            }
          }
        })
      }
      for (const [reader, expected] of [[db, model], ...snapshots]) assertSame(reader, expected)
      checks += 1 + snapshots.length
      await db.close()
    }
    t.equal(checks, 24)
  })
}

t.test(
  'memory and disk stay bounded under a million overwrites, with readers abandoned',
  async (t) => {
    const child = startChild(
      t,
      async ({ open, say }, ...store) => {
        const db = await open(...store)
        const overwrite = (round) =>
          db.transaction((tx) => {
            // One key in each round is never written again, and would pin its segment.
            void tx.put(`cold${round}`, round)
            for (let i = 0; i < 1000; i++) void tx.put(`hot${i}`, `${round}`.padEnd(300))
          })
        await overwrite(0)
        const kept = db.snapshot()
        const halfRead = db.range({ prefix: 'hot' })[Symbol.iterator]()
        halfRead.next()
        let mostDisk = 0
        for (let round = 1; round <= 1000; round++) {
          db.snapshot()
          db.range()[Symbol.iterator]().next()
          await overwrite(round)
          mostDisk = Math.max(mostDisk, db.stats().diskBytes)
        }
        for (let i = 0; i < 3; i++)
          await new Promise((resolve) => setTimeout(resolve, 20, globalThis.gc()))
        const { arrayBuffers, heapUsed } = process.memoryUsage()
        const seen = [kept.get('hot1').trim(), halfRead.next().value[1].trim()]
        say({ memory: arrayBuffers + heapUsed, mostDisk, seen, open: db.stats().snapshots.open })
      },
      await storeForChild(t, { durability: 'relaxed' }),
      { flags: ['--expose-gc'] },
    )
    const { memory, mostDisk, seen, open } = await child.next()
    const cache = METHOD === 'shadow' ? DEFAULT_SIZES.cache : 0
    t.ok(memory < 30e6 + cache, `${memory} bytes are in use after 300 MB were written`)
    t.ok(mostDisk < 16e6, `the files were at most ${mostDisk} bytes`)
    t.strictSame({ seen, open }, { seen: ['0', '0'], open: 1001 })
  },
)
