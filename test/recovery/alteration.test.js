// Edits the files of encrypted stores and mends their checksums, so that only a tag can tell.
import { randomBytes } from 'node:crypto'
import {
  copyFileSync,
  readdirSync,
  readFileSync,
  rmSync,
  truncateSync,
  writeFileSync,
} from 'node:fs'
import { basename, join } from 'node:path'
import { open, salvage, verify } from 'pactdb'
import t from 'tap'
import {
  alterUnnoticed,
  framesOf,
  mendFrame,
  mendHeader,
  mendSlot,
  pagesOf,
  passesChecksum,
} from '../support/encrypted-format.js'
import { smallShadowStore } from '../support/faulty-disk.js'
import { SLOT_SIZE, SLOTS } from '../support/shadow-format.js'
import {
  contents,
  crashImage,
  damaged,
  dataFiles,
  newDirectory,
  newestFile,
  newStore,
  numbered,
  openIn,
  putAll,
  readFiles,
} from '../support/stores.js'

const encryption = { key: randomBytes(32) }
const CORRUPT = { code: 'PACT_CORRUPT' }

async function readAll(directory, options) {
  const db = await open(directory, { encryption, onWarning: () => undefined, ...options })
  try {
    return contents(db)
  } finally {
    await db.close()
  }
}

/** Checks that reading the store fails and changes nothing, and that `verify` agrees. */
async function isRefused(t, directory, what) {
  const before = readFiles(directory)
  await t.rejects(readAll(directory, { readOnly: true }), CORRUPT, what)
  t.equal((await verify(directory, { encryption })).ok, false, what)
  t.strictSame(readFiles(directory), before, what)
}

/** An open store with one commit for each of the keys a, b and c. */
async function threeCommits(t, options) {
  const store = await newStore(t, { encryption, ...options })
  for (const key of ['a', 'b', 'c']) await store.db.put(key, 1)
  return store
}

/** A crash image in which nothing attests the last frame, so that damage to it is a torn tail. */
async function withUnattestedCommit(t, recovery) {
  const { db, directory } = await threeCommits(t, { recovery })
  const start = readFileSync(newestFile(directory)).subarray(0, SLOTS[1] + 4096)
  await db.put('d', 1)
  return damaged(directory, (file) => recovery === 'shadow' && start.copy(file))
}

for (const recovery of ['log', 'shadow']) {
  t.test(
    `${recovery}: an altered last frame is corruption, and a damaged one a torn tail`,
    async (t) => {
      const directory = await withUnattestedCommit(t, recovery)
      const { at, length } = framesOf(readFileSync(newestFile(directory))).at(-1)
      const torn = damaged(directory, (file) => (file[at + 40] ^= 1))
      t.strictSame(await readAll(torn), { a: 1, b: 1, c: 1 })

      const flip =
        (offset, bits = 1) =>
        (file) =>
          (file[at + offset] ^= bits)
      const edits = {
        'the previous length': flip(12),
        'the run': flip(16),
        'the synced offset': (file) => file.fill(0, at + 20, at + 26),
        'the kind': flip(26, 7),
        'the layout, to plain': flip(27, 3),
        'the layout, to format 1': flip(27, 2),
        'the body': flip(40),
        'the end of the body, or the root': flip(length - 34),
        'the nonce': flip(length - 33),
        'the tag': flip(length - 6),
        'the run before': flip(length - 2),
      }
      for (const [what, edit] of Object.entries(edits)) {
        const image = damaged(directory, (file) => {
          edit(file)
          mendFrame(file, { at, length })
        })
        await t.rejects(
          open(image, { encryption }),
          { ...CORRUPT, offset: at, message: /altered/ },
          what,
        )
        await isRefused(t, image, what)
        if (what !== 'the body') continue
        const into = newDirectory()
        t.match((await salvage(image, into, { encryption })).lost, [
          { offset: at, message: /damaged or missing/ },
        ])
        t.strictSame(await readAll(into), { a: 1, b: 1, c: 1 })
      }
    },
  )

  t.test(
    `${recovery}: a header that says plain gives no data, with the key or without`,
    async (t) => {
      const { directory } = await threeCommits(t, { recovery })
      const image = damaged(directory, (file) => mendHeader(file.fill(0, 56, 60)))
      await t.rejects(readAll(image), { code: 'PACT_FORMAT' })
      await t.rejects(readAll(image, { encryption: undefined }), CORRUPT)
    },
  )

  t.test(`${recovery}: the mirror repairs an altered copy, whichever it is`, async (t) => {
    const mirror = newDirectory()
    const { db, directory } = await threeCommits(t, { recovery, mirror })
    await db.close()
    const intact = readFileSync(newestFile(directory))
    for (const harmed of [directory, mirror]) {
      const file = Buffer.from(intact)
      const [damage, alteration] = framesOf(file).slice(-2)
      file[damage.at + 40] ^= 1
      alterUnnoticed(file, alteration.at + 40)
      writeFileSync(newestFile(harmed), file)
      const { db, warnings } = await openIn(t, directory, { recovery, mirror, encryption })
      t.strictSame(contents(db), { a: 1, b: 1, c: 1 })
      t.match(warnings, [{ code: 'PACT_MIRROR_REPAIRED' }])
      await db.close()
      for (const place of [directory, mirror]) t.ok(intact.equals(readFileSync(newestFile(place))))
    }
    const { warnings } = await openIn(t, directory, { recovery, mirror, encryption })
    t.strictSame(warnings, [], 'and then finds nothing to repair')
  })
}

