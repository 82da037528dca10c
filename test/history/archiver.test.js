import { spawnSync } from 'node:child_process'
import { cpSync, existsSync, mkdirSync, readdirSync, rmSync, statSync, truncateSync } from 'node:fs'
import { join } from 'node:path'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { verify } from 'pactdb'
import t from 'tap'
import { FaultyDisk, systemError } from '../support/faulty-disk.js'
import { newDirectory } from '../support/stores.js'
import {
  breakHistory,
  checkRestores,
  codesOf,
  filesIn,
  flipByte,
  GONE,
  historyStore,
  HOUR,
  imageOf,
  ManualClock,
  METHODS,
  ownHistory,
  positionsAfter,
  restored,
  stateOf,
  write,
} from './support.js'

async function until(condition) {
  while (!condition()) await new Promise((resolve) => setTimeout(resolve, 2))
}

for (const recovery of METHODS) {
  t.test(`${recovery}: a commit starts a round, and an idle store runs none`, async (t) => {
    const { db, time, disk } = await historyStore(t, { recovery, history: { maxAge: Infinity } })
    t.strictSame(time.delays, [])
    disk.calls = []
    await write(db, 3)
    t.notMatch(disk.calls.join(), /history/, 'commits do not wait for history')
    time.skip(100)
    t.match(db.stats().history, { lagCommits: 3, lagMs: 100, bytes: 0 })
    time.advance(150)
    await until(() => db.stats().history.lagCommits === 0)
    await db.flush()
    t.match(db.stats().history, { newest: { position: db.position }, lagMs: 0 })
    t.strictSame(time.delays, [])
  })

  t.test(
    `${recovery}: relaxed commits reach history only once the store has synced them`,
    async (t) => {
      const { db, time, disk } = await historyStore(t, { recovery, durability: 'relaxed' })
      const sync = disk.hold('sync', /^pact-/)
      await write(db, 2)
      disk.calls = []
      time.advance(250)
      await sync.reached
      t.strictSame(
        disk.calls.filter((call) => /history/.test(call)),
        ['list pact.history'],
      )
      sync.release()
      await until(() => db.stats().history.lagCommits === 0)
    },
  )

  t.test(`${recovery}: a round leaves out a commit that is still being synced`, async (t) => {
    const { db, directory, time, disk, warnings } = await historyStore(t, { recovery })
    const states = await write(db, 1)
    const sync = disk.hold('sync', /^pact-/)
    const failing = t.rejects(db.put('unsynced', 1))
    await sync.reached
    time.advance(250)
    await new Promise(setImmediate)
    sync.release('EIO')
    await failing
    await db.flush()
    t.strictSame(await restored(ownHistory(directory)), states[0])
    t.strictSame(warnings, [])
  })

  t.test(`${recovery}: a crash or a failure at any call of history leaves no gap`, async (t) => {
    const options = { recovery, history: { maxBytes: 2000 } }
    const prepared = await historyStore(t, options)
    const states = await write(prepared.db, 4, 200)
    await prepared.db.flush()
    states.push(...(await write(prepared.db, 4, 200)))
    const start = imageOf(prepared.directory)

    const check = async (directory, label) => {
      const { db, warnings } = await historyStore(t, {}, { directory })
      await db.close()
      const { oldest, newest, bytes } = db.stats().history
      const first = states.find(({ position }) => position === oldest.position)
      const found = [
        await restored(ownHistory(directory), oldest.position),
        await restored(ownHistory(directory)),
      ]
      const leftovers = readdirSync(ownHistory(directory)).filter(
        (name) => !/\.(commits|seal)$/.test(name),
      )
      t.strictSame(
        [found, newest.position, warnings, bytes <= 2000, leftovers.length],
        [[first, states[7]], db.position, [], true, 1],
        label,
      )
    }
    const isChange = ({ method, path }) =>
      /history/.test(path) && /write|sync|rename|remove|truncate/.test(method)
    // The calls on history's files are the same under both methods, so each takes half of them.
    for (let number = METHODS.indexOf(recovery), image = start; image !== undefined; number += 2) {
      const [directory, disk] = [imageOf(start), new FaultyDisk()]
      let left = number
      image = undefined
      disk.intercept = (call, proceed) => {
        if (!isChange(call) || left-- !== 0) return proceed()
        image = imageOf(directory)
        throw systemError('EIO')
      }
      const { db, warnings } = await historyStore(t, {}, { directory, disk })
      await db.flush()
      await db.close()
      if (image === undefined) t.ok(number > 20)
      else await check(image, `a crash at call ${number}`)
      t.notOk(codesOf(warnings).includes('PACT_HISTORY_LOST'))
      await check(directory, `a failure of call ${number}`)
    }
  })

  t.test(
    `${recovery}: while history fails, commits go on, and it catches up by itself`,
    async (t) => {
      const { db, directory, disk, time, warnings } = await historyStore(t, { recovery })
      const start = db.position
      const mend = breakHistory(disk, systemError('ENOSPC'))
      const states = []
      for (const delay of [500, 1000, 2000]) {
        states.push(...(await write(db, 1)))
        await db.flush()
        t.strictSame(time.delays, [delay])
      }
      t.equal((await positionsAfter(db, start)).length, 3)
      t.equal(db.stats().history.lagCommits, 3)
      mend()
      time.advance(2000)
      await until(() => db.stats().history.lagCommits === 0)
      await checkRestores(t, ownHistory(directory), states)
      t.strictSame(codesOf(warnings), ['PACT_HISTORY_FAILED'])
    },
  )

  t.test(
    `${recovery}: a stretch that could not be kept is gone, and a new base copy follows`,
    async (t) => {
      const { db, directory, disk, time, warnings } = await historyStore(t, { recovery })
      const step = async () => {
        time.skip(1000)
        return (await write(db, 1))[0]
      }
      const before = [await step(), await step()]
      await db.flush()
      const mend = breakHistory(disk, systemError('EIO'))
      const lost = await step()
      const lostAt = new Date(time.clock.date())
      const after = [await step()]
      await db.checkpoint()
      mend()
      await db.flush()
      after.push(await step())
      await db.flush()

      t.strictSame(codesOf(warnings), ['PACT_HISTORY_FAILED', 'PACT_HISTORY_LOST'])
      for (const from of [directory, ownHistory(directory)]) {
        await checkRestores(t, from, [...before, ...after])
        for (const to of [lost.position, lostAt])
          await t.rejects(restored(from, to), { ...GONE, message: /, and from/ })
      }
      const feed = db.changes({ after: before[0].position })
      t.equal((await feed.next()).value.position, before[1].position)
      await t.rejects(feed.next(), GONE)
      t.equal((await verify(directory)).ok, true)

      time.skip(31 * HOUR)
      await db.close()
      t.equal(filesIn(ownHistory(directory), '.base').length, 1, 'the old stretch ages out')
    },
  )

  t.test(
    `${recovery}: history stays within maxBytes, and all that it keeps can be restored`,
    async (t) => {
      const maxBytes = 16_000
      const { db, directory, warnings, disk } = await historyStore(t, {
        recovery,
        history: { maxBytes },
      })
      const states = []
      for (let i = 0; i < 25; i++) {
        states.push(...(await write(db, 4, 300)))
        await db.flush()
      }
      await db.close()
      const { oldest, bytes } = db.stats().history
      const sizes = filesIn(ownHistory(directory), '.commits').map((path) => statSync(path).size)
      t.equal(
        bytes,
        sizes.reduce((sum, size) => sum + size),
      )
      t.ok(bytes <= maxBytes && bytes > maxBytes / 2)
      t.ok(disk.calls.filter((call) => /^rename .*\.base/.test(call)).length < 12)
      const first = states.findIndex(({ position }) => position === oldest.position)
      await checkRestores(t, directory, [states[first], states[first + 1], states.at(-2)])
      await t.rejects(restored(directory, states[first - 1].position), GONE)
      t.strictSame([warnings, (await verify(directory)).problems], [[], []])
    },
  )

  t.test(`${recovery}: with a mirror, either directory has all of history`, async (t) => {
    const mirror = newDirectory()
    const { db, directory } = await historyStore(t, { recovery, mirror })
    const states = [stateOf(db), ...(await write(db, 2))]
    await db.checkpoint()
    await db.close()
    for (const side of [directory, mirror]) await checkRestores(t, side, states)

    rmSync(directory, { recursive: true })
    for (const readOnly of [true, false]) {
      const again = await historyStore(t, { mirror, readOnly }, { directory })
      t.equal((await positionsAfter(again.db, states[0].position)).length, 2)
      await again.db.close()
    }
    for (const path of filesIn(mirror)) rmSync(path)
    const { db: repaired } = await historyStore(t, { mirror }, { directory })
    t.equal((await positionsAfter(repaired, states[0].position)).length, 2)
  })

  t.test(
    `${recovery}: a store that is put back keeps the other branch, and begins anew`,
    async (t) => {
      const { db, directory } = await historyStore(t, { recovery })
      const shared = await write(db, 2)
      const older = imageOf(directory)
      const abandoned = await write(db, 2)
      await db.close()
      cpSync(ownHistory(directory), ownHistory(older), { recursive: true })

      const again = await historyStore(t, {}, { directory: older })
      await again.db.put('other', 1)
      const own = [stateOf(again.db), ...(await write(again.db, 2))]
      await again.db.checkpoint()
      t.strictSame(codesOf(again.warnings), ['PACT_HISTORY_LOST'])
      t.strictSame(
        await positionsAfter(again.db, shared[0].position),
        [shared[1], ...own].map(({ position }) => position),
      )
      await t.rejects(positionsAfter(again.db, abandoned[0].position), GONE)
      await checkRestores(t, ownHistory(older), [...shared, ...abandoned, ...own])
    },
  )
}

