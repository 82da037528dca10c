import { deepStrictEqual, strictEqual } from 'node:assert'
import { readFileSync } from 'node:fs'
import { open, salvage, verify } from 'pactdb'
import { PactLevel } from 'pactdb/level'
import t from 'tap'
import { afterPrefix, ALL_KEYS, contains, USER_KEYS } from '../../dist/codec/key-range.js'
import { parseSecondSpaceKey, secondSpaceKey } from '../../dist/codec/keys.js'
import { keyOf, makeDeletion, versionSize } from '../../dist/codec/version.js'
import { copyStore, openEngine, overviewOf, system } from '../../dist/engine/index.js'
import { OpenStore } from '../../dist/store/store.js'
import { Handle } from '../../dist/transaction/handle.js'
import { jsonLines, pactdb } from '../cli/support.js'
import { collect, times, turn, until } from '../support/async.js'
import { SMALL_SIZES } from '../support/faulty-disk.js'
import { randomSource, RUNS, SEED } from '../support/seeds.js'
import { crashImage, damaged, dataFiles, newDirectory } from '../support/stores.js'

// The second key space has no public API, so these tests write to it through the engine.

const METHODS = ['log', 'shadow']
const environment = { ...system, sizes: SMALL_SIZES }

/** Each of these follows each first byte, in both spaces. They cross every length that matters. */
const RESTS = ['', '\0', 'a', 'ab', 'abc', 'abcd', 'abce', '\xff', '\xff\xff'].concat(
  [62, 63, 127, 300].flatMap((length) => ['a', 'b'].map((end) => 'k'.repeat(length) + end)),
)
const KEYS = [2, 3, 0x61, 0xff]
  .flatMap((kind) =>
    RESTS.flatMap((rest) => [String.fromCharCode(kind) + rest, secondSpaceKey(kind, rest)]),
  )
  .concat('', '\x02'.padEnd(16_384, 'z'), secondSpaceKey(2, 'z'.repeat(16_383)))
const SECOND_SPACE = { from: secondSpaceKey(2, ''), to: ALL_KEYS.to }
/** Keys of this kind are commit tokens, which count in no size and go into no copy. */
const isToken = (key) => parseSecondSpaceKey(key)?.kind === 2
const BOUNDS = [...KEYS, ...KEYS.map(afterPrefix)]

/** Scratch space so small that a log is sorted in several runs. */
function smallSpace() {
  const createFile = async () => {
    const path = `${newDirectory()}/scratch`
    return { path, file: await system.disk.open(path, 'create') }
  }
  return { memory: 4096, createFile }
}

function entriesIn(model, range, reverse = false) {
  const keys = [...model.keys()].filter((key) => contains(range, key)).sort()
  return (reverse ? keys.reverse() : keys).map((key) => [key, model.get(key)])
}

function versionsIn(objects, range, reverse = false) {
  const cursor = objects.cursor(range, reverse)
  const versions = []
  for (let found = cursor.next(); found !== undefined; found = cursor.next()) versions.push(found)
  return versions
}

/** A write of `undefined` is a deletion. */
function applied(model, writes) {
  return new Map([...new Map([...model, ...writes])].filter(([, value]) => value !== undefined))
}

async function writeAll(handle, writes) {
  const { objects } = Handle.transactionOf(handle)
  for (const [key, value] of writes) {
    await (value === undefined
      ? objects.delete(key)
      : objects.write(key, objects.encode(key, value)))
  }
}

