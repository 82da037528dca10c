import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { open } from 'pactdb'
import t from 'tap'
import { destroyStore, system } from '../../dist/engine/index.js'
import { FaultyDisk } from '../support/faulty-disk.js'
import { newDirectory, openIn } from '../support/stores.js'
import {
  bytesIn,
  checkRestores,
  codesOf,
  filesIn,
  GONE,
  historyStore,
  imageOf,
  METHODS,
  ownHistory,
  restored,
  stateOf,
  write,
} from './support.js'

const FORMAT = { code: 'PACT_FORMAT' }

async function withOutside(t, options) {
  const outside = join(newDirectory(), 'history')
  const store = await historyStore(t, { history: { directory: outside }, ...options })
  const states = await write(store.db, 2)
  await store.db.close()
  return { ...store, outside, states }
}

for (const recovery of METHODS) {
  t.test(
    `${recovery}: the setting is remembered, saved only when it changes, and not copied`,
    async (t) => {
      const { directory, outside } = await withOutside(t, { recovery })
      const before = [bytesIn(directory), bytesIn(outside)]
      for (const history of [undefined, true, { directory: outside }]) {
        const { db } = await openIn(t, directory, { recovery, history })
        t.equal(db.stats().history.directory, outside)
        await db.close()
      }
      await (await open(directory, { readOnly: true, history: false })).close()
      t.strictSame([bytesIn(directory), bytesIn(outside)], before)

      const { db } = await openIn(t, directory, { recovery, history: { maxBytes: 1 } })
      await db.checkpoint()
      const backup = newDirectory()
      await db.backup(backup)
      await db.close()
      t.equal((await openIn(t, backup, { recovery })).db.stats().history, undefined)
      const again = await openIn(t, directory, { recovery })
      await write(again.db, 1)
      await again.db.close()
      t.match(again.db.stats().history, { directory: outside, bytes: 0, lagCommits: 0 })
    },
  )

  t.test(`${recovery}: history can be turned on later, off, and on again`, async (t) => {
    const { db, directory } = await openIn(t, newDirectory(), { recovery })
    const states = await write(db, 2)
    await db.close()
    const reports = []
    const on = await historyStore(
      t,
      { onProgress: (report) => reports.push(report) },
      { directory },
    )
    const last = reports.at(-1)
    t.strictSame([last.task, last.done], ['history', last.total])
    await checkRestores(t, ownHistory(directory), [states[1]])
    await t.rejects(restored(directory, states[0].position), GONE)
    await on.db.close()

    const off = await historyStore(t, { history: false }, { directory })
    t.notOk(existsSync(ownHistory(directory)))
    await write(off.db, 2)
    await off.db.close()
    const again = await historyStore(t, {}, { directory })
    t.equal(again.db.stats().history.oldest.position, again.db.position)
    t.strictSame(
      [on, off, again].flatMap(({ warnings }) => warnings),
      [],
    )
    await again.db.close()
    await destroyStore(system, directory)
    t.notOk(existsSync(directory))
  })
}

t.test(
  'turning history off removes only its own files, and can be finished after a crash',
  async (t) => {
    const { directory, outside } = await withOutside(t)
    writeFileSync(join(outside, 'notes.txt'), '')
    const disk = new FaultyDisk()
    const removal = disk.hold('remove', /\.base$/)
    const opening = historyStore(t, { history: false }, { directory, disk })
    await removal.reached
    const [image, outsideImage] = [imageOf(directory), imageOf(outside)]
    removal.release()
    await (await opening).db.close()
    t.strictSame(readdirSync(outside), ['notes.txt'])

    rmSync(outside, { recursive: true })
    renameSync(outsideImage, outside)
    for (const path of filesIn(directory)) rmSync(path)
    cpSync(image, directory, { recursive: true })
    await historyStore(t, { history: false }, { directory })
    t.strictSame(readdirSync(outside), ['notes.txt'])
  },
)

t.test(
  'a new directory begins a new history, and an old outside one is left as a backup',
  async (t) => {
    const { db, directory } = await historyStore(t)
    await db.close()
    const [first, second] = [newDirectory(), newDirectory()]
    const states = []
    for (const outside of [first, second, first]) {
      const store = await historyStore(t, { history: { directory: outside } }, { directory })
      states.push(...(await write(store.db, 1)))
      await store.db.close()
      t.match(store.warnings, [{ code: 'PACT_HISTORY_MOVED', message: outside }])
      t.equal(store.warnings.length, 1)
    }
    t.notOk(existsSync(ownHistory(directory)))
    await checkRestores(t, first, states)
    await checkRestores(t, second, states.slice(0, 2))
  },
)