t.test('commits expire while the store is idle, or closed', async (t) => {
  const store = await historyStore(t, { history: { maxAge: HOUR } })
  const { db, directory, time } = store
  const old = await write(db, 2)
  time.skip(HOUR / 2)
  const recent = await write(db, 2)
  await db.flush()
  t.strictSame(time.delays, [0.75 * HOUR])
  time.advance(0.75 * HOUR)
  await until(() => db.stats().history.oldest.position === old[1].position)
  await t.rejects(restored(directory, old[0].position), GONE)
  await checkRestores(t, directory, [old[1], ...recent])
  await db.close()

  time.skip(HOUR)
  const again = await historyStore(t, {}, store)
  await until(() => again.db.stats().history.bytes === 0)
  const later = await write(again.db, 1)
  await again.db.close()
  await checkRestores(t, ownHistory(directory), [recent[1], ...later])
})

t.test('a position older than the timeline is checked against history', async (t) => {
  const first = await historyStore(t)
  const [{ position }] = await write(first.db, 1)
  // A failed write begins a new epoch, as a restart does.
  for (let i = 0; i < 260; i++) {
    first.disk.fail('write', 'ENOSPC', { name: /\.log$/ })
    await first.db.put('a', 0).catch(() => undefined)
    await first.db.put('a', i)
  }
  await first.db.flush()
  t.equal((await positionsAfter(first.db, position)).length, 260)
  const forged = position.slice(0, -1) + (position.endsWith('0') ? '1' : '0')
  await t.rejects(positionsAfter(first.db, forged), GONE)
  await t.rejects(restored(first.directory, forged), GONE)
  t.equal((await restored(first.directory, position)).position, position)
})

