// What a shared store says of itself, and what its copies hold.
import { restore, salvage } from 'pactdb'
import t from 'tap'
import { openEngine, overviewOf, system } from '../../dist/engine/index.js'
import { openStore } from '../../dist/store/open-store.js'
import { pactdb } from '../cli/support.js'
import { outcome, times, until } from '../support/async.js'
import { FaultyDisk, systemError } from '../support/faulty-disk.js'
import { openMember } from '../support/members.js'
import { newDirectory, newStore, openIn } from '../support/stores.js'

/** From an attached store, this leaves tokens of both sorts: objects and metadata records. */
async function fill(db) {
  await Promise.all(times(20, (i) => db.put(`k${i}`, i)))
  const tx = db.begin()
  await tx.put('prepared', 1)
  await tx.prepare('p')
  await db.commitPrepared('p')
}

async function sizeOfFill(t) {
  const { db } = await newStore(t)
  await fill(db)
  return db.stats().liveBytes
}

for (const recovery of ['log', 'shadow']) {
  t.test(`${recovery}: commit tokens count in no size, and go into no copy`, async (t) => {
    const owner = await openMember(t, newDirectory(), { recovery, history: true })
    const { directory } = owner
    const { db } = await openMember(t, directory, { recovery })
    await fill(db)
    const { position } = db
    const { db: reader } = await openIn(t, directory, { recovery, readOnly: true })
    await reader.close()
    const sizes = [
      owner.db.stats(),
      db.stats(),
      reader.stats(),
      await overviewOf(system, directory, {}),
    ]
    t.strictSame(
      sizes.map(({ liveBytes }) => liveBytes),
      Array(4).fill(await sizeOfFill(t)),
    )

    const copiers = {
      "the owner's backup": (into) => owner.db.backup(into),
      "an attached store's backup": (into) => db.backup(into),
      'a restore of the latest state': (into) => restore(directory, into),
      'a restore from history': async (into) => {
        await owner.db.put('later', 1)
        await owner.db.flush()
        await restore(directory, into, { to: position })
      },
      'a conversion': (into) => pactdb(['convert', directory, into]),
      'a salvage': (into) => salvage(directory, into),
    }
    for (const [name, copy] of Object.entries(copiers)) {
      const into = newDirectory()
      await copy(into)
      const engine = await openEngine(system, into, { readOnly: true })
      const found = [engine.objects.has('k19'), engine.objects.secondSpaceSize]
      await engine.close()
      const { metadata } = await overviewOf(system, into, {})
      t.strictSame([...found, [...metadata]], [true, 0, []], name)
    }
  })
}

t.test('commit tokens take none of memoryLimit, before or after a takeover', async (t) => {
  const options = { recovery: 'log', memoryLimit: await sizeOfFill(t) }
  const owner = await openMember(t, newDirectory(), options)
  const { db } = await openMember(t, owner.directory, options)
  await fill(db)
  await owner.db.close()
  await db.delete('k0')
  t.strictSame(
    [await outcome(db.put('k0', 0)), await outcome(db.put('x', 0))],
    ['ok', 'PACT_LIMIT'],
  )
})

/** Opens a store whose clock can be put forward, and whose timers run when `tick` is called. */
async function openWithTicks(t, directory, options) {
  const [disk, timers] = [new FaultyDisk(), new Set()]
  let ahead = 0
  const clock = {
    ...system.clock,
    now: () => system.clock.now() + ahead,
    date: () => system.clock.date() + ahead,
    every: (_, callback) => (timers.add(callback), () => timers.delete(callback)),
  }
  const opener = (path, all) =>
    openStore({ ...system, clock, disk: disk.wrap(system.disk) }, path, all)
  const { db } = await openIn(t, directory, { shared: true, ...options }, opener)
  const tickUntil = (isMet) =>
    until(() => {
      ahead += 1000
      for (const callback of [...timers]) callback()
      return isMet(db.stats().history)
    })
  return { db, disk, tickUntil }
}

for (const readOnly of [false, true]) {
  t.test(`an attached store's stats describe history (readOnly: ${readOnly})`, async (t) => {
    const { db: owner, directory } = await openMember(t, newDirectory(), { history: true })
    await owner.put('a', 1)
    await owner.flush()
    const { db, disk, tickUntil } = await openWithTicks(t, directory, { readOnly })
    const figures = ({ history }) => [
      history?.directory,
      history?.oldest,
      history?.newest,
      history?.lagCommits,
    ]
    t.strictSame(figures(db.stats()), figures(owner.stats()))
    t.ok(db.stats().history.bytes > 0 && db.stats().history.baseBytes > 0)

    await owner.put('a', 2)
    await owner.flush()
    t.equal(db.stats().history.lagCommits, 0, 'a commit since the last look is not lag')
    await tickUntil(({ newest }) => newest.position === owner.position)

    disk.intercept = ({ name }, proceed) =>
      name.includes('history') ? Promise.reject(systemError('EIO')) : proceed()
    await owner.put('a', 3)
    await tickUntil(({ lagCommits }) => lagCommits === 1)
    t.ok(db.stats().history.lagMs > 0, 'a history that cannot be read is seen to lag')
  })
}

t.test('without history, an attached store has no such statistics', async (t) => {
  const { directory } = await openMember(t, newDirectory())
  t.notOk('history' in (await openMember(t, directory)).db.stats())
})
