import { readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { open, salvage, verify } from 'pactdb'
import t from 'tap'
import { systemClock } from '../../dist/base/clock.js'
import { nodeDisk } from '../../dist/disk/node-disk.js'
import { salvageStore } from '../../dist/engine/store-directory.js'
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
    lengthAt(at) <= file.length;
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

/** One sector of the newest file cannot be read, until it is cut off. */
function withBadSector(directory, offset) {
  const [disk, file] = [new FaultyDisk(), newestFile(directory)]
  const start = offset - (offset % 4096)
  disk.intercept = ({ method, path, args: [into, position] }, proceed) => {
    const isRead = method === 'read' && path === file && sizeOf(directory) > start
    const isBad = isRead && position < start + 4096 && position + into.length > start
    return isBad ? Promise.reject(systemError('EIO')) : proceed()
  }
  return disk.open
}

/** Its reserve has many sectors, and the sector in which its last commit ends has room for more. */
async function pairWithRoom(t) {
  const mirror = newDirectory()
  const store = await withReserve(t, { mirror })
  const end = () => endOf(lastFrame(store.directory))
  while (sizeOf(store.directory) - end() < 100_000 || end() % 4096 > 1000)
    await store.db.put('more', 1)
  return { ...store, mirror, end: end(), objects: contents(store.db) }
}

t.test('a bad sector in a reserve does not stop a pair, and is reported', async (t) => {
  const { directory, mirror, end, objects } = await pairWithRoom(t)
  for (const offset of [end + 4096, sizeOf(directory) - 1]) {
    for (const harmed of [0, 1]) {
      const copies = [directory, mirror].map(crashImage)
      const opener = withBadSector(copies[harmed], offset)
      for (const readOnly of [true, false]) {
        const { db, warnings } = await openIn(t, copies[0], { mirror: copies[1], readOnly }, opener)
        const code = readOnly ? 'PACT_MIRROR_DAMAGED' : 'PACT_MIRROR_REPAIRED'
        t.strictSame([contents(db), warnings.map(({ code }) => code)], [objects, [code]])
        await db.close()
      }
      t.strictSame(contents((await openIn(t, copies[harmed], {}, opener)).db), objects)
    }
  }
})

t.test('a bad sector that may hide a commit is not taken for filler', async (t) => {
  const { db, directory, mirror, end } = await pairWithRoom(t)
  const stale = crashImage(mirror)
  const start = readFileSync(newestFile(directory)).subarray(0, FRAMES_START)
  const refuses = async (offset, options) => {
    // With the slots as they were, nothing but the bad sector tells of the commit.
    const copy = damaged(directory, (bytes) => start.copy(bytes))
    const before = readFileSync(newestFile(copy))
    await t.rejects(withBadSector(copy, offset)(copy, options), { code: 'PACT_IO' })
    t.ok(readFileSync(newestFile(copy)).equals(before))
  }
  await refuses(end + 4096, {})
  await db.put('only here', 1)
  await refuses(end, { mirror: crashImage(stale) })
  if (METHOD === 'shadow') return

  // Here all that can be read of the last commit, after its start, looks like filler.
  await db.put('only here', Buffer.alloc(20_000, FILLER))
  await refuses(endOf(lastFrame(directory)) - 1, { mirror: crashImage(stale) })
  // And here the commit begins with the bad sector.
  const size = () => endOf(lastFrame(directory))
  const before = size()
  await db.put('pad', 'x'.repeat(1000))
  const overhead = size() - before - 1000
  await db.put('pad', 'x'.repeat(8192 - ((size() + overhead) % 4096)))
  const [aligned, boundary] = [crashImage(mirror), size()]
  t.equal(boundary % 4096, 0)
  await db.put('only here', 2)
  await refuses(boundary, { mirror: aligned })
})

t.test(
  "a copy that is cut short in a value like filler does not vouch for the other's",
  async (t) => {
    const { db, directory, mirror, end } = await pairWithRoom(t)
    const start = readFileSync(newestFile(directory)).subarray(0, FRAMES_START)
    await db.put('the value', Buffer.alloc(20_000, FILLER))
    const lastSector = endOf(lastFrame(directory)) - 1
    for (const readOnly of [true, false]) {
      // With the slots as they were, nothing but the bad sector tells of the commit.
      const [copy, short] = [directory, mirror].map((from) =>
        damaged(from, (bytes) => start.copy(bytes)),
      )
      truncateSync(newestFile(short), end + 8192)
      const before = readFileSync(newestFile(copy))
      const opened = withBadSector(copy, lastSector)(copy, { mirror: short, readOnly })
      await t.rejects(opened, { code: 'PACT_IO' })
      t.ok(readFileSync(newestFile(copy)).equals(before))
    }
  },
)

t.test('a refused commit that ends as filler does has not landed', async (t) => {
  const { db, disk, directory } = await faultyStore(t)
  await putEach(db)
  disk.intercept = ({ method, args: [bytes] }, proceed) => {
    if (method !== 'write') return proceed()
    // Whether a frame has landed must not be judged by its last byte alone.
    bytes[bytes.length - 1] = FILLER
    return Promise.reject(systemError('ENOSPC'))
  }
  await t.rejects(db.put('refused', 1), { code: 'PACT_IO' })
  disk.intercept = (_, proceed) => proceed()
  await db.put('later', 1)
  t.strictSame(contents((await afterCrash(t, directory)).db), { ...OBJECTS, later: 1 })
})

for (const makeStore of [newStore, withReserve])
  t.test(`salvage beside a writer reports no loss: ${makeStore.name}`, async (t) => {
    const { db, directory } = await makeStore(t)
    await db.put('first', 1)
    for (let [moment, hasFired] = [0, true]; hasFired; moment++) {
      const disk = new FaultyDisk()
      let calls = 0
      hasFired = false
      disk.intercept = async ({ method, path, args: [into, position] }, proceed) => {
        if (!path.startsWith(directory) || calls++ !== moment) return proceed()
        hasFired = true
        const halfway = endOf(lastFrame(directory)) + 30
        for (let i = 0; i < 2; i++) await db.put('later', moment)
        const result = await proceed()
        // The read was overtaken, and saw only the start of those commits.
        if (method === 'read')
          into.fill(FILLER, Math.min(Math.max(halfway - position, 0), into.length))
        return result
      }
      const environment = { disk: disk.wrap(nodeDisk), clock: systemClock }
      const { lost, consistent } = await salvageStore(environment, directory, newDirectory())
      t.strictSame([lost, consistent], [[], true])
    }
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
  // A page begins with a random checksum, and the part that is written must not end like filler.
  const { at } = lastFrame(directory)
  const writtenTo = whole.findIndex((byte, i) => i >= at + 29 && byte !== FILLER) + 1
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
    const sizes = { ...SMALL_SIZES, slice: 8000, file: 20_000, preallocation: 16_000 }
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
