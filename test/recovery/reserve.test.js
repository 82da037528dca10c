import { appendFileSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { open, salvage, verify } from 'pactdb'
import t from 'tap'
import { pactdb } from '../cli/support.js'
import { FaultyDisk, faultyStore, systemError } from '../support/faulty-disk.js'
import { parseLog } from '../support/log-format.js'
import {
  afterCrash,
  contents,
  crashImage,
  damaged,
  newDirectory,
  newestFile,
  newStore,
  numbered,
  openIn,
} from '../support/stores.js'

const FILLER = 0xa5
const OBJECTS = numbered(400)

async function putEach(db) {
  for (const [key, value] of Object.entries(OBJECTS)) await db.put(key, value)
}

async function withReserve(t, options) {
  const store = await newStore(t, options)
  await putEach(store.db)
  return store
}

const sizeOf = (directory) => statSync(newestFile(directory)).size
const lastFrame = (directory) => parseLog(newestFile(directory)).frames.at(-1)
const endOf = ({ at, length }) => at + length

t.test('small commits overwrite a reserve, which closing cuts off', async (t) => {
  const { db, directory } = await withReserve(t)
  const size = sizeOf(directory)
  await db.put('more', 1)
  t.equal(sizeOf(directory), size)
  t.equal(db.stats().diskBytes, size)
  await db.close()
  t.equal(sizeOf(directory), endOf(lastFrame(directory)))
  t.ok((await openIn(t, directory)).db.stats().recovery.clean)
})

t.test('nobody takes a reserve for a torn tail', async (t) => {
  const image = crashImage((await withReserve(t)).directory)
  t.equal(readFileSync(newestFile(image)).at(-1), FILLER)
  t.strictSame(await verify(image), { ok: true, problems: [] })
  t.strictSame((await salvage(image, newDirectory())).lost, [])
  t.notMatch((await pactdb(['log', image])).stdout, /torn|damage/i)
  for (const readOnly of [true, false]) {
    const { db, warnings } = await openIn(t, image, { readOnly })
    t.strictSame([contents(db), warnings, db.stats().recovery.bytesTrimmed], [OBJECTS, [], 0])
    t.equal(db.stats().diskBytes, sizeOf(image))
  }
  t.equal(sizeOf(image), endOf(lastFrame(image)))
})

t.test('nor in a mirror', async (t) => {
  const mirror = newDirectory()
  const { directory } = await withReserve(t, { mirror })
  const copies = [directory, mirror].map(crashImage)
  const { db, warnings } = await openIn(t, copies[0], { mirror: copies[1] })
  t.strictSame([contents(db), warnings], [OBJECTS, []])
  t.strictSame(readFileSync(newestFile(copies[1])), readFileSync(newestFile(copies[0])))
})

/** Sectors of the directory's log cannot be read, until they are written or cut off. */
function withBadSectors(directory, offset, { count = 1, goodReads = 0 } = {}) {
  const [disk, log] = [new FaultyDisk(), newestFile(directory)]
  const start = offset - (offset % 4096)
  let isBad = true
  disk.intercept = ({ method, path, args: [bytes, position] }, proceed) => {
    if (path !== log || !['read', 'write'].includes(method)) return proceed()
    if (position >= start + count * 4096 || position + bytes.length <= start) return proceed()
    if (method === 'write' || sizeOf(directory) <= start) isBad = false
    return isBad && goodReads-- <= 0 ? Promise.reject(systemError('EIO')) : proceed()
  }
  return disk.open
}

t.test('a bad sector at the last commit or in the reserve does not stop a pair', async (t) => {
  const mirror = newDirectory()
  const { directory } = await withReserve(t, { mirror })
  const end = endOf(lastFrame(directory))
  for (const offset of [end - 1, end + 100_000, sizeOf(directory) - 1]) {
    for (const harmed of [0, 1]) {
      const copies = [directory, mirror].map(crashImage)
      const opener = withBadSectors(copies[harmed], offset)
      for (const readOnly of [true, false]) {
        const { db } = await openIn(t, copies[0], { mirror: copies[1], readOnly }, opener)
        t.strictSame(contents(db), OBJECTS)
        await db.close()
      }
      t.strictSame(contents((await openIn(t, copies[harmed], {}, opener)).db), OBJECTS)
    }
  }
})

t.test('a bad sector is not taken for filler if it may hide a commit', async (t) => {
  const mirror = newDirectory()
  const { db, directory } = await withReserve(t, { mirror })
  const [stale, end] = [crashImage(mirror), endOf(lastFrame(directory))]
  const refuses = async (original, options, fault) => {
    const copy = crashImage(original)
    await t.rejects(withBadSectors(copy, end, fault)(copy, options), { code: 'PACT_IO' })
    t.ok(readFileSync(newestFile(copy)).equals(readFileSync(newestFile(original))))
  }
  await refuses(directory, {})

  const ranAlone = crashImage(directory)
  await (await openIn(t, ranAlone)).db.put('only here', 1)
  appendFileSync(newestFile(ranAlone), Buffer.alloc(sizeOf(stale) - sizeOf(ranAlone), FILLER))
  // The sector may fail only once the copies have been ranked.
  for (let goodReads = 0; goodReads < 8; goodReads++) {
    const copy = crashImage(ranAlone)
    const opener = withBadSectors(copy, end, { goodReads })
    await openIn(t, copy, { mirror: crashImage(stale) }, opener).then(
      ({ db }) => t.ok(db.has('only here')),
      ({ code }) => t.equal(code, 'PACT_IO'),
    )
  }

  await db.put('only here', 'x'.repeat(10_000))
  await refuses(directory, { mirror: stale })
  await db.put('only here', 'x'.repeat(300_000))
  await refuses(directory, { mirror: stale }, { count: Infinity })
})

t.test('commits that land while a reader compares the copies are no damage', async (t) => {
  const mirror = newDirectory()
  const { db, directory } = await withReserve(t, { mirror })
  const copies = [directory, mirror].map(crashImage)
  for (let i = 0; i < 3; i++) await db.put('later', i)
  const frames = parseLog(newestFile(directory)).frames.slice(-3)
  // A read that is overtaken by the writer sees the later commits, and not the first.
  const overtaken = readFileSync(newestFile(directory)).fill(FILLER, frames[0].at, frames[1].at)
  const disk = new FaultyDisk()
  disk.intercept = async ({ method, path, args: [into, position] }, proceed) => {
    const isOfFrames = method === 'read' && path.endsWith('.log') && position < frames[0].at
    return isOfFrames && into.length > 100_000 ? overtaken.copy(into, 0, position) : proceed()
  }
  const reader = await openIn(t, copies[0], { mirror: copies[1], readOnly: true }, disk.open)
  t.strictSame([contents(reader.db), reader.warnings], [OBJECTS, []])
})

t.test('a reserve hides no damage', async (t) => {
  const { directory } = await withReserve(t)
  const { at, previous } = lastFrame(directory)
  const tears = {
    'its start did not land': (bytes) => bytes.fill(FILLER, at, at + 10),
    'its end did not land': (bytes) => bytes.fill(FILLER, at + 30),
    'it is zeroed': (bytes) => bytes.fill(0, at),
  }
  for (const [name, tear] of Object.entries(tears)) {
    const { db, warnings } = await openIn(t, damaged(directory, tear))
    t.strictSame([db.size, warnings.map(({ code }) => code)], [399, ['PACT_TAIL_TRIMMED']], name)
  }
  const unwritten = damaged(directory, (bytes) => bytes.fill(FILLER, at - previous, at))
  await t.rejects(open(unwritten), { code: 'PACT_CORRUPT', offset: at - previous })
})

t.test("a checkpoint that ends in a user's filler is whole", async (t) => {
  const { db, directory } = await newStore(t)
  const value = Buffer.alloc(100_000, FILLER)
  await db.put('last', value)
  await db.checkpoint()
  t.strictSame((await afterCrash(t, directory)).db.get('last'), value)
  t.strictSame((await salvage(crashImage(directory), newDirectory())).lost, [])
})

t.test('commits go on with no room for a reserve', async (t) => {
  const { db, disk, directory } = await faultyStore(t)
  let refusals = 0
  disk.intercept = ({ method, args }, proceed) => {
    if (method !== 'write' || args[0].length < 1000) return proceed()
    if (refusals++ === 0) return proceed(args[0].subarray(0, 200_000), args[1])
    return Promise.reject(systemError('ENOSPC'))
  }
  await putEach(db)
  t.equal(refusals, 2)
  t.equal(sizeOf(directory), endOf(lastFrame(directory)), 'and what did fit is given back')
  const again = await afterCrash(t, directory)
  t.strictSame([contents(again.db), again.warnings], [OBJECTS, []])
})

t.test('a failed write in the reserve is gone after a crash', async (t) => {
  const { db, disk, directory } = await faultyStore(t)
  await putEach(db)
  let failures = 1
  disk.intercept = async ({ method }, proceed) => {
    const result = await proceed()
    if (method === 'write' && failures-- > 0) throw systemError('EIO')
    return result
  }
  await t.rejects(db.put('refused', 1), { code: 'PACT_IO' })
  await putEach(db)
  const again = await afterCrash(t, directory)
  t.strictSame([contents(again.db), again.warnings], [OBJECTS, []])
})

for (const full of ['only', 'first', 'second']) {
  t.test(`writes work again after a full disk refused to overwrite the ${full} copy`, async (t) => {
    const mirror = full === 'only' ? undefined : newDirectory()
    const { db, disk, directory } = await faultyStore(t, { mirror })
    await putEach(db)
    const refusing = newestFile(full === 'second' ? mirror : directory)
    disk.intercept = ({ method, path }, proceed) =>
      method === 'write' && path === refusing ? Promise.reject(systemError('ENOSPC')) : proceed()
    await t.rejects(db.put('refused', 1), { code: 'PACT_IO' })
    disk.intercept = (_, proceed) => proceed()
    await db.put('later', 1)
    for (const copy of mirror ? [directory, mirror] : [directory]) {
      t.strictSame(contents((await afterCrash(t, copy)).db), { ...OBJECTS, later: 1 })
    }
  })
}

t.test('a reader takes a copy that ends in mid-frame for one that lags', async (t) => {
  const mirror = newDirectory()
  const { directory } = await withReserve(t, { mirror })
  const { at } = lastFrame(directory)
  const lagging = crashImage(mirror)
  truncateSync(newestFile(lagging), at + 30)
  const { db, warnings } = await openIn(t, directory, { mirror: lagging, readOnly: true })
  t.strictSame([contents(db), warnings], [OBJECTS, []])
})

t.test('a reader does not count a write under way as torn', async (t) => {
  const { directory } = await withReserve(t)
  const whole = readFileSync(newestFile(directory))
  const image = damaged(directory, (bytes) => bytes.fill(FILLER, lastFrame(directory).at + 30))
  const disk = new FaultyDisk()
  disk.intercept = ({ method }, proceed) => {
    if (method === 'sync') writeFileSync(newestFile(image), whole)
    return proceed()
  }
  const { db, warnings } = await openIn(t, image, { readOnly: true }, disk.open)
  t.strictSame([db.size, db.stats().recovery.bytesTrimmed, warnings], [399, 0, []])
})

t.test('readers beside a writer that is filling its reserve see all its commits', async (t) => {
  const { db, directory } = await withReserve(t)
  let [acknowledged, isOver] = [0, false]
  const writing = (async () => {
    for (; !isOver; acknowledged++) await db.put('count', acknowledged + 1)
  })()
  for (let i = 0; i < 20; i++) {
    const least = acknowledged
    const reader = await openIn(t, directory, { readOnly: true })
    t.ok((reader.db.get('count') ?? 0) >= least && reader.warnings.length === 0)
  }
  isOver = true
  await writing
})
