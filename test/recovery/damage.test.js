import assert from 'node:assert/strict'
import { appendFileSync, copyFileSync, readFileSync, rmSync, statSync, truncateSync } from 'node:fs'
import { join } from 'node:path'
import { crc32 } from 'node:zlib'
import { open, verify } from 'pactdb'
import t from 'tap'
import { outcome } from '../support/async.js'
import { faultyStore } from '../support/faulty-disk.js'
import { parseLog } from '../support/log-format.js'
import {
  afterCrash,
  contents,
  crashImage,
  damaged,
  newestFile,
  newStore,
  openIn,
  putAll,
  readFiles,
  tornBytesIn,
  withAccounts,
} from '../support/stores.js'

const ACCOUNTS = { A: 100, B: 200, C: 300 }
const sizeOfLog = (directory) => statSync(newestFile(directory)).size
const codesOf = (warnings) => warnings.map(({ code }) => code)

t.test('a last commit cut at any byte is gone whole, and later writes survive', async (t) => {
  const { db, directory } = await withAccounts(t)
  const start = sizeOfLog(directory)
  await putAll(db, { A: 80, B: 220 })
  for (let length = start + 1; length < sizeOfLog(directory); length++) {
    const image = crashImage(directory)
    truncateSync(newestFile(image), length)
    const torn = tornBytesIn(newestFile(image), start)
    const first = await openIn(t, image)
    await first.db.put('later', 1)
    const second = await afterCrash(t, image)
    t.strictSame(
      [
        contents(second.db),
        codesOf(first.warnings),
        first.db.stats().recovery.bytesTrimmed,
        second.warnings,
      ],
      [{ ...ACCOUNTS, later: 1 }, torn > 0 ? ['PACT_TAIL_TRIMMED'] : [], torn, []],
    )
  }
})

t.test('any unsynced sector may be zeros, though valid commits follow it', async (t) => {
  const { db, directory, disk } = await faultyStore(t, { durability: 'relaxed' })
  await putAll(db, ACCOUNTS)
  await db.flush()
  const start = sizeOfLog(directory)
  const sync = disk.hold('sync')
  const ends = []
  for (let i = 0; i < 6; i++)
    await db.put(`n${i}`, 'x'.repeat(700)).then(() => ends.push(sizeOfLog(directory)))
  for (let at = start; at < ends.at(-1); at += 512 - (at % 512)) {
    const image = damaged(directory, (bytes) =>
      bytes.fill(0, at, Math.min(at + 512 - (at % 512), bytes.length)),
    )
    const { db, warnings } = await openIn(t, image)
    t.strictSame(
      [db.size, codesOf(warnings)],
      [3 + ends.filter((end) => end <= at).length, ['PACT_TAIL_TRIMMED']],
    )
  }
  sync.release()
})

t.test(
  'a bit flipped anywhere in a closed store is reported, and nothing is changed',
  async (t) => {
    const { db, directory } = await withAccounts(t)
    await db.checkpoint()
    await db.put('A', 80)
    const tx = db.begin()
    await tx.put('B', 0)
    await tx.prepare('U')
    await db.close()
    const starts = [0, ...parseLog(newestFile(directory)).frames.map(({ at }) => at)]
    const size = sizeOfLog(directory)
    for (let at = 0; at < size; at++) {
      const image = damaged(directory, (bytes) => (bytes[at] ^= 1 << (at % 8)))
      const before = readFiles(image)
      const error = await open(image, { readOnly: at % 9 === 0 }).catch((error) => error)
      const offset = starts.findLast((start) => start <= at)
      assert.deepEqual({ ...error }, { code: 'PACT_CORRUPT', file: newestFile(image), offset })
      assert.match(error.message, new RegExp(`pact-000002.log.* offset ${offset}`))
      assert.deepEqual(readFiles(image), before)
    }
    t.equal(starts.length, 5, 'the header, the checkpoint, the timeline, a commit and a prepare')
  },
)

t.test('after a crash, a later commit attests all that came before it', async (t) => {
  const { db, directory } = await withAccounts(t)
  await db.put('A', 80)
  const attested = sizeOfLog(directory)
  await db.put('B', 220)
  const outcomes = new Set()
  for (let at = 0; at < attested; at++)
    outcomes.add(await outcome(open(damaged(directory, (bytes) => (bytes[at] ^= 4)))))
  t.strictSame([...outcomes], ['PACT_CORRUPT'])
})