t.test('frames of a log cannot change places, or come from another store', async (t) => {
  const [own, other] = [
    await threeCommits(t, { recovery: 'log' }),
    await threeCommits(t, { recovery: 'log' }),
  ]
  const [file, foreign] = [own, other].map(({ directory }) => readFileSync(newestFile(directory)))
  const [b, c] = framesOf(file).slice(-2)
  for (const [what, source, from] of [
    ['an earlier frame', file, b],
    ['a foreign frame', foreign, c],
  ]) {
    const image = damaged(own.directory, (bytes) => {
      source.copy(bytes, c.at + 28, from.at + 28, from.at + from.length)
      source.copy(bytes, c.at + 8, from.at + 8, from.at + 28)
      mendFrame(bytes, c)
    })
    await isRefused(t, image, what)
  }
})

t.test('frames of two copies of one log cannot be spliced', async (t) => {
  const { db, directory } = await threeCommits(t, { recovery: 'log' })
  await db.close()
  const copies = [directory, crashImage(directory)]
  for (const [i, copy] of copies.entries()) {
    for (const key of ['x', 'y', 'z']) {
      const { db } = await openIn(t, copy, { recovery: 'log', encryption })
      await db.put(key, i)
      await db.close()
    }
  }
  const other = readFileSync(newestFile(copies[1]))
  const { at, length } = framesOf(other).at(-3)
  await isRefused(
    t,
    damaged(directory, (file) => other.copy(file, at, at, at + length)),
  )
})

t.test("a log's header cannot hide a part of its checkpoint", async (t) => {
  const { db, directory } = await newStore(t, { recovery: 'log', encryption })
  await putAll(db, numbered(1000))
  await db.checkpoint()
  await db.close()
  rmSync(join(directory, 'pact.seal'))
  const frames = framesOf(readFileSync(newestFile(directory)))
  const [second, timeline] = [frames[1].at, frames.at(-1).at]
  const edits = {
    'no checkpoint': { count: 0, end: 64 },
    'a shorter checkpoint': { end: second },
    'a lower count': { count: 999, end: timeline },
    'a cut file': { count: 0, end: 64, length: 64 },
    'a cut file that claims to be of format 1': { count: 0, end: 64, length: 64, format: 1 },
    'a file without its entries': { count: 1000, end: timeline, length: timeline },
  }
  for (const [what, { count = 100, end, length, format = 2 }] of Object.entries(edits)) {
    const image = damaged(directory, (file) => {
      file.writeUInt32LE(format, 8)
      file.writeUIntLE(count, 38, 6)
      file.writeUIntLE(end, 44, 6)
      file.writeUIntLE(length ?? file.length, 50, 6)
      mendHeader(file)
    })
    if (length !== undefined) truncateSync(newestFile(image), length)
    await isRefused(t, image, what)
  }
})

