// Stores that the released code wrote, in format 1, meet today's code.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { open, restore, salvage, verify } from 'pactdb'
import t from 'tap'
import { pactdb } from '../cli/support.js'
import { isPending, outcome, times } from '../support/async.js'
import { FaultyDisk, systemError } from '../support/faulty-disk.js'
import { parseLog } from '../support/log-format.js'
import { releasedPackage, releasedUrl } from '../support/released.js'
import { FRAMES_START, parseShadow } from '../support/shadow-format.js'
import {
  contents,
  crashImage,
  damaged,
  dataFiles,
  newDirectory,
  newestFile,
  openIn,
  putAll,
  readFiles,
} from '../support/stores.js'
import { everyKindOfValue } from '../support/values.js'

const released = await import(releasedUrl())

const FILLER = 0xa5
const SOUND = { ok: true, problems: [] }
const CHECKPOINTED = Object.fromEntries(times(8, (i) => [`user${i}`, { name: `${i}`, age: i }]))
/** These are enough small commits that the file is preallocated. */
const LOGGED = Object.fromEntries(times(24, (i) => [`note${i}`, 'x'.repeat(1000)]))
const OBJECTS = { ...CHECKPOINTED, ...LOGGED }

const codesOf = (warnings) => [...new Set(warnings.map(({ code }) => code))]
const idsInDoubt = (db) => db.inDoubt().map(({ id }) => id)
const formatOf = (path) => readFileSync(path).readUInt32LE(8)

/** Opens a store, lets `work` use it, closes it, and resolves with what it then held. */
async function session(opener, directory, options, work = () => undefined) {
  const warnings = []
  const db = await opener(directory, { ...options, onWarning: (found) => warnings.push(found) })
  try {
    await work(db)
    const { position } = db
    return { objects: contents(db), inDoubt: idsInDoubt(db), position, warnings: codesOf(warnings) }
  } finally {
    await db.close()
  }
}

/**
 * Has the released code write a store, and resolves with its one or two copies as they are when it
 * is `closed`, and when it is `killed` in the middle of one more commit.
 */
async function writeWithRelease(recovery, isMirrored) {
  const copies = times(isMirrored ? 2 : 1, newDirectory)
  let killed
  await session(released.open, copies[0], { recovery, mirror: copies[1] }, async (db) => {
    await putAll(db, { ...CHECKPOINTED, deleted: 1 })
    await db.checkpoint()
    const tx = db.begin()
    await tx.put('ordered', true)
    await tx.prepare('order')
    await db.delete('deleted')
    for (const [key, value] of Object.entries(LOGGED)) await db.put(key, value)

    const before = readFileSync(newestFile(copies[0]))
    assert.equal(before.at(-1), FILLER)
    const end = before.findLastIndex((byte) => byte !== FILLER) + 1
    await db.put('torn', 'y'.repeat(100))
    // Only the start of that commit has landed, and so no root slot names it.
    const tear = (bytes) => {
      before.copy(bytes, 0, 0, end)
      bytes.fill(FILLER, end + 60)
    }
    killed = copies.map((copy) => damaged(copy, tear))
    await db.delete('torn')
  })
  return { closed: copies, killed }
}

async function assertWhole(opener, directory, options, expected = OBJECTS) {
  const found = await session(opener, directory, options)
  assert.deepEqual([found.objects, found.inDoubt], [expected, ['order']])
  return found
}

/** The released code must say that the format is newer, and never that the store is damaged. */
async function assertReleaseRefuses(directory, mirror) {
  const before = readFiles(directory)
  for (const use of [
    () => released.open(directory, { mirror }),
    () => released.open(directory, { mirror, readOnly: true }),
    () => released.verify(directory),
    () => released.salvage(directory, newDirectory()),
  ])
    await assert.rejects(use, { code: 'PACT_FORMAT', message: /Upgrade pactdb/ })
  assert.deepEqual(readFiles(directory), before)
}

