import { deepStrictEqual } from 'node:assert'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import fc from 'fast-check'
import { open } from 'pactdb'
import t from 'tap'
import { ALL_KEYS, encodeRange } from '../../dist/codec/key-range.js'
import { versionSize } from '../../dist/codec/version.js'
import { system } from '../../dist/disk/system.js'
import { readLog } from '../../dist/recovery/log/open-log.js'
import { openForReading, readStore } from '../../dist/recovery/open-directory.js'
import { contextFor } from '../../dist/engine/recovery-context.js'
import { OpenStore } from '../../dist/store/store.js'
import { openStream } from '../../dist/engine/store-directory.js'
import { times } from '../support/async.js'
import { checkProperty } from '../support/seeds.js'
import { crashImage, newDirectory, newestFile, newStore, readFiles } from '../support/stores.js'

/** Scratch space that counts its use. The disk is full once `room` writes have been made. */
function spaceOf(memory, room = Infinity) {
  const directory = newDirectory()
  const space = { memory, files: 0, open: 0, written: 0, writes: 0 }
  space.createFile = async () => {
    const path = join(directory, String(space.files++))
    const file = await system.disk.open(path, 'create')
    space.open++
    const write = (bytes, position) => {
      if (space.writes++ >= room) throw Object.assign(new Error('full'), { code: 'ENOSPC' })
      space.written += bytes.length
      return file.write(bytes, position)
    }
    const close = () => file.close().then(() => space.open--)
    return { path, file: { write, close, readNow: (into, at) => file.readNow(into, at) } }
  }
  return space
}

function versionsIn(cursor) {
  const versions = []
  for (let version = cursor.next(); version !== undefined; version = cursor.next()) {
    const { bytes, at } = version
    versions.push(bytes.toString('latin1', at, at + versionSize(bytes, at)))
  }
  return versions
}

function contextOf(directory, warnings = []) {
  return contextFor(system, directory, { onWarning: (w) => warnings.push(w) })
}

/** All that a reader finds in a directory, or why it fails. */
async function findings(directory, read, ranges) {
  const warnings = []
  const context = contextOf(directory, warnings)
  let store
  try {
    store = await read(context)
  } catch ({ code, file, offset, message }) {
    return { code, file, offset, message }
  }
  const objects = store.objects ?? store
  const found = {
    ranges: ranges.map(({ reverse, ...bounds }) =>
      versionsIn(objects.cursor(encodeRange(bounds), reverse)),
    ),
    inDoubt: [...store.inDoubt.values()].map(({ intentions, ...details }) => {
      const writes = intentions.values()[Symbol.iterator]()
      return { ...details, writes: versionsIn({ next: () => writes.next().value }) }
    }),
    metadata: store.metadata,
    shapes: store.shapes.all,
    warnings: warnings.filter(({ code }) => code !== 'PACT_MEMORY_LOW').map(String),
  }
  await store.close()
  return found
}

const key = fc.array(fc.constantFrom(0, 97, 98, 255), { maxLength: 4 }).map((b) => Buffer.from(b))
const value = fc.oneof(
  fc.constant(undefined),
  fc.record({ n: fc.nat() }),
  fc.nat(3000).map((length) => 'v'.repeat(length)),
)
const writes = fc.array(fc.tuple(key, value), { minLength: 1, maxLength: 12 })
const id = fc.constantFrom('T', 'U')
const step = fc.oneof(
  { weight: 12, arbitrary: fc.record({ commit: writes }) },
  { weight: 3, arbitrary: fc.record({ prepare: id, writes }) },
  { weight: 3, arbitrary: fc.record({ decide: id, commits: fc.boolean() }) },
  {
    weight: 3,
    arbitrary: fc.record({ memo: id, text: fc.option(fc.string(), { nil: undefined }) }),
  },
  { weight: 1, arbitrary: fc.constant({ checkpoint: true }) },
)
const program = fc.array(step, { maxLength: 40, size: 'max' })
const range = fc.record(
  { gt: key, gte: key, lt: key, lte: key, prefix: key, reverse: fc.boolean() },
  { requiredKeys: ['reverse'] },
)
const wideRange = fc.record(
  { gte: key, lt: key, reverse: fc.boolean() },
  { requiredKeys: ['reverse'] },
)
const ranges = fc
  .array(fc.oneof(range, wideRange), { maxLength: 8 })
  .map((some) => [{ reverse: false }, { reverse: true }, ...some])