t.test('values that look like frames fool nothing', async (t) => {
  const { db, directory } = await withAccounts(t)
  const start = sizeOfLog(directory)
  const salt = readFileSync(newestFile(directory)).readUInt32LE(28)
  // A forger who knows the salt, and tries every place at which the value may land.
  const forged = Buffer.alloc(100 * 28)
  for (let i = 0; i < 100; i++) {
    const header = forged.subarray(i * 28, i * 28 + 28)
    header.writeUInt32LE(29, 8)
    header.writeUInt32LE(start + 1, 20)
    header.writeUInt32LE(crc32(header.subarray(4), (salt ^ (start + i * 28 + i)) >>> 0))
  }
  await db.put('k', [forged, readFileSync(newestFile(directory)), 'the end'])
  const image = crashImage(directory)
  truncateSync(newestFile(image), sizeOfLog(image) - 3)
  t.strictSame(contents((await openIn(t, image)).db), ACCOUNTS)
})

t.test('a commit that was trimmed does not come back behind a new one', async (t) => {
  const { db, directory, disk } = await faultyStore(t, { durability: 'relaxed' })
  const sync = disk.hold('sync')
  await db.put('a', 1)
  const firstEnd = sizeOfLog(directory)
  await db.put('b', 2)
  const stale = readFileSync(newestFile(directory)).subarray(firstEnd)
  const trimmed = await openIn(
    t,
    damaged(directory, (bytes) => (bytes[firstEnd - 1] = 0)),
  )
  sync.release()
  await trimmed.db.put('a', 1)
  const image = crashImage(trimmed.directory)
  appendFileSync(newestFile(image), stale)
  t.strictSame(contents((await openIn(t, image)).db), { a: 1 })
})

t.test('a closed store whose log was cut, removed or swapped does not open as less', async (t) => {
  const { db, directory } = await withAccounts(t)
  const [older, lengthOfOlder] = [crashImage(directory), sizeOfLog(directory)]
  await db.put('D', 4)
  await db.close()
  const harms = [
    (log) => truncateSync(log, lengthOfOlder),
    (log) => truncateSync(log, 0),
    (log) => rmSync(log),
    (log) => copyFileSync(newestFile(older), log),
    async (log) => copyFileSync(newestFile((await newStore(t)).directory), log),
  ]
  for (const harm of harms) {
    const image = crashImage(directory)
    await harm(newestFile(image))
    for (const readOnly of [true, false])
      t.equal(await outcome(open(image, { readOnly })), 'PACT_CORRUPT')
  }
})

t.test('the seal holds no data', async (t) => {
  const { db, directory } = await withAccounts(t)
  await db.close()
  const sealOf = (image) => join(image, 'pact.seal')
  const rotten = await openIn(
    t,
    damaged(directory, (bytes) => (bytes[30] ^= 1), sealOf),
  )
  t.strictSame([contents(rotten.db), codesOf(rotten.warnings)], [ACCOUNTS, ['PACT_SEAL_DAMAGED']])
  rmSync(sealOf(directory))
  t.strictSame(contents((await openIn(t, directory)).db), ACCOUNTS)
})

t.test('a newer format is refused untouched', async (t) => {
  const { directory } = await withAccounts(t)
  const image = damaged(directory, (bytes) => {
    bytes.writeUInt32LE(99, 8)
    bytes.writeUInt32LE(crc32(bytes.subarray(0, 60)), 60)
  })
  const before = readFiles(image)
  await t.rejects(open(image), { code: 'PACT_FORMAT', message: /version 99/ })
  t.strictSame(readFiles(image), before)
})

t.test('verify finds a value that passes its checksum but cannot be decoded', async (t) => {
  const { db, directory } = await newStore(t)
  await db.put('k', 'text')
  const { at } = parseLog(newestFile(directory)).frames.at(-1)
  const value = damaged(directory, (bytes) => {
    bytes[bytes.indexOf('text') - 1]--
    const seed = (bytes.readUInt32LE(28) ^ at) >>> 0
    bytes.writeUInt32LE(crc32(bytes.subarray(at + 28), seed), at + 4)
    bytes.writeUInt32LE(crc32(bytes.subarray(at + 4, at + 28), seed), at)
  })
  t.equal((await open(value, { readOnly: true })).size, 1)
  t.match(await verify(value), { ok: false, problems: [{ message: /"k".*cannot be decoded/ }] })
})
