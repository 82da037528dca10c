import { chmodSync, statSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { isPending, outcome, times, until } from '../support/async.js'
import { faultyStore, systemError } from '../support/faulty-disk.js'
import {
  afterCrash,
  contents,
  crashImage,
  fileNames,
  newestFile,
  newDirectory,
  newStore,
  openIn,
  putAll,
} from '../support/stores.js'

const MEGABYTE = Buffer.alloc(1e6)

t.test(
  'a checkpoint syncs the file, then names it, then syncs the name, then drops the old',
  async (t) => {
    const { db, disk } = await faultyStore(t)
    await db.put('a', 1)
    disk.calls = []
    await db.checkpoint()
    const steps = disk.calls.filter((call) => /^(write|sync|rename|remove)/.test(call))
    const sealing = steps.splice(steps.indexOf('write pact.seal.tmp'), 4)
    t.match(sealing.at(-1), /^syncDirectory/)
    t.match(steps.slice(-5), [
      /^write pact-000002/,
      /^sync pact-000002/,
      /^rename/,
      /^syncDirectory/,
      'remove pact-000001.log',
    ])
  },
)

t.test('commits go on during a checkpoint, and a kill at any step loses none', async (t) => {
  const { db, disk, directory } = await faultyStore(t)
  await putAll(db, { kept: 1, deleted: 1, large: MEGABYTE })
  const images = []
  let acknowledged = 0
  let isCommitting = false
  disk.intercept = async ({ method, name }, proceed) => {
    const result = await proceed()
    images.push([crashImage(directory), acknowledged])
    if (!isCommitting && !(name === 'pact-000001.log' && /write|sync/.test(method))) {
      isCommitting = true
      const commit = db.transaction(async (tx) => {
        await tx.delete('deleted')
        return tx.update('count', (count = 0) => count + 1)
      })
      await isPending(commit.then((count) => ([acknowledged, isCommitting] = [count, false])))
    }
    return result
  }
  await db.checkpoint()
  disk.intercept = (_, proceed) => proceed()
  await until(() => !isCommitting)
  t.ok(acknowledged > 3)
  for (const [image, count] of [...images, [crashImage(directory), acknowledged]]) {
    const again = (await openIn(t, image)).db
    t.ok(
      (again.get('count') ?? 0) >= count &&
        again.has('kept') &&
        again.has('deleted') !== again.has('count'),
    )
    t.equal(fileNames(image).length, 2, 'and nothing is left over')
  }
})

t.test('a failure at any step of a checkpoint loses nothing', async (t) => {
  const outcomes = new Set()
  for (let step = 0, hasFired = true; hasFired; step++) {
    const { db, disk, directory } = await faultyStore(t)
    await db.put('before', 1)
    disk.failCall(step, 'EIO')
    const checkpoint = await outcome(db.checkpoint())
    hasFired = disk.calls.length > step
    disk.intercept = (_, proceed) => proceed()
    const put = await outcome(db.put('after', 2))
    outcomes.add(`${checkpoint} ${put}`)
    t.strictSame(
      contents((await afterCrash(t, directory)).db),
      put === 'ok' ? { after: 2, before: 1 } : { before: 1 },
    )
    t.notOk(fileNames(directory).some((name) => name.endsWith('.tmp')))
  }
  t.strictSame(outcomes, new Set(['PACT_IO ok', 'PACT_IO PACT_IO', 'ok ok']))
})

t.test('a rename that happens but reports failure does not hide later commits', async (t) => {
  const { db, disk, directory } = await faultyStore(t)
  disk.intercept = ({ method }, proceed) =>
    method === 'rename' ? proceed().then(() => Promise.reject(systemError('EIO'))) : proceed()
  t.equal(await outcome(db.checkpoint()), 'PACT_IO')
  await db.put('after', 1)
  t.equal((await afterCrash(t, directory)).db.get('after'), 1)
})

t.test('a rename that a virus scanner fails three times is tried again', async (t) => {
  const { db, disk, directory, warnings } = await faultyStore(t)
  await db.put('a', 1)
  disk.fail('rename', 'EPERM', { count: 3 })
  await db.checkpoint()
  t.strictSame([fileNames(directory), warnings], [['pact-000002.log', 'pact.seal'], []])
  t.equal((await afterCrash(t, directory)).db.get('a'), 1)
})

t.test(
  'a full disk in a background checkpoint is a warning, and it is tried again later',
  async (t) => {
    const { db, disk, directory, warnings } = await faultyStore(t)
    disk.fail('write', 'ENOSPC', { name: /tmp$/ })
    while (warnings.length === 0) await db.put('k', MEGABYTE)
    t.match(warnings, [{ code: 'PACT_CHECKPOINT_FAILED', message: /ENOSPC/ }])
    t.strictSame(fileNames(directory), ['pact-000001.log', 'pact.seal'])
    t.equal((await afterCrash(t, directory)).db.size, 1)
    while (db.stats().checkpoints === 0) await db.put('k', MEGABYTE)
    t.equal(warnings.length, 1)
  },
)

t.test('commits that outrun a checkpoint wait for it', async (t) => {
  const { db, disk } = await faultyStore(t)
  const slice = disk.hold('open', /tmp$/)
  const checkpoint = db.checkpoint()
  await slice.reached
  await db.put('k', Buffer.alloc(5e6))
  const next = db.put('k', 1)
  t.ok(await isPending(next))
  slice.release()
  await Promise.all([checkpoint, next])
})

t.test('a sync that fails while the checkpoint writes on fails the checkpoint', async (t) => {
  const { db, disk, directory } = await faultyStore(t)
  await Promise.all(times(12, (i) => db.put(`k${i}`, MEGABYTE)))
  const sync = disk.hold('sync', /tmp$/)
  const checkpoint = outcome(db.checkpoint())
  await sync.reached
  disk.calls = []
  await until(() => disk.calls.some((call) => /^write .*tmp$/.test(call)))
  sync.release('EIO')
  t.equal(await checkpoint, 'PACT_IO')
  t.notOk(
    disk.calls.some((call) => /^sync .*tmp$/.test(call)),
    'and is not tried again',
  )
  t.strictSame(fileNames(directory), ['pact-000001.log', 'pact.seal'])
  t.equal((await afterCrash(t, directory)).db.size, 12)
})

t.test(
  'large values are not rewritten until they waste space, and take a bounded amount',
  async (t) => {
    const { db, disk, directory } = await faultyStore(t)
    const value = Buffer.alloc(200_000)
    const count = 200
    const putFive = (first) =>
      Promise.all(times(5, (i) => db.put(`k${(first + i) % count}`, value)))
    let next = 0
    for (; next < count; next += 5) await putFive(next)
    t.strictSame(fileNames(directory), ['pact-000001.log', 'pact.seal'])

    let peak = 0
    disk.intercept = ({ method }, proceed) => {
      const sizeOf = (name) => statSync(join(directory, name), { throwIfNoEntry: false })?.size ?? 0
      if (method === 'remove')
        peak = Math.max(
          peak,
          fileNames(directory).reduce((sum, name) => sum + sizeOf(name), 0),
        )
      return proceed()
    }
    for (; db.stats().checkpoints < 2; next += 5) await putFive(next)
    const live = count * value.length
    t.ok(peak > 2 * live && peak < 3 * live + 20e6, `the peak was ${peak} bytes`)
  },
)

t.test('deleting gives the space back', async (t) => {
  const { db, directory } = await newStore(t)
  await Promise.all(times(20, (i) => db.put(`k${i}`, MEGABYTE)))
  await db.checkpoint()
  await Promise.all(times(20, (i) => db.delete(`k${i}`)))
  await db.close()
  t.ok((await openIn(t, directory)).db.stats().diskBytes < 1000)
})

t.test('a large prepared transaction does not cause one checkpoint after another', async (t) => {
  const { db } = await newStore(t)
  const tx = db.begin()
  await tx.put('large', Buffer.alloc(10e6))
  await tx.prepare('U')
  await db.checkpoint()
  const before = db.stats().checkpoints
  for (let i = 0; i < 5; i++) await db.put('k', i)
  await db.close()
  t.equal(db.stats().checkpoints, before)
})

t.test('the log stays bounded though no run lives to finish a checkpoint', async (t) => {
  let directory = newDirectory()
  let largest = 0
  for (let run = 0; run < 25; run++) {
    const { db, disk } = await faultyStore(t, {}, directory)
    const checkpoint = disk.hold('open', /log.tmp$/)
    await db.put('k', MEGABYTE)
    largest = Math.max(largest, db.stats().diskBytes)
    directory = crashImage(directory)
    checkpoint.release('EIO')
  }
  t.ok(largest < 14e6, `it was at most ${largest} bytes`)
})

t.test('relaxed commits are synced in the old log before the switch', async (t) => {
  const { db, disk } = await faultyStore(t, { durability: 'relaxed' })
  await db.put('k', 1)
  disk.fail('syncDirectory', 'EIO')
  await t.rejects(db.checkpoint(), { code: 'PACT_IO', message: /must wait for a reopen/ })
  t.equal(await outcome(db.close()), 'ok')
})

t.test('a new log is as private as the old one', async (t) => {
  const { db, directory } = await newStore(t)
  chmodSync(newestFile(directory), 0o620)
  await db.checkpoint()
  t.equal(statSync(newestFile(directory)).mode & 0o777, 0o620)
})