t.test('what a failed sync covered is written again', async (t) => {
  const { db, directory, disk } = await historyStore(t)
  await write(db, 1)
  await db.flush()
  const [segment] = filesIn(ownHistory(directory), '.commits')
  const synced = statSync(segment).size
  await write(db, 1)
  disk.fail('sync', 'EIO', { name: /\.commits/ })
  await db.flush()
  t.equal(db.stats().history.lagCommits, 1)
  const written = []
  disk.intercept = ({ method, path, args }, proceed) => {
    if (method === 'write' && path === segment) written.push(args[1] + args[0].length)
    return proceed()
  }
  await db.flush()
  t.ok(written[0] > synced && written[0] === statSync(segment).size)
  t.equal(db.stats().history.lagCommits, 0)
})

t.test('a torn tail of history is mended from the store', async (t) => {
  const { db, directory } = await historyStore(t)
  const states = await write(db, 2)
  await db.flush()
  states.push(...(await write(db, 2)))
  await db.flush()
  const image = imageOf(directory)
  const [segment] = filesIn(ownHistory(image), '.commits')
  truncateSync(segment, statSync(segment).size - 9)
  const again = await historyStore(t, {}, { directory: image })
  await checkRestores(t, ownHistory(image), states)
  t.strictSame(again.warnings, [])
})