t.test("a segment of history cannot pass for the store's log", async (t) => {
  const { db, directory } = await threeCommits(t, { recovery: 'log' })
  await db.close()
  const { db: kept } = await openIn(t, directory, { recovery: 'log', encryption, history: {} })
  await kept.put('d', 1)
  await kept.close()
  const [history, image] = [join(directory, 'pact.history'), newDirectory()]
  const segment = readFileSync(
    join(
      history,
      readdirSync(history).find((name) => name.endsWith('.commits')),
    ),
  )
  writeFileSync(join(image, `pact-00000${segment.readUIntLE(32, 6)}.log`), segment)
  await isRefused(t, image)
})

t.test('a page that is altered under the same checksum is never returned', async (t) => {
  const { db, directory } = await threeCommits(t, { recovery: 'shadow' })
  await db.close()
  const image = damaged(directory, (file) => {
    const leaf = pagesOf(file).findLast(({ map }) => map === 0)
    alterUnnoticed(file, leaf.at + 17)
    t.ok(passesChecksum(file, leaf))
  })
  await isRefused(t, image)
  const into = newDirectory()
  t.equal((await salvage(image, into, { encryption })).lost.length, 1)
  t.strictSame(await readAll(into), { a: 1, b: 1 })
})

t.test('a page that is altered in an open store is repaired with ciphertext', async (t) => {
  const mirror = newDirectory()
  const { db, directory } = await threeCommits(t, { recovery: 'shadow', mirror })
  await db.close()
  const intact = readFileSync(newestFile(directory))
  for (const harmed of [directory, mirror]) {
    const { db } = await openIn(t, directory, { recovery: 'shadow', mirror, encryption })
    const file = Buffer.from(intact)
    alterUnnoticed(file, pagesOf(file).findLast(({ map }) => map === 0).at + 17)
    writeFileSync(newestFile(harmed), file)
    t.strictSame(contents(db), { a: 1, b: 1, c: 1 })
    await db.close()
    for (const place of [directory, mirror]) t.ok(intact.equals(readFileSync(newestFile(place))))
  }
})

t.test('salvage finds the encrypted leaves below a damaged branch', async (t) => {
  const { db, directory } = await newStore(t, { recovery: 'shadow', encryption })
  await putAll(db, numbered(1000))
  await db.close()
  const image = damaged(directory, (file) => {
    file[pagesOf(file).findLast(({ level }) => level === 2).at + 20] ^= 1
  })
  const into = newDirectory()
  t.equal((await salvage(image, into, { encryption })).consistent, false)
  t.strictSame(await readAll(into), numbered(1000))
})

t.test('a root slot that is altered counts as damaged', async (t) => {
  const { db, directory } = await threeCommits(t, { recovery: 'shadow' })
  await db.close()
  const emptied = (slots) =>
    damaged(directory, (file) => {
      for (const at of slots) mendSlot(file.fill(0, at + 18, at + 38), at)
    })
  for (const at of SLOTS) t.strictSame(await readAll(emptied([at])), { a: 1, b: 1, c: 1 })
  await isRefused(t, emptied(SLOTS))
  const untagged = damaged(emptied(SLOTS), (file) => {
    for (const at of SLOTS) file.fill(0, at + SLOT_SIZE, at + 4096)
  })
  await isRefused(t, untagged)
})

t.test('an older version file cannot be replaced by another', async (t) => {
  const fill = async (options) => {
    const { db, directory } = await smallShadowStore(t, options)
    for (let i = 0; i < 4; i++) await db.put(`k${i}`, 'x'.repeat(5000))
    await db.close()
    return directory
  }
  const directory = await fill({ encryption })
  const [first, second] = dataFiles(directory)
  const sources = {
    'its neighbour': second,
    "another store's": dataFiles(await fill({ encryption }))[0],
    'a plain one': dataFiles(await fill({}))[0],
  }
  for (const [what, source] of Object.entries(sources)) {
    const image = crashImage(directory)
    copyFileSync(source, join(image, basename(first)))
    await isRefused(t, image, what)
  }
})
