import assert from 'node:assert/strict'
import { readFileSync, statSync } from 'node:fs'
import fc from 'fast-check'
import { open } from 'pactdb'
import t from 'tap'
import { DEFAULT_SIZES } from '../../dist/base/sizes.js'
import { isPending, outcome, times } from '../support/async.js'
import { startChild } from '../support/children.js'
import { FaultyDisk, smallShadowStore, systemError } from '../support/faulty-disk.js'
import { checkProperty } from '../support/seeds.js'
import { parseShadow } from '../support/shadow-format.js'
import {
  afterCrash,
  contents,
  crashImage,
  newDirectory,
  newestFile,
  newStore,
  numbered,
  openIn,
  putAll,
  readFiles,
  withAccounts,
} from '../support/stores.js'

const SHADOW = { recovery: 'shadow' }

t.test(
  "the map points at T's A and B and the old C, and U is a status (figure 17.20)",
  async (t) => {
    const { db, directory } = await newStore(t, SHADOW)
    // Large enough to lie in the version store apart from the map.
    const account = (balance) => ({ balance, notes: 'x'.repeat(500) })
    await putAll(db, { A: account(100), B: account(200), C: account(300) })
    const [beforeT, bytesBeforeT] = [parseShadow(directory), readFileSync(newestFile(directory))]
    await putAll(db, { A: account(80), B: account(220) })
    const U = db.begin()
    await Promise.all([U.put('C', account(278)), U.put('B', account(242))])
    await U.prepare('U')

    const { objects, root, older } = parseShadow(directory)
    const isShadow = objects.map(
      ({ page }, i) => page.position !== beforeT.objects[i].page.position,
    )
    t.strictSame(isShadow, [true, true, false])
    t.ok(older.end > beforeT.root.end && root.end > older.end, 'the slots take turns')
    const framesOf = (bytes) => bytes.subarray(12_288, bytesBeforeT.length)
    t.strictSame(framesOf(readFileSync(newestFile(directory))), framesOf(bytesBeforeT))

    const again = (await afterCrash(t, directory, SHADOW)).db
    const balances = () => [...again.range()].map(([, { balance }]) => balance)
    t.strictSame([balances(), again.inDoubt().length], [[80, 220, 300], 1])
    const blocked = again.transaction((tx) => tx.get('C'))
    t.ok(await isPending(blocked))
    await again.commitPrepared('U')
    t.strictSame([balances(), (await blocked).balance], [[80, 242, 278], 278])
  },
)

t.test('a root has the position, and the status map the timeline', async (t) => {
  const { db, directory } = await newStore(t, SHADOW)
  const ends = [db.position]
  await Promise.all([db.put('a', 1), db.put('b', 1)])
  await db.close()
  const again = (await openIn(t, directory, SHADOW)).db
  ends.push(again.position)
  await again.put('c', 1)
  ends.push(again.position)
  for (const step of [() => undefined, () => again.checkpoint()]) {
    await step()
    const { timeline, commits } = parseShadow(directory)
    t.strictSame(
      timeline.map(({ text, number }) => [text, number]),
      [0, 2, 3].map((number, i) => [ends[i], number]),
    )
    t.notOk(
      commits.some(({ journal }) => journal),
      'without history there is no journal',
    )
  }
})

t.test('a store keeps its method', async (t) => {
  for (const [own, other] of [
    ['log', 'shadow'],
    ['shadow', 'log'],
  ]) {
    const { db, directory } = await withAccounts(t, { recovery: own })
    await db.close()
    const before = readFiles(directory)
    for (const readOnly of [true, false]) {
      const refusal = { code: 'PACT_FORMAT', message: new RegExp(`'${own}', not '${other}'`) }
      await t.rejects(open(directory, { recovery: other, readOnly }), refusal)
    }
    t.strictSame(readFiles(directory), before)
    t.equal((await openIn(t, directory, { recovery: undefined })).db.get('A'), 100)
  }
})

t.test('a commit writes a path of the map, and opening reads no object', async (t) => {
  const { db, directory } = await newStore(t, SHADOW)
  await putAll(db, numbered(100_000))
  const justLoaded = crashImage(directory)
  await db.put('k000000', 0)
  const before = db.stats().diskBytes
  await db.put('k050000', 0)
  t.ok(db.stats().diskBytes - before < 8000, `${db.stats().diskBytes - before} of ${before} bytes`)

  const disk = new FaultyDisk()
  let bytesRead = 0
  disk.intercept = ({ method }, proceed) =>
    method === 'read' ? proceed().then((count) => ((bytesRead += count), count)) : proceed()
  disk.interceptRead = (proceed, into) => ((bytesRead += into.length), proceed())
  const again = (await openIn(t, justLoaded, SHADOW, disk.open)).db
  t.ok(bytesRead < 1000, `opening read ${bytesRead} bytes`)
  t.strictSame([again.size, again.get('k099999')], [100_000, 99_999])
  t.ok(bytesRead < 9000, `with a get, ${bytesRead} bytes`)
})

