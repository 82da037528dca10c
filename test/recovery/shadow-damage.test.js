import assert from 'node:assert/strict'
import { copyFileSync, readFileSync, rmSync, statSync, truncateSync } from 'node:fs'
import { basename, join } from 'node:path'
import { open, verify } from 'pactdb'
import t from 'tap'
import { outcome } from '../support/async.js'
import { smallShadowStore } from '../support/faulty-disk.js'
import { FRAMES_START, parseShadow, SLOTS } from '../support/shadow-format.js'
import {
  afterCrash,
  contents,
  crashImage,
  damaged,
  dataFiles,
  newestFile,
  numbered,
  openIn,
  putAll,
  readFiles,
  tornBytesIn,
  withAccounts,
} from '../support/stores.js'

const SHADOW = { recovery: 'shadow' }
const ACCOUNTS = { A: 100, B: 200, C: 300 }
const codesOf = (warnings) => warnings.map(({ code }) => code)

/** A crash image from between the write of a commit and its switch. */
async function beforeTheSwitch(t) {
  const { db, directory } = await withAccounts(t, SHADOW)
  const before = readFileSync(newestFile(directory))
  await putAll(db, { A: 80, B: 220 })
  const image = damaged(directory, (bytes) => before.copy(bytes, 0, 0, FRAMES_START))
  return { image, start: before.length, end: statSync(newestFile(image)).size }
}

t.test('a whole commit whose switch was lost is completed', async (t) => {
  const { image, end } = await beforeTheSwitch(t)
  const { db, warnings } = await openIn(t, image, SHADOW)
  t.strictSame([contents(db), warnings], [{ A: 80, B: 220, C: 300 }, []])
  t.equal(parseShadow(image).root.end, end)
})

t.test('a last commit cut at any byte is gone whole, and later writes survive', async (t) => {
  const { image: whole, start, end } = await beforeTheSwitch(t)
  for (let length = start + 1; length < end; length++) {
    const image = crashImage(whole)
    truncateSync(newestFile(image), length)
    const torn = tornBytesIn(newestFile(image), start)
    const first = await openIn(t, image, SHADOW)
    await first.db.put('later', 1)
    const second = await afterCrash(t, image, SHADOW)
    assert.deepEqual(
      [
        contents(second.db),
        codesOf(first.warnings),
        first.db.stats().recovery.bytesTrimmed,
        second.warnings,
      ],
      [{ ...ACCOUNTS, later: 1 }, torn > 0 ? ['PACT_TAIL_TRIMMED'] : [], torn, []],
    )
    await Promise.all([first.db.close(), second.db.close()])
  }
  t.ok(end - start > 100)
})

t.test('either root slot will do, and the other is written again', async (t) => {
  const { db, directory } = await withAccounts(t, SHADOW)
  await db.put('A', 80)
  const crashed = crashImage(directory)
  await db.close()
  for (const slot of SLOTS) {
    for (const [source, expected] of [
      [crashed, []],
      [directory, ['PACT_ROOT_DAMAGED']],
    ]) {
      const image = damaged(source, (bytes) => bytes.fill(0xff, slot + 30, slot + 512))
      t.equal((await verify(image)).ok, source === crashed, 'after a crash it is only a tear')
      const again = await openIn(t, image, SHADOW)
      t.strictSame([again.db.get('A'), codesOf(again.warnings)], [80, expected])
      await again.db.close()
      t.strictSame(await verify(image), { ok: true, problems: [] })
    }
  }
  const both = damaged(directory, (bytes) => SLOTS.forEach((slot) => (bytes[slot + 9] ^= 1)))
  await t.rejects(open(both), { code: 'PACT_CORRUPT', message: /both of its root slots/ })
})

t.test('a bit flipped in any frame is found by verify, and is never returned', async (t) => {
  const { db, directory } = await withAccounts(t, SHADOW)
  const expected = { ...ACCOUNTS, A: 80, large: 'x'.repeat(400) }
  await putAll(db, expected)
  // Without a close, too, since the slot attests the last commit.
  const crashed = crashImage(directory)
  const live = parseShadow(crashed).pages
  for (let at = FRAMES_START; at < statSync(newestFile(crashed)).size; at += 3) {
    const image = damaged(crashed, (bytes) => (bytes[at] ^= 1 << (at % 8)))
    const before = readFiles(image)
    const { ok, problems } = await verify(image)
    assert.ok(!ok && problems[0].file === newestFile(image) && problems[0].offset <= at)
    const page = live.find(({ position, length }) => position <= at && at < position + length)
    const damage = { code: 'PACT_CORRUPT', file: newestFile(image), offset: page?.position }
    // The status map, which has the timeline, is read at open.
    if (page?.map === 1) await assert.rejects(open(image, { readOnly: true }), damage)
    else {
      const reader = await open(image, { readOnly: true })
      if (page === undefined) assert.deepEqual(contents(reader), expected)
      else assert.throws(() => contents(reader), damage)
      await reader.close()
    }
    assert.deepEqual(readFiles(image), before)
  }
  t.equal(live.length, 3, 'a leaf, the large value and the timeline')
})

t.test('a damaged page fails only what needs it', async (t) => {
  const first = await smallShadowStore(t)
  await putAll(first.db, numbered(200))
  await first.db.close()
  const { page } = parseShadow(first.directory).objects[100]
  const pathIn = (image) => join(image, basename(page.path))
  const image = damaged(first.directory, (bytes) => (bytes[page.position + 20] ^= 1), pathIn)
  const { db } = await openIn(t, image, SHADOW)
  const calls = [
    db.transaction((tx) => tx.get('k000100')),
    db.backup(join(crashImage(image), 'copy')),
  ]
  t.strictSame(await Promise.all(calls.map(outcome)), ['PACT_CORRUPT', 'PACT_CORRUPT'])
  t.strictSame(
    [
      await outcome(db.put('k000100', 0)),
      await outcome(db.checkpoint()),
      await outcome(db.put('k000000', 1)),
    ],
    ['PACT_CORRUPT', 'PACT_CORRUPT', 'ok'],
  )
  const tx = db.begin()
  await tx.put('k000100', 0)
  t.strictSame([await outcome(tx.prepare('U')), db.inDoubt()], ['PACT_CORRUPT', []])
  t.strictSame([db.get('k000000'), db.get('k000199')], [1, 199])
})

t.test(
  'a store that lacks a file, or whose newest was cut or swapped, does not open as less',
  async (t) => {
    const { db, directory } = await smallShadowStore(t)
    for (let i = 0; dataFiles(directory).length < 3; i++) await db.put(`k${i}`, 'x'.repeat(900))
    const [older, lengthOfOlder] = [crashImage(directory), statSync(newestFile(directory)).size]
    await db.put('last', 1)
    const crashed = crashImage(directory)
    await db.close()
    const harms = [
      ...[0, 1, 2].map((i) => [crashed, (image) => rmSync(dataFiles(image)[i])]),
      [crashed, (image) => truncateSync(newestFile(image), lengthOfOlder)],
      [directory, (image) => copyFileSync(newestFile(older), newestFile(image))],
      [directory, (image) => dataFiles(image).forEach((path) => rmSync(path))],
    ]
    for (const [source, harm] of harms) {
      const image = crashImage(source)
      harm(image)
      const before = readFiles(image)
      for (const readOnly of [true, false])
        await t.rejects(open(image, { readOnly }), { code: 'PACT_CORRUPT', file: /versions$/ })
      t.strictSame(readFiles(image), before)
    }
  },
)