const memory = fc.constantFrom(1, 3000, 20_000, 2 ** 25)

/** Runs the steps, and gives the files as a kill would leave them. */
async function storeAfter(steps) {
  const directory = newDirectory()
  const db = await open(directory, { recovery: 'log', durability: 'relaxed', lockTimeout: 0 })
  const engine = OpenStore.attachNode(db, { close: () => undefined })
  const begin = async (pairs) => {
    const tx = db.begin()
    for (const [key, value] of pairs) await (value ? tx.put(key, value) : tx.delete(key))
    return tx
  }
  const perform = async (step) => {
    if (step.commit) await (await begin(step.commit)).commit()
    else if (step.checkpoint) await db.checkpoint()
    else if (step.memo) await engine.saveMetadata(step.memo, step.text)
    else if (step.decide) await db[step.commits ? 'commitPrepared' : 'abortPrepared'](step.decide)
    else if (!db.inDoubt().some(({ id }) => id === step.prepare)) {
      await (await begin(step.writes)).prepare(step.prepare)
    }
  }
  for (const step of steps) {
    // A transaction in doubt keeps others from its keys.
    await perform(step).catch((error) => {
      if (error.code !== 'PACT_TIMEOUT') throw error
    })
  }
  const image = crashImage(directory)
  await db.close()
  return image
}

async function compare(directory, space, ranges) {
  const files = readFiles(directory)
  const streamed = await findings(directory, (context) => openStream(context, space), ranges)
  deepStrictEqual(readFiles(directory), files)
  deepStrictEqual(space.open, 0)
  deepStrictEqual(streamed, await findings(directory, (c) => openForReading(c, {}), ranges))
  return streamed
}

t.test('a streamed log holds what recovery finds, whatever space the sort has', async (t) => {
  const seen = new Set()
  const room = fc.option(fc.nat(60), { nil: Infinity, freq: 2 })
  const check = async (steps, ranges, memory, room) => {
    const space = spaceOf(memory, room)
    const { inDoubt, metadata, shapes } = await compare(await storeAfter(steps), space, ranges)
    const has = { inDoubt: inDoubt.length, metadata: metadata.size, shapes: shapes.length }
    Object.assign(has, { passes: space.files > 2, fullDisk: space.writes > room })
    for (const [name, count] of Object.entries(has)) if (count) seen.add(name)
  }
  await checkProperty(t, 30, fc.asyncProperty(program, ranges, memory, room, check))
  t.strictSame([...seen].sort(), ['fullDisk', 'inDoubt', 'metadata', 'passes', 'shapes'])
})

t.test('damage and torn tails are judged as recovery judges them', async (t) => {
  const seen = new Set()
  const harms = fc.array(fc.tuple(fc.boolean(), fc.nat()), { minLength: 4, maxLength: 4 })
  const check = async (steps, memory, harms) => {
    const directory = await storeAfter(steps)
    const bytes = readFileSync(newestFile(directory))
    const withoutReserve = bytes.findLastIndex((byte) => byte !== 0xa5) + 1
    for (const [isCut, place] of harms) {
      const at = place % withoutReserve
      const harmed = isCut ? bytes.subarray(0, at) : bytes.with(at, bytes[at] ^ 1)
      writeFileSync(newestFile(directory), harmed)
      const { code, warnings } = await compare(directory, spaceOf(memory), [{ reverse: false }])
      seen.add(code ?? (warnings.length > 0 && 'torn'))
    }
  }
  await checkProperty(t, 12, fc.asyncProperty(program, memory, harms, check))
  t.ok(seen.has('PACT_CORRUPT') && seen.has('torn'))
})

