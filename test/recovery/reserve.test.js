import { appendFileSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { open, salvage, verify } from 'pactdb'
import t from 'tap'
import { pactdb } from '../cli/support.js'
import {
  FaultyDisk,
  faultyStore,
  SMALL_SIZES,
  smallShadowStore,
  systemError,
} from '../support/faulty-disk.js'
import { FRAMES_START } from '../support/shadow-format.js'
import {
  afterCrash,
  contents,
  crashImage,
  damaged,
  dataFiles,
  METHOD,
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
const lastFrame = (directory) => framesIn(directory).at(-1)
const endOf = ({ at, length }) => at + length

function framesIn(directory) {
  const [file, frames] = [readFileSync(newestFile(directory)), []]
  const lengthAt = (at) => (at < file.length ? file.readUInt32LE(at + 8) : Infinity)
  // Filler reads as a length beyond the end.
  for (
    let at = METHOD === 'log' ? 64 : FRAMES_START;
    lengthAt(at) < file.length;
    at += lengthAt(at)
  )
    frames.push({ at, length: lengthAt(at), previous: file.readUInt32LE(at + 12) })
  return frames
}

/** As a power loss leaves it while its last commit is being synced: no root slot names that yet. */
async function inMidCommit(t) {
  const { db, directory } = await withReserve(t)
  const before = readFileSync(newestFile(directory))
  await db.put('last', 1)
  return damaged(directory, (bytes) => before.copy(bytes, 0, 0, FRAMES_START))
}

t.test('small commits overwrite a reserve, which closing cuts off', async (t) => {
  const { db, directory } = await withReserve(t)
  const sizes = new Set()
  for (let i = 0; i < 10; i++) {
    await db.put('more', i)
    sizes.add(sizeOf(directory))
    t.equal(db.stats().diskBytes, sizeOf(directory))
  }
  t.ok(sizes.size <= 2)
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

/** Sectors of the newest file cannot be read, until they are written or cut off. */
function withBadSectors(directory, offset, { count = 1, goodReads = 0 } = {}) {
  const [disk, file] = [new FaultyDisk(), newestFile(directory)]
  const start = offset - (offset % 4096)
  let isBad = true
  disk.intercept = ({ method, path, args: [bytes, position] }, proceed) => {
    if (path !== file || !['read', 'write'].includes(method)) return proceed()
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
  const frames = framesIn(directory).slice(-3)
  // A read that is overtaken by the writer sees the later commits, and not the first.
  const overtaken = readFileSync(newestFile(directory)).fill(FILLER, frames[0].at, frames[1].at)
  const disk = new FaultyDisk()
  disk.intercept = async ({ method, path, args: [into, position] }, proceed) => {
    const isOfFrames =
      method === 'read' && /\.(log|versions)$/.test(path) && position < frames[0].at
    return isOfFrames && into.length > 100_000 ? overtaken.copy(into, 0, position) : proceed()
  }
  const reader = await openIn(t, copies[0], { mirror: copies[1], readOnly: true }, disk.open)
  t.strictSame([contents(reader.db), reader.warnings], [OBJECTS, []])
})

t.test('a reserve hides no damage', async (t) => {
  const directory = await inMidCommit(t)
  const { at, previous } = lastFrame(directory)
  const tears = {
    'its start did not land': (bytes) => bytes.fill(FILLER, at, at + 10),
    'its end did not land': (bytes) => bytes.fill(FILLER, at + 30),
    'it is zeroed': (bytes) => bytes.fill(0, at),
  }
  for (const [name, tear] of Object.entries(tears)) {
    const { db, warnings } = await openIn(t, damaged(directory, tear))
    t.strictSame([db.size, warnings.map(({ code }) => code)], [400, ['PACT_TAIL_TRIMMED']], name)
  }
  const unwritten = damaged(directory, (bytes) => bytes.fill(FILLER, at - previous, at))
  t.equal((await verify(unwritten)).ok, false)
  // A version store finds damage when it reads the page.
  if (METHOD === 'log')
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
    if (method !== 'write' || args[0].length < 10_000) return proceed()
    if (refusals++ === 0) return proceed(args[0].subarray(0, 200_000), args[1])
    return Promise.reject(systemError('ENOSPC'))
  }
  await putEach(db)
  t.ok(refusals >= 2 && refusals - 1 <= sizeOf(directory) / 16_384, 'it tries after each 16 KiB')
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
  const directory = await inMidCommit(t)
  const whole = readFileSync(newestFile(directory))
  const writtenTo = lastFrame(directory).at + 30
  const image = damaged(directory, (bytes) => bytes.fill(FILLER, writtenTo))
  const disk = new FaultyDisk()
  disk.intercept = async ({ method, args: [into, position] }, proceed) => {
    const result = await proceed()
    const hasSeenHalf = method === 'read' && position + into.length === writtenTo
    if (hasSeenHalf) writeFileSync(newestFile(image), whole)
    return result
  }
  const { db, warnings } = await openIn(t, image, { readOnly: true }, disk.open)
  t.strictSame([db.size, db.stats().recovery.bytesTrimmed, warnings], [400, 0, []])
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

if (METHOD === 'shadow') {
  t.test('only the newest file has a reserve', async (t) => {
    const sizes = { ...SMALL_SIZES, slice: 8000, file: 20_000, reserve: 16_000 }
    const { db, disk, directory } = await smallShadowStore(t, {}, newDirectory(), sizes)
    const seen = new Set()
    for (const [key, value] of Object.entries(OBJECTS)) {
      await db.put(key, value)
      const ends = dataFiles(directory).map((path) => readFileSync(path).at(-1) === FILLER)
      seen.add(ends.slice(-2).join())
    }
    t.strictSame([seen.has('false,true'), seen.has('true,true')], [true, false])
    t.strictSame(await verify(crashImage(directory)), { ok: true, problems: [] })
    const afterCuts = disk.calls.filter((_, i) => disk.calls[i - 1]?.startsWith('truncate'))
    t.ok(afterCuts.length > 0 && afterCuts.every((call) => call.startsWith('sync ')), 'durably')
  })
}