t.test(
  'branches are narrow, so that scattered writes cost little more than their leaves',
  async (t) => {
    const { db, directory } = await newStore(t, SHADOW)
    await putAll(db, numbered(100_000))
    const branches = parseShadow(directory).pages.filter(({ level }) => level > 1)
    const widest = Math.max(...branches.map(({ keys }) => keys.length))
    t.ok(
      branches.length > 50 && widest < 18,
      `the widest of ${branches.length} has ${widest} entries`,
    )
  },
)

t.test('a store four times the cache reads correctly within it', async (t) => {
  const count = Math.ceil((4 * DEFAULT_SIZES.cache) / 1000)
  const main = async ({ open, say }, directory, count) => {
    const valueOf = (i) => `${i}`.padEnd(i % 4 === 0 ? 3400 : 200, '.')
    const keyOf = (i) => `${i}`.padStart(7, '0')
    let db = await open(directory, { recovery: 'shadow' })
    for (let first = 0; first < count; first += 2000) {
      await db.transaction((tx) => {
        for (let i = first; i < Math.min(first + 2000, count); i++)
          void tx.put(keyOf(i), valueOf(i))
      })
    }
    await db.close()
    db = await open(directory)
    let [wrong, most, seen] = [0, 0, 0]
    const check = async (i, value) => {
      if (value !== valueOf(i)) wrong++
      if (++seen % 50_000 !== 0) return
      for (let i = 0; i < 2; i++)
        await new Promise((resolve) => setTimeout(resolve, 5, globalThis.gc()))
      most = Math.max(most, process.memoryUsage().arrayBuffers + process.memoryUsage().heapUsed)
    }
    for (const [key, value] of db.range()) await check(Number(key), value)
    for (let n = 0, i = 0; n < count; n++, i = (i + 7919) % count) await check(i, db.get(keyOf(i)))
    say({ wrong, seen, most, liveBytes: db.stats().liveBytes })
  }
  const child = startChild(t, main, [newDirectory(), count], { flags: ['--expose-gc'] })
  const { wrong, seen, most, liveBytes } = await child.next()
  t.strictSame([wrong, seen], [0, 2 * count])
  t.ok(liveBytes >= 4 * DEFAULT_SIZES.cache)
  t.ok(most < DEFAULT_SIZES.cache + 16e6, `at most ${most} bytes were in use`)
})

t.test('random batches on a deep map match a plain model, and keep the format', async (t) => {
  const keyOf = (n) => `${n}`.padStart(3, '0').padEnd(n % 50 === 0 ? 400 : 0, '~')
  const key = fc.nat(299).map(keyOf)
  const batch = fc.record({
    first: fc.nat(299),
    count: fc.oneof(fc.nat(3), fc.nat(300)),
    stride: fc.constantFrom(1, 1, 7),
    size: fc.constantFrom(undefined, undefined, 1, 20, 300),
    then: fc.constantFrom('', '', '', 'checkpoint', 'reopen', 'snapshot'),
    bounds: fc.record({ gte: key, lt: key, reverse: fc.boolean() }, { requiredKeys: [] }),
  })
  const rangeOf = (model, { gte = '', lt = '~', reverse }) => {
    const inOrder = [...model]
      .filter(([key]) => gte <= key && key < lt)
      .sort(([a], [b]) => (a < b ? -1 : 1))
    return reverse ? inOrder.reverse() : inOrder
  }
  const matchesModel = async (batches) => {
    let { db, directory } = await smallShadowStore(t, { durability: 'relaxed' })
    const model = new Map()
    let snapshots = []
    for (const [round, { first, count, stride, size, then, bounds }] of batches.entries()) {
      await db.transaction((tx) => {
        for (const key of times(count, (i) => keyOf((first + i * stride) % 300))) {
          if (size === undefined) model.delete(key)
          else model.set(key, `${round}`.padEnd(size))
          void (size === undefined ? tx.delete(key) : tx.put(key, model.get(key)))
        }
      })
      if (then === 'checkpoint') await db.checkpoint()
      if (then === 'snapshot') snapshots.push([db.snapshot(), new Map(model)])
      if (then === 'reopen') {
        await db.close()
        snapshots = []
        ;({ db } = await smallShadowStore(t, {}, directory))
      }
      for (const [reader, expected] of [[db, model], ...snapshots]) {
        assert.deepEqual([...reader.range(bounds)], rangeOf(expected, bounds))
        assert.deepEqual(
          [reader.size, reader.get(keyOf(first))],
          [expected.size, expected.get(keyOf(first))],
        )
      }
    }
    await db.close()
    assert.deepEqual(
      parseShadow(directory).objects.map(({ key }) => key),
      [...model.keys()].sort(),
    )
  }
  await checkProperty(
    t,
    40,
    fc.asyncProperty(fc.array(batch, { maxLength: 14, size: 'max' }), matchesModel),
  )
})

