import { appendFileSync, readdirSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { verify } from 'pactdb'
import t from 'tap'
import { outcome, times } from '../support/async.js'
import { faultyStore } from '../support/faulty-disk.js'
import {
  contents,
  crashImage,
  damaged,
  dataName,
  isAttached,
  newDirectory,
  newestFile,
  newStore,
  openIn,
  putAll,
  readFiles,
  withAccounts,
} from '../support/stores.js'
import { everyKindOfValue } from '../support/values.js'

t.test('a backup is a store as of one moment, made while commits go on', async (t) => {
  const reports = []
  const { db, disk } = await faultyStore(t, { onProgress: (report) => reports.push(report) })
  await putAll(db, {
    ...everyKindOfValue(),
    ...Object.fromEntries(times(30, (i) => [i, Buffer.alloc(50_000)])),
  })
  const tx = db.begin()
  await tx.put('prepared', 1)
  await tx.prepare('U')
  const before = contents(db)

  const target = join(newDirectory(), 'new', 'backup')
  const write = disk.hold('write', /000001.*tmp/)
  const backup = db.backup(target)
  await write.reached
  await Promise.all([db.put('later', 1), db.delete('map'), db.commitPrepared('U'), db.checkpoint()])
  write.release()
  await Promise.all([backup, db.close()])

  t.equal(statSync(newestFile(target)).mode & 0o777, 0o600, 'as private as a temporary directory')
  t.strictSame(readdirSync(target), [dataName(1), 'pact.seal'])
  const copy = (await openIn(t, target)).db
  t.strictSame(
    [contents(copy), await copy.commitPrepared('U'), copy.get('prepared')],
    [before, true, 1],
  )
  const progress = reports.filter(({ task }) => task === 'backup')
  t.ok(progress.length > 2 && progress.at(-1).done === progress[0].total)
})

t.test('a read-only store can be backed up', async (t) => {
  const { db, directory } = await withAccounts(t)
  const target = newDirectory()
  await (await openIn(t, directory, { readOnly: true })).db.backup(target)
  t.strictSame(contents((await openIn(t, target)).db), contents(db))
})

t.test('a backup replaces nothing', async (t) => {
  const { db, directory } = await withAccounts(t)
  const [other, foreign] = [crashImage(directory), newDirectory()]
  writeFileSync(join(foreign, 'notes.txt'), 'mine')
  for (const target of [directory, other, foreign]) {
    const before = readFiles(target)
    t.equal(await outcome(db.backup(target)), 'PACT_NOT_A_STORE')
    t.strictSame(readFiles(target), before)
  }
  await t.rejects(db.backup(), TypeError)
})

t.test(
  'a backup that is killed is whole, or no store, and one that fails can be repeated',
  async (t) => {
    const { db, disk } = await faultyStore(t)
    await db.put('k', 1)
    const target = newDirectory()
    const images = []
    disk.intercept = (_, proceed) => proceed().finally(() => images.push(crashImage(target)))
    await db.backup(target)
    const found = new Set()
    for (const image of images.filter((image) => readdirSync(image).length > 0)) {
      found.add(
        await openIn(t, image).then(
          ({ db }) => db.get('k'),
          (error) => error.code,
        ),
      )
    }
    t.strictSame(found, new Set(['PACT_NOT_A_STORE', 1]))

    const again = newDirectory()
    disk.fail('write', 'ENOSPC')
    t.equal(await outcome(db.backup(again)), 'PACT_IO')
    await db.backup(again)
    t.equal(await outcome(db.put('k', 2)), 'ok')
  },
)

t.test('a backup that fails at any step leaves nothing behind', async (t) => {
  const { db, disk } = await faultyStore(t, { onWarning: () => undefined })
  await db.put('k', 1)
  const outcomes = new Set()
  for (let step = 0, hasFired = true; hasFired; step++) {
    const target = newDirectory()
    disk.failCall(step, 'EIO')
    const result = await outcome(db.backup(target))
    hasFired = disk.calls.length > step
    disk.intercept = (_, proceed) => proceed()
    const left =
      result === 'ok' ? (await openIn(t, target)).db.get('k') : readdirSync(target).length
    outcomes.add(`${result} ${left}`)
  }
  t.strictSame(outcomes, new Set(['PACT_IO 0', 'ok 1']))
})

t.test('verify passes a live store and a torn tail, and changes nothing', async (t) => {
  const { db, directory } = await newStore(t)
  await putAll(db, Object.fromEntries(times(20_000, (i) => [i, i])))
  const reports = []
  const sound = { ok: true, problems: [] }
  t.strictSame(await verify(directory, { onProgress: (report) => reports.push(report) }), sound)
  t.strictSame(
    reports.filter(({ task }) => task === 'verify').map(({ done }) => done),
    // The commit of an attached store is saved with a token, which is an object too.
    [8192, 16_384, isAttached ? 20_001 : 20_000],
  )

  const torn = crashImage(directory)
  appendFileSync(newestFile(torn), 'half a frame')
  const before = readFiles(torn)
  t.strictSame([await verify(torn), readFiles(torn)], [{ ...sound, tornBytes: 12 }, before])
  await t.rejects(verify(newDirectory()), { code: 'PACT_NOT_A_STORE' })
})

t.test('verify finds damage to the data and to the seal', async (t) => {
  const { db, directory } = await newStore(t)
  const start = statSync(newestFile(directory)).size
  await db.put('k', 'text')
  await db.close()
  const data = damaged(directory, (bytes) => (bytes[start + 36] ^= 1))
  t.match(await verify(data), { ok: false, problems: [{ file: newestFile(data), offset: start }] })
  const seal = damaged(
    directory,
    (bytes) => (bytes[20] ^= 1),
    (image) => join(image, 'pact.seal'),
  )
  t.match(await verify(seal), { ok: false, problems: [{ message: /pact.seal/ }] })
})