t.test('damaged or missing history never keeps the store from opening', async (t) => {
  const { db, directory } = await historyStore(t, { history: { maxAge: HOUR } })
  await write(db, 3)
  await db.close()
  const harms = [
    (history) => flipByte(filesIn(history, '.commits')[0], -3),
    (history) => flipByte(filesIn(history, '.base')[0], 3),
    (history) => rmSync(filesIn(history, '.base')[0]),
    (history) => rmSync(history, { recursive: true }),
  ]
  for (const harm of harms) {
    const image = imageOf(directory)
    harm(ownHistory(image))
    const again = await historyStore(t, {}, { directory: image })
    const states = [stateOf(again.db), ...(await write(again.db, 2))]
    await again.db.flush()
    t.strictSame(codesOf(again.warnings), ['PACT_HISTORY_LOST'])
    await checkRestores(t, ownHistory(image), states)
    again.time.skip(2 * HOUR)
    await again.db.close()
    t.strictSame((await verify(image)).problems, [], 'the damage ages out')
  }
})

t.test('if retention meets damage, the store gives the next base copy', async (t) => {
  const plain = await historyStore(t, { history: false })
  await write(plain.db, 3)
  await plain.db.close()
  const { db, directory, time, warnings } = await historyStore(
    t,
    { history: { maxAge: HOUR } },
    plain,
  )
  const states = await write(db, 2)
  flipByte(filesIn(ownHistory(directory), '.base')[0], 100)
  time.skip(2 * HOUR)
  await db.close()
  t.strictSame(codesOf(warnings), ['PACT_HISTORY_LOST'])
  t.strictSame(await restored(ownHistory(directory)), states[1])
  t.match(db.stats().history, { bytes: 0 })
})

t.test('history that is removed under a live store is noticed', async (t) => {
  const { db, directory, warnings } = await historyStore(t)
  await write(db, 1)
  await db.flush()
  rmSync(ownHistory(directory), { recursive: true })
  const states = await write(db, 1)
  await db.flush()
  t.strictSame(codesOf(warnings), ['PACT_HISTORY_LOST'])
  await checkRestores(t, ownHistory(directory), states)
})

t.test('flush() and close() notice any file that is gone, and write a base copy', async (t) => {
  const picks = [
    (outside) => filesIn(outside, '.base'),
    (outside) => [filesIn(outside, '.commits')[1]],
    (outside) => readdirSync(outside).map((name) => join(outside, name)),
  ]
  for (const pick of picks) {
    for (const method of ['flush', 'close']) {
      const outside = newDirectory()
      const history = { directory: outside, maxBytes: 16_000 }
      const { db, warnings } = await historyStore(t, { history })
      const states = await write(db, 3, 1000)
      await db.flush()
      for (const path of pick(outside)) rmSync(path, { recursive: true })
      await db[method]()
      t.strictSame(codesOf(warnings), ['PACT_HISTORY_LOST'])
      t.strictSame(await restored(outside).catch(String), states[2])
    }
  }
})

t.test('an idle store whose history directory is gone warns, and shows a lag', async (t) => {
  const outside = newDirectory()
  const { db, warnings } = await historyStore(t, { history: { directory: outside } })
  const states = await write(db, 2)
  await db.flush()
  rmSync(outside, { recursive: true })
  await db.flush()
  t.strictSame([codesOf(warnings), db.stats().history.lagCommits], [['PACT_HISTORY_FAILED'], 2])
  mkdirSync(outside)
  await db.flush()
  t.strictSame(await restored(outside), states[1])
})

t.test('a full disk is freed of a stretch that has expired', async (t) => {
  const { db, directory, disk, time } = await historyStore(t, { history: { maxAge: HOUR } })
  const mend = breakHistory(disk, systemError('EIO'))
  await write(db, 1)
  await db.checkpoint()
  mend()
  await db.flush()
  const [oldBase] = filesIn(ownHistory(directory), '.base')
  disk.intercept = ({ method, path }, proceed) =>
    method === 'write' && /history-/.test(path) && existsSync(oldBase)
      ? Promise.reject(systemError('ENOSPC'))
      : proceed()
  await write(db, 1)
  await db.flush()
  t.equal(db.stats().history.lagCommits, 1)
  time.skip(HOUR)
  await db.flush()
  t.equal(db.stats().history.lagCommits, 0)
})