t.test('the map shrinks with its objects', async (t) => {
  const { db, directory } = await smallShadowStore(t)
  const objects = numbered(2000)
  await putAll(db, objects)
  const levelOfTop = () => parseShadow(directory).pages[0].level
  t.ok(levelOfTop() > 4)
  await db.transaction((tx) =>
    Object.keys(objects).forEach((key, i) => i % 500 && void tx.delete(key)),
  )
  for (let i = 0; i < 5; i++) await db.checkpoint()
  t.ok(levelOfTop() <= 2 && db.size === 4, `its top has the level ${levelOfTop()}`)
})

t.test(
  'a commit of several frames is whole or absent, whichever write fails or is the last',
  async (t) => {
    const outcomes = new Set()
    for (let failing = 0, hasFired = true; hasFired; failing++) {
      const { db, disk, directory } = await smallShadowStore(t)
      await db.put('before', 1)
      const size = parseShadow(directory).root.end
      let [writes, killed] = [0, undefined]
      disk.intercept = ({ method }, proceed) => {
        if (method !== 'write' || writes++ !== failing) return proceed()
        killed = crashImage(directory)
        return Promise.reject(systemError('ENOSPC'))
      }
      const result = await outcome(putAll(db, numbered(60)))
      hasFired = killed !== undefined
      const expected = result === 'ok' ? 61 : 1
      if (result !== 'ok')
        t.equal(statSync(newestFile(directory)).size, size, 'its room is given back')
      if (hasFired) t.equal((await openIn(t, killed, SHADOW)).db.size, expected)
      disk.intercept = (_, proceed) => proceed()
      await db.put('after', 2)
      t.strictSame([db.size, Object.keys(contents(db)).length], [expected + 1, expected + 1])
      await db.close()
      outcomes.add(`${result} after ${Math.min(failing, 2)} frames`)
    }
    const failures = times(3, (i) => `PACT_IO after ${i} frames`)
    t.strictSame([...outcomes], [...failures, 'ok after 2 frames'])
  },
)

t.test('a read that fails is PACT_IO, and can be tried again', async (t) => {
  const first = await smallShadowStore(t)
  await putAll(first.db, numbered(200))
  await first.db.close()
  const { db, disk } = await smallShadowStore(t, {}, first.directory)
  const scan = db.range()[Symbol.iterator]()
  const seen = [scan.next().value]
  disk.interceptRead = () => {
    throw systemError('EIO')
  }
  const failure = { code: 'PACT_IO', cause: { code: 'EIO' } }
  t.throws(() => db.get('k000150'), failure)
  t.throws(() => {
    for (;;) seen.push(scan.next().value)
  }, failure)
  await t.rejects(
    db.transaction((tx) => tx.get('k000150')),
    failure,
  )
  await t.rejects(db.put('k000150', 0), failure)
  disk.interceptRead = (proceed) => proceed()
  t.strictSame(Object.fromEntries([...seen, ...scan]), numbered(200))
  t.equal(await outcome(db.put('k000150', 0)), 'ok')
})

t.test(
  'a transaction that scans and writes keeps its writes in memory, not the pages',
  async (t) => {
    const main = async ({ open, say }, directory) => {
      const db = await open(directory, { recovery: 'shadow' })
      await db.transaction((tx) => {
        for (let i = 0; i < 20_000; i++) void tx.put(`k${i}`, i)
      })
      await db.transaction(async (tx) => {
        for await (const [key, value] of tx.range()) await tx.put(key, value + 1)
        for (let i = 0; i < 3; i++)
          await new Promise((resolve) => setTimeout(resolve, 10, globalThis.gc()))
        say(process.memoryUsage().arrayBuffers)
      })
    }
    const memory = await startChild(t, main, [newDirectory()], { flags: ['--expose-gc'] }).next()
    t.ok(memory < 15e6, `${memory} bytes are in use`)
  },
)