t.test('a new directory that cannot be used is an error, and is not remembered', async (t) => {
  const { outside, directory: other } = await withOutside(t)
  const [directory, mirror, foreign, cluttered] = Array.from({ length: 4 }, newDirectory)
  writeFileSync(join(foreign, 'notes.txt'), '')
  mkdirSync(join(cluttered, 'lost+found'))
  const attempt = (path) => open(directory, { mirror, history: { directory: path } })
  const before = bytesIn(outside)
  for (const path of [directory, join(directory, 'in'), join(mirror, 'in')])
    await t.rejects(attempt(path), TypeError)
  await t.rejects(attempt(foreign), { code: 'PACT_NOT_A_STORE', message: /notes.txt/ })
  await t.rejects(attempt(join(foreign, 'notes.txt', 'below')), { code: 'PACT_IO' })
  await t.rejects(attempt(other), FORMAT)
  await t.rejects(attempt(outside), { ...FORMAT, message: /another store/ })
  t.strictSame([bytesIn(outside), readdirSync(foreign)], [before, ['notes.txt']])

  const disk = new FaultyDisk()
  disk.fail('write', 'ENOSPC', { name: /\.base/ })
  await t.rejects(disk.open(directory, { history: { directory: cluttered } }), { code: 'PACT_IO' })
  const db = await open(directory, { mirror, onWarning: () => undefined })
  t.equal(db.stats().history, undefined)
  await db.close()
  await (await attempt(cluttered)).close()
})

t.test('a copy of the directory is refused the history, and a moved store goes on', async (t) => {
  const { directory, outside, states } = await withOutside(t)
  const before = bytesIn(outside)
  const copy = imageOf(directory)
  await t.rejects(open(copy), { ...FORMAT, message: /of which this store is a copy/ })
  await (await open(copy, { history: false })).close()
  t.strictSame(bytesIn(outside), before)

  const [stale, moved] = [imageOf(directory), join(newDirectory(), 'moved')]
  renameSync(directory, moved)
  const { db, warnings } = await openIn(t, moved, { recovery: 'log' })
  await t.rejects(open(stale), FORMAT)
  states.push(...(await write(db, 1)))
  await db.close()
  await checkRestores(t, outside, states)
  t.strictSame(warnings, [])

  rmSync(moved, { recursive: true })
  await t.rejects(open(stale), { ...FORMAT, message: /which this store lacks/ })
  await (await open(stale, { history: false })).close()
  await checkRestores(t, outside, states)
})

t.test('only the directory that named an outside history may remove it', async (t) => {
  const { directory, outside, states } = await withOutside(t)
  const [elsewhere, adopting, inPlace] = Array.from({ length: 3 }, () => imageOf(directory))
  // The original is out of sight, as it is from another machine or container.
  const hidden = join(newDirectory(), 'hidden')
  renameSync(directory, hidden)
  const turnOff = async (path) => {
    const { db, warnings } = await historyStore(t, { history: false }, { directory: path })
    t.equal(db.stats().history, undefined)
    await db.close()
    return warnings
  }
  const left = [{ code: 'PACT_HISTORY_FAILED', message: /may be a copy/ }]

  t.match(await turnOff(elsewhere), left)
  renameSync(inPlace, directory)
  t.match(await turnOff(directory), left)
  rmSync(directory, { recursive: true })
  await (
    await historyStore(t, { history: { maxAge: Infinity } }, { directory: adopting })
  ).db.close()
  t.match(await turnOff(adopting), left)
  await checkRestores(t, outside, states)

  rmSync(adopting, { recursive: true })
  t.strictSame(await turnOff(hidden), [])
  t.strictSame(readdirSync(outside), [])
})

t.test('a directory that is out of reach is a warning, and is not made again', async (t) => {
  const { directory, outside, states } = await withOutside(t)
  renameSync(outside, `${outside}-away`)
  const { db, warnings } = await historyStore(t, { history: { directory: outside } }, { directory })
  states.push(...(await write(db, 1)))
  t.notOk(existsSync(outside))
  await t.rejects(restored(directory, states[0].position), { code: 'PACT_IO' })
  t.strictSame(await restored(directory), stateOf(db))
  renameSync(`${outside}-away`, outside)
  await db.flush()
  await checkRestores(t, outside, states)
  t.strictSame(codesOf(warnings), ['PACT_HISTORY_FAILED'])
})
