import assert from 'node:assert/strict'
import { copyFileSync, existsSync, rmSync, statSync, symlinkSync, truncateSync } from 'node:fs'
import { basename, join } from 'node:path'
import { open, salvage, verify } from 'pactdb'
import t from 'tap'
import { systemClock } from '../../dist/base/clock.js'
import { nodeDisk } from '../../dist/disk/node-disk.js'
import { salvageStore } from '../../dist/engine/store-directory.js'
import { outcome, times } from '../support/async.js'
import { smallShadowStore, systemError } from '../support/faulty-disk.js'
import { parseLog } from '../support/log-format.js'
import { parseShadow, SLOTS } from '../support/shadow-format.js'
import {
  contents,
  crashImage,
  damaged,
  dataFiles,
  newDirectory,
  newestFile,
  newStore,
  numbered,
  putAll,
  readFiles,
} from '../support/stores.js'
import { everyKindOfValue } from '../support/values.js'

/** Salvages, and checks what holds of every salvage. */
async function rescue(directory, salvageWith = salvage) {
  const [before, into] = [readFiles(directory), newDirectory()]
  const result = await salvageWith(directory, into)
  assert.deepEqual([readFiles(directory), await verify(into)], [before, { ok: true, problems: [] }])
  const db = await open(into)
  const found = contents(db)
  assert.deepEqual([result.objects, result.inDoubt], [db.size, db.inDoubt().map(({ id }) => id)])
  await db.close()
  return { ...result, found, into }
}

async function prepare(db, id, key = id) {
  const tx = db.begin()
  await tx.put(key, `by ${id}`)
  await tx.prepare(id)
}

const pairOf = (i) => ({ [`left${i}`]: { number: i }, [`right${i}`]: { number: i } })
const pairs = (numbers) => Object.assign({}, ...numbers.map(pairOf))

async function tenTransactions(t, recovery) {
  const { db, directory } = await newStore(t, { recovery })
  for (let i = 0; i < 10; i++) await putAll(db, pairOf(i))
  await db.close()
  return directory
}

for (const recovery of ['log', 'shadow']) {
  t.test(`a sound ${recovery} store is copied whole, with progress`, async (t) => {
    const { db, directory } = await newStore(t, { recovery })
    await putAll(db, everyKindOfValue())
    await db.checkpoint()
    await prepare(db, 'U')
    const reports = []
    const onProgress = (report) => reports.push(report)
    const { found, into, ...result } = await rescue(directory, (...args) =>
      salvage(...args, { onProgress }),
    )
    t.strictSame(result, { objects: db.size, inDoubt: ['U'], lost: [], consistent: true })
    assert.deepEqual(found, contents(db))
    t.equal(newestFile(into).split('.').at(-1), newestFile(directory).split('.').at(-1))
    t.strictSame([...new Set(reports.map(({ task }) => task))], ['scan', 'salvage'])
    t.equal(reports.at(-1).done, reports.at(-1).total)
  })

  t.test(`a ${recovery} store that has lost its stamp and its seal has lost nothing`, async (t) => {
    const image = damaged(await tenTransactions(t, recovery), (bytes) => bytes.fill(0, 0, 64))
    rmSync(join(image, 'pact.seal'))
    t.equal(await outcome(open(image)), 'PACT_CORRUPT')
    const { found, lost, consistent } = await rescue(image)
    t.strictSame([found, lost, consistent], [pairs(times(10, (i) => i)), [], true])
  })

  t.test(`a ${recovery} store whose end is cut off gives an earlier state`, async (t) => {
    const image = crashImage(await tenTransactions(t, recovery))
    truncateSync(
      newestFile(image),
      statSync(newestFile(image)).size - (recovery === 'log' ? 30 : 100),
    )
    const { found, lost, consistent } = await rescue(image)
    t.strictSame([found, consistent], [pairs(times(9, (i) => i)), true])
    t.match(lost, [{ file: newestFile(image), offset: Number }])
  })
}