/** Opens on a disk that has no room for the file that the upgrade makes in `directory`. */
function withoutRoomIn(directory) {
  const disk = new FaultyDisk()
  disk.intercept = ({ method, path }, proceed) =>
    method === 'write' && path.startsWith(directory) && /pact-000003\.\w+\.tmp$/.test(path)
      ? Promise.reject(systemError('ENOSPC'))
      : proceed()
  return disk.open
}

const NOT_UPGRADED = {
  code: 'PACT_IO',
  message: /could not be upgraded.*no data is lost.*open it again, or open it with readOnly/,
  cause: { code: 'ENOSPC' },
}

for (const recovery of ['log', 'shadow']) {
  const [single, pairs] = [
    await writeWithRelease(recovery, false),
    await writeWithRelease(recovery, true),
  ]
  const parse = (directory) =>
    recovery === 'log' ? parseLog(newestFile(directory)) : parseShadow(directory)
  const closedStore = () => crashImage(single.closed[0])
  const closedPair = () => pairs.closed.map(crashImage)

  for (const state of ['closed', 'killed']) {
    const warnings = state === 'killed' ? ['PACT_TAIL_TRIMMED'] : []

    t.test(`a ${state} ${recovery} store is read and copied with no change`, async (t) => {
      const directory = crashImage(single[state][0])
      const before = readFiles(directory)
      const [backup, streamed, rescued] = times(3, newDirectory)
      const reader = await session(open, directory, { readOnly: true }, (db) => db.backup(backup))
      t.hasStrict(reader, { inDoubt: ['order'], warnings })
      t.strictSame(reader.objects, OBJECTS)
      t.hasStrict(await verify(directory), SOUND)
      t.equal((await pactdb(['backup', directory, streamed])).code, 0)
      t.equal((await salvage(directory, rescued)).lost.length, warnings.length)
      assert.deepEqual(readFiles(directory), before)

      for (const copy of [backup, streamed]) {
        t.equal(parse(copy).format, 2)
        t.equal((await assertWhole(open, copy)).position, reader.position)
      }
      await assertWhole(open, rescued)
      await assertWhole(released.open, directory)
    })

    t.test(`a ${state} ${recovery} store is upgraded whole, at its position`, async (t) => {
      const directory = crashImage(single[state][0])
      const { position } = await assertWhole(open, directory, { readOnly: true })
      const upgraded = await openIn(t, directory, { recovery })
      const { db } = upgraded
      t.strictSame(
        [contents(db), idsInDoubt(db), db.position, codesOf(upgraded.warnings)],
        [OBJECTS, ['order'], position, warnings],
      )
      const [crashed, unsealed] = [crashImage(directory), crashImage(directory)]
      rmSync(join(unsealed, 'pact.seal'))
      for (const image of [crashed, unsealed]) {
        await assertReleaseRefuses(image)
        t.equal((await assertWhole(open, image)).position, position)
      }

      const blocked = db.transaction((tx) => tx.get('ordered'))
      t.ok(await isPending(blocked), 'the transaction in doubt keeps its lock')
      await db.commitPrepared('order')
      t.equal(await blocked, true)
      const later = db.position
      await db.close()
      t.ok(position < later)
      t.strictSame(
        parse(directory).timeline.map(({ text }) => text),
        [position, later],
      )
      t.strictSame(await verify(directory), SOUND)
      t.strictSame((await session(open, directory)).objects, { ...OBJECTS, ordered: true })
      await assertReleaseRefuses(directory)
    })

    t.test(`a full disk leaves a ${state} ${recovery} store to either version`, async (t) => {
      const directory = crashImage(single[state][0])
      const names = [...readFiles(directory).keys()]
      const { position } = await assertWhole(open, directory, { readOnly: true })
      await t.rejects(session(withoutRoomIn(directory), directory), NOT_UPGRADED)
      t.strictSame([...readFiles(directory).keys()], names)
      await assertWhole(released.open, crashImage(directory))
      for (const readOnly of [true, false])
        t.equal((await assertWhole(open, directory, { readOnly })).position, position)
    })

    t.test(`both copies of a ${state} ${recovery} store are upgraded`, async (t) => {
      const [directory, mirror] = pairs[state].map(crashImage)
      const before = [directory, mirror].map(readFiles)
      const { position } = await assertWhole(open, directory, { mirror, readOnly: true })
      assert.deepEqual([directory, mirror].map(readFiles), before)
      t.equal((await assertWhole(open, directory, { mirror })).position, position)
      assert.deepEqual(readFiles(mirror), readFiles(directory))
      t.strictSame(await verify(mirror), SOUND)
      await assertReleaseRefuses(directory, mirror)
      await assertReleaseRefuses(mirror)
    })
  }

  t.test(`a ${recovery} store's position tells if the release has written again`, async (t) => {
    const positionOf = async (directory) =>
      (await session(open, directory, { readOnly: true })).position
    const [directory, twin] = times(2, closedStore)
    const positions = new Set([await positionOf(directory)])
    await session(released.open, directory)
    t.ok(positions.has(await positionOf(directory)), 'an open alone does not change it')
    for (const [i, copy] of [directory, twin].entries()) {
      await session(released.open, copy, {}, (db) => db.put('twin', i))
      positions.add(await positionOf(copy))
    }
    t.equal(positions.size, 3)
  })

  t.test(`the history of a ${recovery} store can begin with its upgrade`, async (t) => {
    const [directory, past] = [crashImage(single.killed[0]), newDirectory()]
    const { position } = await assertWhole(open, directory, { readOnly: true })
    await session(open, directory, { history: {} }, (db) => db.commitPrepared('order'))
    const { db } = await openIn(t, directory, { recovery })
    const { value } = await db.changes({ after: position }).next()
    t.match(value, { position: db.position, changes: [{ key: 'ordered', value: true }] })
    await restore(directory, past, { to: position })
    t.strictSame((await session(open, past)).objects, OBJECTS)
  })

  t.test(`an open that a ${recovery} store refuses does not upgrade it`, async (t) => {
    const directory = crashImage(single.killed[0])
    const before = readFiles(directory)
    for (const options of [
      { encryption: { key: Buffer.alloc(32, 1) } },
      { recovery: recovery === 'log' ? 'shadow' : 'log' },
    ])
      t.equal(await outcome(open(directory, options)), 'PACT_FORMAT')
    assert.deepEqual(readFiles(directory), before)
  })

  t.test(`a ${recovery} store that ends in a user's filler is upgraded whole`, async (t) => {
    const { db, directory } = await openIn(t, newDirectory(), { recovery }, released.open)
    const value = Buffer.alloc(10_000, FILLER)
    await db.put('last', value)
    await db.checkpoint()
    t.strictSame((await session(open, crashImage(directory))).objects, { last: value })
  })

  t.test(`a ${recovery} store is not upgraded under a released writer`, async (t) => {
    const { db, directory } = await openIn(t, closedStore(), { recovery }, released.open)
    const before = dataFiles(directory).map((path) => readFileSync(path))
    t.equal(await outcome(open(directory)), 'PACT_LOCKED')
    await assertWhole(open, directory, { readOnly: true })
    const waiting = openIn(t, directory, { recovery, wait: 60_000 })
    t.ok(await isPending(waiting))
    assert.deepEqual(
      dataFiles(directory).map((path) => readFileSync(path)),
      before,
    )

    const reader = await openIn(t, directory, { recovery, readOnly: true }, released.open)
    await db.put('last', 1)
    await db.close()
    const successor = (await waiting).db
    t.strictSame(contents(successor), { ...OBJECTS, last: 1 })
    await successor.checkpoint()
    t.strictSame(contents(reader.db), OBJECTS, 'a released reader keeps its view')
  })

  t.test(`a ${recovery} mirror that is stale or missing catches up`, async (t) => {
    const newer = (db) => db.put('newer', 1)
    const ways = {
      'the release ran alone': ([ahead]) => session(released.open, ahead, {}, newer),
      'one copy was upgraded alone': ([ahead]) => session(open, ahead, {}, newer),
      async 'one copy is missing'([ahead, behind]) {
        await session(released.open, ahead, { mirror: behind }, newer)
        for (const name of readFiles(behind).keys()) rmSync(join(behind, name))
      },
    }
    for (const [name, leaveBehind] of Object.entries(ways)) {
      const original = closedPair()
      await leaveBehind(original)
      const { position } = await session(open, original[0], { readOnly: true })
      for (const order of [original, original.toReversed()]) {
        const [directory, mirror] = order.map(crashImage)
        const found = await assertWhole(open, directory, { mirror }, { ...OBJECTS, newer: 1 })
        t.hasStrict(found, { position, warnings: ['PACT_MIRROR_REPAIRED'] }, name)
        assert.deepEqual(readFiles(mirror), readFiles(directory))
        t.strictSame([parse(mirror).format, await verify(mirror)], [2, SOUND])
      }
    }
  })

  t.test(`a ${recovery} copy that was upgraded alone is not taken for the newer`, async (t) => {
    const pair = closedPair()
    await session(released.open, pair[0], {}, (db) => db.put('newer', 1))
    await session(open, pair[1])
    const before = pair.map(readFiles)
    for (const [directory, mirror] of [pair, pair.toReversed()]) {
      await t.rejects(open(directory, { mirror }), {
        code: 'PACT_FORMAT',
        message: /written\sapart/,
      })
      await t.rejects(released.open(directory, { mirror }), { code: 'PACT_FORMAT' })
    }
    assert.deepEqual(pair.map(readFiles), before)
  })

  t.test(`a full disk in either copy leaves a ${recovery} pair to either version`, async (t) => {
    for (const full of [0, 1]) {
      const pair = closedPair()
      const [directory, mirror] = pair
      // The repair writes a seal before the upgrade begins.
      rmSync(join(mirror, 'pact.seal'))
      await t.rejects(session(withoutRoomIn(pair[full]), directory, { mirror }), NOT_UPGRADED)
      const images = pair.map(crashImage)
      t.strictSame(
        (await assertWhole(released.open, images[0], { mirror: images[1] })).warnings,
        [],
      )
      t.strictSame((await assertWhole(open, directory, { mirror })).warnings, [])
    }
  })

  t.test(`an upgraded ${recovery} store goes back through export and import`, async (t) => {
    const { db, directory } = await openIn(t, newDirectory(), { recovery })
    await putAll(db, everyKindOfValue())
    const [dump, back] = [join(newDirectory(), 'dump.jsonl'), newDirectory()]
    t.equal((await pactdb(['export', directory, dump])).code, 0)
    const command = join(releasedPackage(), 'dist/cli/main.js')
    execFileSync(process.execPath, [command, 'import', back, dump, '--recovery', recovery], {
      env: { ...process.env, NODE_OPTIONS: '' },
    })
    assert.deepEqual((await session(released.open, back, { recovery })).objects, contents(db))
  })

  if (recovery === 'shadow')
    t.test('the files of a version store are left as they are, until compaction', async (t) => {
      const directory = closedStore()
      const old = newestFile(directory)
      const bytes = readFileSync(old)
      const { db } = await openIn(t, directory, { recovery })
      t.equal(readFileSync(newestFile(directory)).length, FRAMES_START, 'the new file is empty')
      await db.put('large', Buffer.alloc(500_000))
      assert.deepEqual(readFileSync(old), bytes)
      t.strictSame(dataFiles(directory).map(formatOf), [1, 2])

      for (let i = 0; i < 50 && dataFiles(directory).includes(old); i++)
        await db.put('large', Buffer.alloc(500_000, i))
      await db.delete('large')
      await db.close()
      t.strictSame([...new Set(dataFiles(directory).map(formatOf))], [2])
      await assertWhole(open, directory)
    })
}