/** Applies random steps to an engine and to a `Map`, and compares them after each. */
async function runModel(recovery, seed) {
  const random = randomSource(seed)
  const pick = (items) => items[random(items.length)]
  const randomValue = () =>
    pick([undefined, random(1000), { n: random(9) }, 'v'.repeat(random(400))])
  const randomWrites = () => times(1 + random(30), () => [pick(KEYS), randomValue()])
  const options = { durability: 'relaxed' }
  let directory = newDirectory()
  let engine = await openEngine(environment, directory, { ...options, recovery })
  let model = new Map()
  const userCount = () => entriesIn(model, USER_KEYS).length

  const compare = (objects, expected) => {
    strictEqual(objects.size, entriesIn(expected, USER_KEYS).length)
    const decode = (version) => version && engine.codec.decode(version)
    for (const key of KEYS) deepStrictEqual(decode(objects.get(key)), expected.get(key))
    const ranges = [
      ALL_KEYS,
      USER_KEYS,
      ...times(3, () => ({ from: pick(BOUNDS), to: pick(BOUNDS) })),
    ]
    for (const range of ranges) {
      const reverse = random(2) === 0
      const found = versionsIn(objects, range, reverse).map((v) => [
        keyOf(v.bytes, v.at),
        decode(v),
      ])
      deepStrictEqual(found, entriesIn(expected, range, reverse))
    }
  }
  const moveTo = async (next) => {
    await engine.close()
    deepStrictEqual((await verify(next)).problems, [])
    engine = await openEngine(environment, (directory = next), options)
    const { objectsFromLog, objectsFromCheckpoint } = engine.stats().recovery
    strictEqual(objectsFromLog + objectsFromCheckpoint, recovery === 'log' ? userCount() : 0)
    strictEqual(Math.min(objectsFromLog, objectsFromCheckpoint) >= 0, true)
  }
  const commit = async () => {
    const writes = randomWrites()
    const [range, reverse] = [pick([USER_KEYS, SECOND_SPACE]), random(2) === 0]
    model = applied(model, writes)
    await engine.transaction(async (tx) => {
      await writeAll(tx, writes)
      const { objects } = Handle.transactionOf(tx)
      const cursor = objects.scan(range, reverse)
      for (const [key, value] of entriesIn(model, range, reverse)) {
        const found = await cursor.next(Infinity)
        deepStrictEqual([found[0], objects.decode(found[1])], [key, value])
      }
      strictEqual(await cursor.next(1), undefined)
    }, {})
  }
  const dropTokens = () => (model = new Map([...model].filter(([key]) => !isToken(key))))
  const reopen = () => moveTo(directory)
  const steps = [
    reopen,
    () => engine.checkpoint(),
    async function snapshot() {
      const [frozen, before] = [engine.objects.snapshot(), model]
      await commit()
      compare(frozen, before)
      frozen.release?.()
    },
    async function prepare() {
      const [tx, writes] = [engine.begin({}), randomWrites()]
      await writeAll(tx, writes)
      await tx.prepare('p')
      if (random(2) === 0) await engine.checkpoint()
      await reopen()
      const outcome = pick(['committed', 'aborted'])
      strictEqual(await engine.decide('p', outcome), true)
      if (outcome === 'committed') model = applied(model, writes)
    },
    async function backUp() {
      const copy = newDirectory()
      await engine.backup(copy)
      dropTokens()
      await moveTo(copy)
    },
    async function convert() {
      await engine.close()
      const copy = newDirectory()
      // Two conversions come back to the same method.
      for (const [from, into] of [
        [directory, copy],
        [copy, (directory = newDirectory())],
      ]) {
        const chooseMethod = (method) => (method === 'log' ? 'shadow' : 'log')
        const copied = await copyStore(environment, from, into, {
          chooseMethod,
          space: smallSpace(),
        })
        strictEqual(copied.objects, userCount())
      }
      dropTokens()
      await reopen()
    },
    async function salvageAll() {
      await engine.close()
      const copy = newDirectory()
      const { objects, lost } = await salvage(directory, copy)
      deepStrictEqual({ objects, lost }, { objects: userCount(), lost: [] })
      dropTokens()
      await moveTo(copy)
    },
    async function crash() {
      // A checkpoint first, so that no compaction changes the files while they are copied.
      await engine.checkpoint()
      await commit()
      await engine.flush()
      await moveTo(crashImage(directory))
    },
  ]
  for (const step of [...steps, ...times(8, () => pick(steps))]) {
    for (let left = 1 + random(3); left > 0; left--) await commit()
    await step()
    compare(engine.objects, model)
    strictEqual(engine.objects.secondSpaceSize, model.size - userCount())
    const sizes = versionsIn(engine.objects, ALL_KEYS).map(({ bytes, at }) =>
      isToken(keyOf(bytes, at)) ? 0 : versionSize(bytes, at),
    )
    const { objects, liveBytes } = engine.stats()
    deepStrictEqual([objects, liveBytes], [userCount(), sizes.reduce((a, b) => a + b, 0)])
  }
  await engine.close()
}