t.test('a damaged frame of a log takes its transactions whole, and nothing else', async (t) => {
  const directory = await tenTransactions(t, 'log')
  const [timeline, ...commits] = parseLog(newestFile(directory)).frames
  for (const [i, { at, length }] of commits.entries()) {
    for (const offset of [at + 9, at + 40, at + length - 1]) {
      const image = damaged(directory, (bytes) => (bytes[offset] ^= 1))
      const { found, lost, consistent } = await rescue(image)
      // One of these frames has the shape of all later values, which the seal has too.
      assert.deepEqual([found, consistent], [pairs(times(10, (n) => n).toSpliced(i, 1)), i === 9])
      assert.deepEqual(
        lost.map(({ file, offset }) => [file, offset]),
        [[newestFile(image), at]],
      )
    }
  }
  const without = ({ at }) => rescue(damaged(directory, (bytes) => (bytes[at + 36] ^= 1)))
  t.match((await without(commits[0])).lost, [{ message: /whole transactions/ }])
  t.strictSame((await without(timeline)).found, pairs(times(10, (n) => n)))
})

t.test(
  'values whose shape is lost are left out with their transactions, never garbled',
  async (t) => {
    const directory = await tenTransactions(t, 'log')
    const image = damaged(directory, (bytes) => (bytes[bytes.indexOf('shapes')] ^= 1))
    rmSync(join(image, 'pact.seal'))
    const { found, lost, consistent } = await rescue(image)
    t.strictSame([found, consistent, lost.length], [pairOf(0), false, 9])
  },
)

t.test('damage to a checkpoint leaves what the log has', async (t) => {
  const { db, directory } = await newStore(t, { recovery: 'log' })
  await putAll(db, { old: 1, rewritten: 1 })
  await db.checkpoint()
  await db.put('rewritten', 2)
  const { found, lost, consistent } = await rescue(damaged(directory, (bytes) => (bytes[100] ^= 1)))
  t.strictSame([found, consistent], [{ rewritten: 2 }, false])
  t.match(lost, [{ message: /objects of the checkpoint/, offset: 64 }])
})

t.test('a prepared transaction whose outcome is lost cannot overwrite later commits', async (t) => {
  const { db, directory } = await newStore(t, { recovery: 'log' })
  await prepare(db, 'U', 'k')
  await db.commitPrepared('U')
  await db.put('k', 'later')
  await prepare(db, 'V')
  await db.close()
  const [, ...frames] = parseLog(newestFile(directory)).frames
  const without = (i) => rescue(damaged(directory, (bytes) => (bytes[frames[i].at + 30] ^= 1)))
  for (const [i, message] of [
    [0, /"U" committed, but/],
    [1, /"U" is left out/],
  ]) {
    const { found, inDoubt, lost } = await without(i)
    t.strictSame([found, inDoubt], [{ k: 'later' }, ['V']])
    t.match(lost[1].message, message)
  }
})

t.test('one flipped bit takes little of a checkpoint', async (t) => {
  const { db, directory } = await newStore(t, { recovery: 'log' })
  await putAll(db, numbered(20_000))
  await db.checkpoint()
  const { objects } = await rescue(damaged(directory, (bytes) => (bytes[bytes.length >> 1] ^= 1)))
  t.ok(objects > 19_000 && objects < 20_000, `${objects} are left`)
})

t.test("another store's data file is not passed off as this one's", async (t) => {
  const [directory, other] = [await tenTransactions(t, 'log'), await tenTransactions(t, 'log')]
  copyFileSync(newestFile(other), newestFile(directory))
  t.match(await rescue(directory), { consistent: false, lost: [{ message: /another store/ }] })
  rmSync(newestFile(directory))
  await t.rejects(rescue(directory), { code: 'PACT_CORRUPT', message: /no data file/ })
})

t.test('a sector that cannot be read is damage like any other', async (t) => {
  const { db, directory } = await newStore(t, { recovery: 'log' })
  for (let i = 0; i < 10; i++) await db.put(`k${i}`, 'x'.repeat(3000))
  await db.close()
  const open = async (path, ...rest) => {
    const file = await nodeDisk.open(path, ...rest)
    const read = file.read.bind(file)
    const isBad = (into, at) => path.startsWith(directory) && at < 12_288 && at + into.length > 8192
    return Object.assign(file, {
      read: (into, at) => (isBad(into, at) ? Promise.reject(systemError('EIO')) : read(into, at)),
    })
  }
  const environment = { disk: { ...nodeDisk, open }, clock: systemClock }
  const { found } = await rescue(directory, (...args) => salvageStore(environment, ...args))
  const [, ...frames] = parseLog(newestFile(directory)).frames
  const isSpared = ({ at, length }) => at + length <= 8192 || at >= 12_288
  const spared = frames.flatMap((frame, i) => (isSpared(frame) ? [`k${i}`] : []))
  t.strictSame([Object.keys(found), spared.length], [spared, 8])
})