t.test('a stream keeps its moment while a writer commits and replaces the log', async (t) => {
  const { db, directory } = await newStore(t, { recovery: 'log', durability: 'relaxed' })
  const putAll = (text) => Promise.all(times(3000, (i) => db.put(`k${i}`, text.repeat(100))))
  await putAll('a')
  await db.checkpoint()
  await db.delete('k5')
  const expected = await findings(directory, (c) => openForReading(c, {}), [{ reverse: false }])

  const stream = await openStream(contextOf(directory), spaceOf(1))
  await putAll('b')
  await db.checkpoint()
  t.equal(versionsIn(stream.cursor(ALL_KEYS, false)).join(), expected.ranges[0].join())
  await stream.close()
})

t.test('a checkpoint that rots after it was checked is not passed on', async (t) => {
  const directory = await storeAfter([{ commit: [['key', 'value']] }, { checkpoint: true }])
  const stream = await openStream(contextOf(directory), spaceOf(1))
  const path = newestFile(directory)
  writeFileSync(path, readFileSync(path, 'latin1').replace('value', 'valve'), 'latin1')
  t.throws(() => stream.cursor(ALL_KEYS, false).next(), { code: 'PACT_CORRUPT', file: path })
  await stream.close()
})

t.test('a reader that has to start again keeps no shape from its first try', async (t) => {
  const { db, directory } = await newStore(t, { recovery: 'log', durability: 'relaxed' })
  const putMany = (value) =>
    Promise.all(times(8, (i) => db.put(`${Object.keys(value)}${i}`, value)))
  await putMany({ first: 1 })
  const context = contextOf(directory)
  let tries = 0
  const state = await readStore(context, {}, async (own, located) => {
    const read = await readLog(own, located)
    if (++tries > 1) return read
    await putMany({ second: 2 })
    throw Object.assign(new Error('a live writer removed a file'), { code: 'ENOENT' })
  })
  t.strictSame([state.objects.size, state.shapes.all], [16, [['first'], ['second']]])
})

t.test('a scratch file that reads back wrongly is an I/O error, and no damage', async (t) => {
  const commit = (i) => ({ commit: [[`k${i}`, 'v'.repeat(2000)]] })
  const directory = await storeAfter(times(8, commit))
  // The smaller space reads its runs back while it sorts, and the larger only for the cursor.
  for (const memory of [1, 7000]) {
    const space = spaceOf(memory)
    const { createFile } = space
    space.createFile = async () => {
      const { path, file } = await createFile()
      const readNow = (into, at) => {
        const length = file.readNow(into, at)
        into[length - 1] ^= 1
        return length
      }
      return { path, file: { ...file, readNow } }
    }
    const walk = async () => {
      const stream = await openStream(contextOf(directory), space)
      try {
        versionsIn(stream.cursor(ALL_KEYS, false))
      } finally {
        await stream.close()
      }
    }
    await t.rejects(walk, { code: 'PACT_IO', message: /scratch file/ })
    t.equal(space.open, 0)
  }
})

t.test('entries are spilled once, and not at all if they fit', async (t) => {
  const commit = (i) => ({ commit: times(20, (j) => [`${j}:${i}`, 'v'.repeat(100)]) })
  const directory = await storeAfter(times(300, commit))
  const [small, large] = [spaceOf(2 ** 16), spaceOf(2 ** 25)]
  for (const space of [small, large]) await compare(directory, space, [{ reverse: false }])
  t.strictSame([small.files, large.files], [1, 0])
  t.ok(small.written > 0 && small.written < 1.5 * readFileSync(newestFile(directory)).length)
})

t.test('a log that may not fit under a soft limit is loaded, after one warning', async (t) => {
  const commit = (i) => ({ commit: [[`k${i}`, 'v'.repeat(2 ** 20)]] })
  const directory = await storeAfter(times(16, commit))
  for (const [room, expected] of [
    [2 ** 20, ['PACT_MEMORY_LOW']],
    [2 ** 25, []],
  ]) {
    const warnings = []
    const memoryUse = () => ({ used: 2 ** 30 - room, limit: 2 ** 30, isHard: false })
    const { objects } = await openForReading({ ...contextOf(directory, warnings), memoryUse }, {})
    t.strictSame([objects.size, warnings.map(({ code }) => code)], [16, expected])
  }
})