/** A store with one user's key, and the same bytes in the second space. */
async function storeWithBoth(t, options) {
  const directory = newDirectory()
  const engine = await openEngine(system, directory, options)
  const db = new OpenStore(engine)
  t.teardown(() => db.close())
  const own = secondSpaceKey(0x61, 'b')
  await db.transaction((tx) =>
    writeAll(tx, [
      ['ab', 'shown'],
      [own, 'hidden'],
    ]),
  )
  return { directory, db, own }
}

t.test('a key of the second space is made and taken apart', async (t) => {
  t.same(parseSecondSpaceKey(secondSpaceKey(255, 'a\xff')), { kind: 255, rest: 'a\xff' })
  for (const key of ['', '\xff', '\u0100a', '\u0101a']) t.equal(parseSecondSpaceKey(key), undefined)
  for (const kind of [1, 256]) t.throws(() => secondSpaceKey(kind, ''), TypeError)
  t.throws(() => secondSpaceKey(2, 'k'.repeat(16_384)), { code: 'PACT_LIMIT' })
  const { bytes, at } = makeDeletion(secondSpaceKey(3, 'a'))
  t.equal(bytes.toString('hex', at, at + 8), '0280000000000361', 'and stored as the format says')
})

for (const recovery of METHODS) {
  t.test(`${recovery}: both key spaces agree with a model`, async (t) => {
    for (const seed of times(2 * RUNS, (i) => SEED + i)) {
      await t.resolves(runModel(recovery, seed), `from the seed ${seed}`)
    }
  })

  t.test(`${recovery}: the public API shows none of the second space`, async (t) => {
    const { directory, db, own } = await storeWithBoth(t, { recovery })
    const only = [['ab', 'shown']]
    const snapshot = db.snapshot()
    for (const reader of [db, snapshot]) {
      t.same(
        [reader.size, [...reader.range()], [...reader.range({ reverse: true })]],
        [1, only, only],
      )
      t.same([...reader.range({ prefix: Buffer.of(0xff) })], [])
      t.equal(reader.get(own), undefined, 'the same characters are another key')
    }
    snapshot.close()
    t.same(await db.transaction((tx) => collect(tx.range({ reverse: true }))), only)

    const watcher = db.watch()[Symbol.asyncIterator]()
    await db.transaction((tx) => writeAll(tx, [[own, 'changed']]))
    await db.transaction((tx) => writeAll(tx, [[own, 'hidden'], ...only]))
    t.same((await watcher.next()).value, [{ key: 'ab', value: 'shown' }])
    await db.close()
    t.equal((await overviewOf(system, directory, {})).objects, 1)

    const level = new PactLevel(directory)
    t.same(await level.iterator({ reverse: true }).all(), only)
    await level.clear()
    await level.close()
    const engine = await openEngine(system, directory, {})
    t.same([engine.objects.size, engine.objects.has(own)], [0, true], 'clear leaves it alone')
    await engine.close()
  })

  t.test(`${recovery}: a prepared transaction keeps and names its locks`, async (t) => {
    const { directory, db, own } = await storeWithBoth(t, { recovery })
    const [tx, last] = [db.begin(), secondSpaceKey(255, '')]
    const { objects } = Handle.transactionOf(tx)
    await objects.has(own)
    await objects.scan({ from: last, to: afterPrefix(last) }, false).next(1)
    await writeAll(tx, [[secondSpaceKey(2, 'a b'), 1]])
    await tx.prepare('p')
    await db.close()

    const [text, json, list] = await Promise.all(
      [['log'], ['log', '--json'], ['list', '--json']].map((args) => pactdb([...args, directory])),
    )
    t.match(
      text.stdout,
      /read internal 97 b\n +read from internal 255 "" on\n +put internal 2 "a b" = 1/,
    )
    t.has(
      jsonLines(json.stdout).find(({ type }) => type === 'prepare'),
      {
        readKeys: [{ internal: 97, key: 'b' }],
        readRanges: [{ gte: { internal: 255, key: '' } }],
        writes: [{ key: { internal: 2, key: 'a b' } }],
      },
    )
    t.same(jsonLines(list.stdout), [{ key: 'ab', value: 'shown' }])

    const hasty = await open(directory, { lockTimeout: 1 })
    await hasty.put('ab', 'is not locked')
    await t.rejects(
      hasty.transaction((tx) => writeAll(tx, [[`${last}x`, 1]])),
      {
        code: 'PACT_TIMEOUT',
        message: /for the key internal 255 "x"\./,
      },
    )
    await hasty.close()

    const patient = await open(directory)
    const blocked = patient.transaction((tx) => writeAll(tx, [[own, 1]]))
    await until(() => patient.transactions().at(0)?.waitingFor)
    t.equal(patient.transactions()[0].waitingFor.key, 'internal 97 "b"')
    await patient.abortPrepared('p')
    await blocked
    await patient.close()
  })

  t.test(`${recovery}: verify finds damage in the second space`, async (t) => {
    const { directory, db } = await storeWithBoth(t, { recovery })
    await db.close()
    const image = damaged(directory, (bytes) => bytes[bytes.lastIndexOf('hidden')]++)
    t.equal((await verify(image)).ok, false)
  })
}