t.test('a version store', async (t) => {
  const { db, directory } = await smallShadowStore(t, {}, undefined, {
    page: 96,
    cache: 1e5,
    slice: 1e5,
    file: 1e6,
  })
  const first = { ...numbered(100), large: 'x'.repeat(100) }
  await putAll(db, first)
  await db.put('k000050', 'newer')
  await prepare(db, 'U')
  await db.put('k000099', 'last')
  await db.close()
  const current = { ...first, k000050: 'newer', k000099: 'last' }
  const { objects, statuses } = parseShadow(directory)
  const without = (page) =>
    rescue(
      damaged(
        directory,
        (bytes) => (bytes[page.position + 12] ^= 1),
        (image) => join(image, basename(page.path)),
      ),
    )

  t.test('that has lost both slots has lost nothing', async (t) => {
    const image = damaged(directory, (bytes) => SLOTS.forEach((at) => bytes.fill(0, at, at + 512)))
    const { found, lost, inDoubt } = await rescue(image)
    t.strictSame([found, lost, inDoubt], [current, [], ['U']])
  })

  t.test('whose last commit is damaged gives the state before it', async (t) => {
    const { found, lost, consistent } = await without(objects[99].page)
    t.strictSame([found, lost.length, consistent], [{ ...current, k000099: 99 }, 1, true])
  })

  t.test('keeps the leaves below a damaged branch', async (t) => {
    const { found, lost, consistent } = await without(objects[50].page.parent)
    t.strictSame([found, lost.length, consistent], [current, 1, false])
  })

  t.test(
    'fills a damaged leaf from an older one, or leaves it out, and says which keys',
    async (t) => {
      const older = await without(objects[50].page)
      t.strictSame([older.found, older.consistent], [{ ...current, k000050: 50 }, false])
      const { page } = objects[20]
      const { found, lost } = await without(page)
      t.strictSame(
        Object.keys(current).filter((key) => !(key in found)),
        page.keys,
      )
      t.match(lost, [{ offset: page.position, message: `from "${page.keys[0]}" to before` }])
    },
  )

  t.test('names a damaged value, and tells of a lost prepared transaction', async (t) => {
    t.match(await without(objects[100].page), { objects: 100, lost: [{ message: /"large"/ }] })
    t.match(await without(statuses[0].page), { consistent: false, lost: [{ message: /prepared/ }] })
  })
})

t.test('a version store that has lost a file keeps what lies in the others', async (t) => {
  const { db, directory } = await smallShadowStore(t)
  for (let i = 0; dataFiles(directory).length < 3; i++) await db.put(`k${i}`, 'x'.repeat(900))
  await db.close()
  for (const index of [0, 1, 2]) {
    const image = crashImage(directory)
    const survivors = parseShadow(image).objects.filter(
      ({ page }) => page.path !== dataFiles(image)[index],
    )
    rmSync(dataFiles(image)[index])
    const { found, lost, consistent } = await rescue(image)
    t.strictSame([Object.keys(found), consistent], [survivors.map(({ key }) => key), index === 2])
    t.ok(lost.length > 0)
  }
})

t.test('salvage replaces nothing, and needs a store', async (t) => {
  const [directory, other] = [await tenTransactions(t, 'log'), await tenTransactions(t, 'log')]
  const [before, missing] = [readFiles(other), join(newDirectory(), 'new')]
  t.equal(await outcome(salvage(directory, other)), 'PACT_NOT_A_STORE')
  t.equal(await outcome(salvage(newDirectory(), missing)), 'PACT_NOT_A_STORE')
  t.strictSame([readFiles(other), existsSync(missing)], [before, false])
  const link = join(newDirectory(), 'link')
  symlinkSync(directory, link)
  for (const into of [directory, join(link, 'inner'), join(directory, 'inner'), undefined])
    await t.rejects(salvage(directory, into), TypeError)
  await t.rejects(salvage(directory, missing, { force: true }), TypeError)
})