t.test('a disk that hangs holds up neither a checkpoint nor close() for good', async (t) => {
  const time = new ManualClock()
  const { after } = time.clock
  let isHung = false
  time.clock.after = (delay, callback) => after(isHung ? Math.min(delay, 1) : delay, callback)
  const { db, disk, warnings } = await historyStore(t, { recovery: 'shadow' }, { time })
  const sync = disk.hold('sync', /\.commits/)
  await write(db, 1)
  time.advance(250)
  await sync.reached
  isHung = true
  await db.checkpoint()
  await write(db, 1)
  await db.close()
  t.match(warnings, [{ code: 'PACT_HISTORY_FAILED', message: /has not answered/ }])
  sync.release()
})

t.test('a disk that hangs holds up no kind of open for good', async (t) => {
  const history = { directory: newDirectory() }
  const { db, directory } = await historyStore(t, { history })
  await db.close()
  for (const options of [{ readOnly: true, history }, { history }, { history: false }]) {
    const [time, disk] = [new ManualClock(), new FaultyDisk()]
    const { after } = time.clock
    time.clock.after = (delay, callback) => after(Math.min(delay, 1), callback)
    disk.intercept = ({ path }, proceed) =>
      path.startsWith(history.directory) ? new Promise(() => undefined) : proceed()
    const again = await historyStore(t, options, { directory, time, disk })
    await again.db.close()
    t.strictSame(codesOf(again.warnings), options.readOnly ? [] : ['PACT_HISTORY_FAILED'])
  }
})

t.test('a slow disk with many segments does not pass for one that hangs', async (t) => {
  const history = { directory: newDirectory(), maxBytes: 16_000 }
  const { db, directory } = await historyStore(t, { history })
  await write(db, 10, 1000)
  await db.close()
  t.equal(filesIn(history.directory, '.commits').length, 10)
  for (const readOnly of [true, false]) {
    const [time, disk, checks] = [new ManualClock(), new FaultyDisk(), new Set()]
    const { after } = time.clock
    time.clock.after = (delay, callback) => {
      if (delay !== 1000) return after(delay, callback)
      checks.add(callback)
      return () => checks.delete(callback)
    }
    // Each segment takes a second to open.
    disk.intercept = async ({ method, name }, proceed) => {
      if (method === 'open' && name.endsWith('.commits')) {
        for (const check of [...checks]) check()
        await nextTurn()
      }
      return proceed()
    }
    const again = await historyStore(t, { readOnly, history }, { directory, time, disk })
    t.strictSame([again.warnings, again.db.stats().history.newest?.position], [[], db.position])
    await again.db.close()
  }
})

t.test('an event loop that was blocked does not pass for a disk that hangs', async (t) => {
  const { db, disk, time, warnings } = await historyStore(t)
  await write(db, 1)
  const sync = disk.hold('sync', /\.commits/)
  time.advance(250)
  await sync.reached
  // After a long block, the timer fires before the disk's answer is seen.
  const { after } = time.clock
  time.clock.after = (_, callback) => {
    time.clock.after = after
    return after(0, () => (callback(), sync.release()))
  }
  await db.flush()
  t.strictSame([warnings, db.stats().history.lagCommits], [[], 0])
})

t.test('the idle time before a prepared transaction does not count as lag', async (t) => {
  const { db, time } = await historyStore(t)
  time.skip(HOUR)
  const tx = db.begin()
  await tx.put('a', 1)
  await tx.prepare('id')
  await db.commitPrepared('id')
  time.skip(100)
  t.match(db.stats().history, { lagCommits: 1, lagMs: 100 })
})

t.test('a process that ends without close() exits, and loses nothing', async (t) => {
  const [directory, outside] = [newDirectory(), newDirectory()]
  const script = `
    import { open } from 'pactdb'
    const db = await open(process.argv[1], { history: { directory: process.argv[2] } })
    await db.put('a', 1)`
  const args = ['--input-type=module', '-e', script, directory, outside]
  t.equal(spawnSync(process.execPath, args, { cwd: import.meta.dirname }).status, 0)
  await historyStore(t, {}, { directory })
  t.strictSame((await restored(outside)).objects, { a: 1 })
})