for (const concurrency of ['locking', 'optimistic', 'timestamp']) {
  t.test(`${concurrency}: transactions in the second space are serializable`, async (t) => {
    const { db, own } = await storeWithBoth(t, { concurrency })
    const range = { from: secondSpaceKey(255, ''), to: ALL_KEYS.to }
    const keysIn = async (handle) => {
      const tx = Handle.transactionOf(handle)
      const [cursor, keys] = [tx.objects.scan(range, false), []]
      for (;;) {
        tx.checkUsable('read')
        const found = await cursor.next(Infinity)
        if (found === undefined) return keys
        keys.push(found[0])
      }
    }
    // Each appends after what it has scanned, so a phantom would make two of them share a key.
    const append = async (tx) => {
      const { length } = await keysIn(tx)
      await turn()
      Handle.transactionOf(tx).checkUsable('write')
      await writeAll(tx, [[secondSpaceKey(255, `${length}`), 1]])
    }
    await Promise.all(times(5, () => db.transaction(append)))
    t.equal((await db.transaction(keysIn)).length, 5)

    const { retries } = db.stats()
    await db.transaction(async (tx) => {
      await collect(tx.range())
      await db.transaction((other) => writeAll(other, [[own, 'changed']]))
      await tx.put('ab', 'changed')
    })
    t.equal(db.stats().retries, retries, "and a scan of users' keys does not conflict with them")
  })
}

t.test('salvage saves what a damaged page leaves of the second space', async (t) => {
  const directory = newDirectory()
  const keys = times(60, (i) => `${100 + i}`).flatMap((k) => [`a${k}`, secondSpaceKey(0x61, k)])
  const db = new OpenStore(await openEngine(environment, directory, { recovery: 'shadow' }))
  const victim = secondSpaceKey(0x61, '130')
  const writes = keys.map((key) => [key, key === victim ? 'victim' : 'other'])
  await db.transaction((tx) => writeAll(tx, writes))
  await db.checkpoint()
  await db.close()
  const holdsVictim = (path) => readFileSync(path).includes('victim')
  const image = damaged(
    directory,
    (bytes) => bytes[bytes.indexOf('victim')]++,
    (image) => dataFiles(image).find(holdsVictim),
  )

  const into = newDirectory()
  const { objects, lost } = await salvage(image, into)
  const messages = lost.map(({ message }) => message).join()
  const [, from, to] = /from internal 97 "(\d+)" to before internal 97 "(\d+)"/.exec(messages)
  const missing = { from: secondSpaceKey(0x61, from), to: secondSpaceKey(0x61, to) }
  const engine = await openEngine(system, into, {})
  t.teardown(() => engine.close())
  t.strictSame([objects, contains(missing, victim)], [60, true])
  t.strictSame(
    versionsIn(engine.objects, ALL_KEYS).map(({ bytes, at }) => keyOf(bytes, at)),
    keys.filter((key) => !contains(missing, key)).sort(),
  )
})

t.test('memoryLimit covers the second space', async (t) => {
  const { db, own } = await storeWithBoth(t, { memoryLimit: 1000 })
  await t.rejects(
    db.transaction((tx) => writeAll(tx, [[own, 'v'.repeat(1000)]])),
    { code: 'PACT_LIMIT' },
  )
})
