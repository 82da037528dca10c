import assert from 'node:assert/strict'
import {
  appendFileSync,
  copyFileSync,
  existsSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from 'node:fs'
import { basename, join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { open, verify } from 'pactdb'
import t from 'tap'
import { isPending, outcome, times } from '../support/async.js'
import { FaultyDisk, SMALL_SIZES, systemError } from '../support/faulty-disk.js'
import { parseShadow } from '../support/shadow-format.js'
import {
  contents,
  crashImage,
  dataFiles,
  fileNames,
  METHOD,
  newDirectory,
  newestFile,
  numbered,
  openIn,
  putAll,
  readFiles,
  withAccounts,
} from '../support/stores.js'

const DATA = { ...numbered(50), last: 'x'.repeat(2000) }
const codesOf = (warnings) => [...new Set(warnings.map(({ code }) => code))]
const inEitherOrder = ([a, b]) => [
  [a, b],
  [b, a],
]

function change(path, alter) {
  const bytes = readFileSync(path)
  alter(bytes)
  writeFileSync(path, bytes)
}

const flipIn = (directory, text) =>
  change(newestFile(directory), (bytes) => (bytes[bytes.lastIndexOf(text)] ^= 1))

async function session(t, [directory, mirror], work = () => undefined) {
  const { db, warnings } = await openIn(t, directory, { mirror })
  await work(db)
  const found = contents(db)
  await db.close()
  return { found, warnings }
}

async function closedPair(t) {
  const pair = [newDirectory(), newDirectory()]
  await session(t, pair, async (db) => {
    await putAll(db, numbered(50))
    await db.checkpoint()
    await db.put('last', DATA.last)
  })
  return pair
}

async function assertEachHolds(pair, expected) {
  for (const directory of pair) {
    assert.deepEqual(await verify(directory), { ok: true, problems: [] })
    const alone = await open(directory, { readOnly: true })
    assert.deepEqual(contents(alone), expected)
    await alone.close()
  }
  assert.deepEqual(readFiles(pair[0]), readFiles(pair[1]))
}

async function refuses(t, pair, code, message = /./) {
  const before = pair.map(readFiles)
  for (const readOnly of [true, false])
    await t.rejects(open(pair[0], { mirror: pair[1], readOnly }), { code, message })
  t.strictSame(pair.map(readFiles), before)
}

t.test('a commit is on both copies before it is acknowledged', async (t) => {
  const [disk, pair] = [new FaultyDisk(), [newDirectory(), join(newDirectory(), 'new', 'mirror')]]
  const { db, warnings } = await openIn(t, pair[0], { mirror: pathToFileURL(pair[1]) }, disk.open)
  for (const directory of pair) {
    let release
    disk.intercept = async ({ method, path }, proceed) => {
      if (method === 'sync' && path.startsWith(directory))
        await new Promise((resolve) => (release = resolve))
      return proceed()
    }
    const put = db.put(directory, 1)
    t.ok((await isPending(put)) && !db.has(directory))
    while (release === undefined) await isPending(put)
    release()
    await put
    for (const copy of pair) t.ok((await openIn(t, crashImage(copy))).db.has(directory))
  }
  disk.intercept = (_, proceed) => proceed()
  t.strictSame(await Promise.all(pair.map((copy) => outcome(open(copy)))), [
    'PACT_LOCKED',
    'PACT_LOCKED',
  ])
  t.strictSame(warnings, [])
})

t.test(
  'a write that fails on one copy is taken back on both, and a failed sync stops both',
  async (t) => {
    for (const failing of [0, 1]) {
      const [disk, pair] = [new FaultyDisk(), [newDirectory(), newDirectory()]]
      const { db } = await openIn(t, pair[0], { mirror: pair[1] }, disk.open)
      const failOnce = (name) => {
        let count = 1
        disk.intercept = ({ method, path }, proceed) =>
          method === name && path.startsWith(pair[failing]) && count-- > 0
            ? Promise.reject(systemError('EIO'))
            : proceed()
      }
      failOnce('write')
      t.equal(await outcome(db.put('refused', 1)), 'PACT_IO')
      for (const copy of pair) t.equal((await openIn(t, crashImage(copy))).db.size, 0)
      failOnce('sync')
      t.strictSame(
        [await outcome(db.put('unknown', 1)), await outcome(db.put('k', 1))],
        ['PACT_OUTCOME_UNKNOWN', 'PACT_IO'],
      )
      await db.close()
      await assertEachHolds(pair, (await session(t, pair)).found)
    }
  },
)

t.test('any harm to any file of either copy is repaired, with a warning', async (t) => {
  const original = await closedPair(t)
  const harms = [
    ...[0, 0.3, 0.6, 0.99].map(
      (share) => (path) => change(path, (bytes) => (bytes[Math.floor(share * bytes.length)] ^= 1)),
    ),
    (path) => change(path, (bytes) => bytes.fill(0)),
    (path) => truncateSync(path, statSync(path).size - 1),
    (path) => truncateSync(path, 0),
    (path) => rmSync(path),
  ]
  for (const harmed of [0, 1]) {
    const wholeCopy = [(directory) => rmSync(directory, { recursive: true })]
    const eachFile = fileNames(original[0]).flatMap((name) =>
      harms.map((harm) => (directory) => harm(join(directory, name))),
    )
    const allFiles = harms.map(
      (harm) => (directory) => fileNames(directory).forEach((name) => harm(join(directory, name))),
    )
    for (const harm of [...wholeCopy, ...eachFile, ...allFiles]) {
      const pair = original.map(crashImage)
      harm(pair[harmed])
      const reader = await open(pair[0], {
        mirror: pair[1],
        readOnly: true,
        onWarning: () => undefined,
      })
      assert.deepEqual(contents(reader), DATA)
      await reader.close()
      const { found, warnings } = await session(t, pair)
      assert.deepEqual([found, codesOf(warnings)], [DATA, ['PACT_MIRROR_REPAIRED']])
      assert.ok(warnings[0].message.includes(pair[harmed]))
      await assertEachHolds(pair, DATA)
    }
  }
  t.equal(fileNames(original[0]).length, 3)
})

t.test(
  'copies that are damaged in different places mend each other, and in the same are reported',
  async (t) => {
    const pair = await closedPair(t)
    flipIn(pair[0], 'xxxx')
    change(newestFile(pair[1]), (bytes) => (bytes[bytes.indexOf('k000007')] ^= 1))
    t.strictSame((await session(t, pair)).found, DATA)
    await assertEachHolds(pair, DATA)

    for (const directory of pair) flipIn(directory, 'xxxx')
    t.equal(await outcome(session(t, pair)), 'PACT_CORRUPT')
  },
)

t.test('a stale copy never wins', async (t) => {
  for (const checkpoints of [0, 3]) {
    const goOn = async (db) => {
      await db.put('newer', 'yyyy')
      for (let i = 0; i < checkpoints; i++) await db.checkpoint()
    }
    const ways = {
      async 'the other ran alone'([ahead, stale]) {
        await session(t, [ahead], goOn)
        return [ahead, stale]
      },
      async 'it was put back from before'(pair) {
        const stale = crashImage(pair[1])
        await session(t, pair, goOn)
        return [pair[0], stale]
      },
      async 'it was put back from the midst of a run, and looked at'(pair) {
        let stale
        await session(t, pair, (db) => ((stale = crashImage(pair[1])), goOn(db)))
        await session(t, [stale])
        return [pair[0], stale]
      },
    }
    for (const [name, leaveBehind] of Object.entries(ways)) {
      const original = await leaveBehind(await closedPair(t))
      for (const pair of inEitherOrder(original).map((pair) => pair.map(crashImage))) {
        const { found, warnings } = await session(t, pair)
        t.strictSame([found.newer, codesOf(warnings)], ['yyyy', ['PACT_MIRROR_REPAIRED']], name)
        await assertEachHolds(pair, { ...DATA, newer: 'yyyy' })
      }
      flipIn(original[0], 'yyyy')
      for (const pair of inEitherOrder(original)) await refuses(t, pair, 'PACT_CORRUPT')
    }
  }
})

t.test('copies that were each written alone are refused untouched', async (t) => {
  for (const [checkpoints, hasLineage] of [
    [0, true],
    [2, true],
    [0, false],
    [2, false],
  ]) {
    const pair = await closedPair(t)
    if (!hasLineage) for (const directory of pair) rmSync(join(directory, 'pact.mirror'))
    await session(t, [pair[0]], (db) => db.put('a', 1))
    await session(t, [pair[1]], async (db) => {
      await db.put('b', 1)
      for (let i = 0; i < checkpoints; i++) await db.checkpoint()
      await db.put('c', 1)
    })
    for (const ordered of inEitherOrder(pair))
      await refuses(t, ordered, 'PACT_FORMAT', /written\sapart/)
  }
})

t.test('an unrelated store, or anything else, is refused untouched as a mirror', async (t) => {
  const [own] = await closedPair(t)
  const strangers = [(await closedPair(t))[0]]
  for (const recovery of ['log', 'shadow']) {
    const { db, directory } = await withAccounts(t, { recovery })
    await db.close()
    strangers.push(directory)
  }
  strangers.push(newDirectory())
  await session(t, [own], (db) => db.backup(strangers.at(-1)))
  for (const stranger of strangers)
    await refuses(t, [own, stranger], 'PACT_FORMAT', /another store/)

  const missing = join(newDirectory(), 'new')
  t.strictSame(
    [await outcome(open(missing, { mirror: strangers[1] })), existsSync(missing)],
    ['PACT_FORMAT', false],
  )
  const foreign = newDirectory()
  writeFileSync(join(foreign, 'notes.txt'), 'mine')
  await refuses(t, [own, foreign], 'PACT_NOT_A_STORE')
  t.strictSame(readdirSync(foreign), ['notes.txt'])
  for (const mirror of [own, join(own, 'inner'), join(own, '..'), '', 7])
    await t.rejects(open(own, { mirror }), TypeError)
})

t.test('a mirror can be added to a store, empty or as a copy of its files', async (t) => {
  const { db, directory } = await withAccounts(t)
  await db.close()
  const [reports, pair] = [[], [crashImage(directory), newDirectory()]]
  const added = await openIn(t, pair[0], {
    mirror: pair[1],
    onProgress: (report) => reports.push(report),
  })
  await added.db.close()
  const { done, total } = reports.findLast(({ task }) => task === 'repair')
  t.strictSame([added.warnings, done], [[], total])
  const copied = [directory, crashImage(directory)]
  t.strictSame((await session(t, copied)).warnings, [])
  for (const each of [pair, copied]) await assertEachHolds(each, { A: 100, B: 200, C: 300 })
})

t.test(
  'damage, or a lineage that is lost or new, does not hide that copies went apart',
  async (t) => {
    const harms = [
      (directory) => change(newestFile(directory), (bytes) => (bytes[20] ^= 1)),
      (directory) =>
        change(newestFile(directory), (bytes) => (bytes[bytes.indexOf('k000007')] ^= 1)),
      (directory) => rmSync(join(directory, 'pact.mirror')),
    ]
    for (const harm of harms) {
      const pair = await closedPair(t)
      await session(t, [pair[0]], (db) => db.put('a', 1))
      await session(t, [pair[1]], (db) => db.put('b', 1).then(() => db.checkpoint()))
      harm(pair[0])
      for (const ordered of inEitherOrder(pair))
        await refuses(t, ordered, 'PACT_FORMAT', /written\sapart/)
    }

    const { db, directory } = await withAccounts(t)
    await db.close()
    const twins = [directory, crashImage(directory)]
    for (const [i, twin] of twins.entries()) await session(t, [twin], (db) => db.put('twin', i))
    await session(t, [twins[0], newDirectory()], (db) => db.checkpoint())
    await refuses(t, twins, 'PACT_FORMAT')
    await session(t, [twins[1], newDirectory()])
    await refuses(t, twins, 'PACT_FORMAT')
  },
)

t.test('a seal or a lineage from elsewhere, or from before, is replaced', async (t) => {
  const [original, [other]] = [await closedPair(t), await closedPair(t)]
  const earlier = crashImage(original[0])
  await session(t, original, (db) => db.put('last', DATA.last))
  await session(t, [other], (db) => db.put('last', DATA.last))
  for (const source of [other, earlier]) {
    for (const name of ['pact.seal', 'pact.mirror']) {
      for (const harmed of [0, 1]) {
        const pair = original.map(crashImage)
        copyFileSync(join(source, name), join(pair[harmed], name))
        t.strictSame((await session(t, pair)).found, DATA)
        await assertEachHolds(pair, DATA)
      }
    }
  }
})

t.test('what a lineage attests is not given up, and a damaged one is reported', async (t) => {
  const pair = await closedPair(t)
  for (const value of [1, 2]) await session(t, [pair[0]], (db) => db.put('alone', value))
  const rotten = crashImage(pair[0])
  change(join(rotten, 'pact.mirror'), (bytes) => (bytes[70] ^= 1))
  t.match(await verify(rotten), { ok: false, problems: [{ message: /pact.mirror/ }] })

  truncateSync(newestFile(pair[0]), 0)
  rmSync(join(pair[0], 'pact.seal'))
  await refuses(t, pair, 'PACT_CORRUPT')
  for (const path of pair.flatMap(dataFiles).concat(join(pair[1], 'pact.seal'))) rmSync(path)
  await refuses(t, pair, 'PACT_CORRUPT')
})

t.test(
  'a copy that ran alone, crashed and lost its data does not give way in silence',
  async (t) => {
    for (const harm of [(path) => rmSync(path), (path) => truncateSync(path, 0)]) {
      const pair = await closedPair(t)
      await session(t, [pair[0]], async (db) => {
        await db.put('alone', 1)
        pair[0] = crashImage(pair[0])
      })
      harm(newestFile(pair[0]))
      for (const ordered of inEitherOrder(pair)) await refuses(t, ordered, 'PACT_CORRUPT', /stale/)
    }
  },
)

t.test('an unrelated store is refused though nothing says whose it is', async (t) => {
  const [[own], { db, directory }] = [await closedPair(t), await withAccounts(t)]
  await db.close()
  change(newestFile(directory), (bytes) => (bytes[20] ^= 1))
  rmSync(join(directory, 'pact.seal'))
  await refuses(t, [own, directory], 'PACT_FORMAT')
})

t.test('a sector that cannot be read in one copy does not stop the pair', async (t) => {
  const original = await closedPair(t)
  for (const harmed of [0, 1]) {
    for (const name of fileNames(original[0])) {
      const [disk, pair] = [new FaultyDisk(), original.map(crashImage)]
      let isBad = true
      disk.intercept = ({ method, path, args }, proceed) => {
        const isAtSector = path.startsWith(join(pair[harmed], name)) && args[1] === 0
        // Writing a sector makes the disk put a spare in its place.
        if (isAtSector && method === 'write') isBad = false
        return isAtSector && isBad ? Promise.reject(systemError('EIO')) : proceed()
      }
      const { db, warnings } = await openIn(t, pair[0], { mirror: pair[1] }, disk.open)
      t.strictSame(
        [contents(db), codesOf(warnings), isBad],
        [DATA, ['PACT_MIRROR_REPAIRED'], false],
      )
    }
  }
})

t.test('a reader says if a copy is lost or damaged', async (t) => {
  for (const harm of [
    (directory) => rmSync(directory, { recursive: true }),
    (directory) => flipIn(directory, 'xxxx'),
  ]) {
    const pair = await closedPair(t)
    harm(pair[0])
    const { db, warnings } = await openIn(t, pair[0], { mirror: pair[1], readOnly: true })
    t.strictSame([contents(db), codesOf(warnings)], [DATA, ['PACT_MIRROR_DAMAGED']])
  }
})

t.test('a reader takes no checkpoint of a live writer for damage', async (t) => {
  const [directory, mirror] = await closedPair(t)
  const { db } = await openIn(t, directory, { mirror })
  for (let [moment, hasFired] = [0, true]; hasFired; moment++) {
    const disk = new FaultyDisk()
    let calls = 0
    disk.intercept = async (_, proceed) => {
      if (calls++ === moment) await db.checkpoint()
      return proceed()
    }
    const reader = await openIn(t, directory, { mirror, readOnly: true }, disk.open)
    hasFired = calls > moment
    calls = Infinity
    assert.deepEqual([contents(reader.db), reader.warnings], [DATA, []])
    await reader.db.close()
  }
})

t.test('a torn tail in either copy is trimmed', async (t) => {
  for (const torn of [0, 1]) {
    const pair = await closedPair(t)
    appendFileSync(newestFile(pair[torn]), 'half a frame')
    t.strictSame((await session(t, pair)).found, DATA)
    await assertEachHolds(pair, DATA)
  }
})

t.test('a backup of a mirrored store is a store of its own', async (t) => {
  const [pair, target] = [await closedPair(t), newDirectory()]
  await session(t, pair, (db) => db.backup(target))
  t.strictSame([(await session(t, [target])).found, fileNames(target).length], [DATA, 2])
})

if (METHOD === 'shadow') {
  t.test('a version store too large to compare is repaired as it is read', async (t) => {
    const [disk, original] = [new FaultyDisk(), [newDirectory(), newDirectory()]]
    disk.sizes = SMALL_SIZES
    const first = await openIn(t, original[0], { mirror: original[1] }, disk.open)
    await putAll(first.db, numbered(1000))
    await first.db.close()
    const { page } = parseShadow(original[0]).objects[500]
    for (const harmed of [0, 1]) {
      const pair = original.map(crashImage)
      const path = join(pair[harmed], basename(page.path))
      change(path, (bytes) => (bytes[page.position + 20] ^= 1))
      const { db, warnings } = await openIn(t, pair[0], { mirror: pair[1] }, disk.open)
      t.strictSame([warnings.length, db.get('k000500')], [0, 500])
      t.match(warnings, [{ code: 'PACT_MIRROR_REPAIRED', message: path }])
      await db.close()
      await assertEachHolds(pair, numbered(1000))
    }
  })

  t.test(
    'a stale copy is kept whole if the file that it stopped in is damaged in the other',
    async (t) => {
      const original = [newDirectory(), newDirectory()]
      const putLarge = async (db, from, to) => {
        for (let i = from; i < to; i++) await db.put(`k${i}`, Buffer.alloc(200_000, i))
      }
      await session(t, original, (db) => putLarge(db, 0, 15))
      await session(t, [original[0]], (db) => putLarge(db, 15, 25))
      const harms = [
        (path) => truncateSync(path, 1e6),
        (path) => truncateSync(path, 0),
        (path) => rmSync(path),
        (path) => change(path, (bytes) => (bytes[3.5e6] ^= 1)),
      ]
      for (const harm of harms) {
        const pair = original.map(crashImage)
        harm(dataFiles(pair[0])[0])
        const before = pair.map(readFiles)
        for (const [directory, mirror] of inEitherOrder(pair))
          t.equal(await outcome(open(directory, { mirror })), 'PACT_CORRUPT')
        assert.deepEqual(pair.map(readFiles), before)
      }
      change(dataFiles(original[0])[0], (bytes) => bytes.fill(0, 0, 20_000))
      const { found } = await session(t, original)
      t.equal(Object.keys(found).length, 25, 'but it mends what it can')
      await assertEachHolds(original, found)
    },
  )

  t.test('any sign of damage has all of a large version store compared', async (t) => {
    const [disk, original] = [new FaultyDisk(), [newDirectory(), newDirectory()]]
    disk.sizes = SMALL_SIZES
    const rejoin = async (pair, work) => {
      const { db, warnings } = await openIn(t, pair[0], { mirror: pair[1] }, disk.open)
      await work?.(db)
      await db.close()
      return codesOf(warnings)
    }
    const data = Object.fromEntries(times(12, (i) => [`k${i}`, 'x'.repeat(i < 11 ? 2000 : 20_000)]))
    await rejoin(original, async (db) => {
      for (const [key, value] of Object.entries(data)) await db.put(key, value)
    })
    const harms = [
      (directory) => appendFileSync(dataFiles(directory)[0], 'junk'),
      (directory) => change(dataFiles(directory)[0], (bytes) => bytes.fill(0)),
      (directory) => change(newestFile(directory), (bytes) => bytes.fill(0)),
      (directory) => truncateSync(newestFile(directory), 12_400),
    ]
    for (const harm of harms) {
      for (const harmed of [0, 1]) {
        const pair = original.map(crashImage)
        harm(pair[harmed])
        await rejoin(pair)
        await assertEachHolds(pair, data)
      }
    }
    change(dataFiles(original[0])[0], (bytes) => (bytes[13_000] ^= 1))
    const codes = await rejoin([original[0], newDirectory()])
    t.strictSame(codes, ['PACT_MIRROR_REPAIRED', 'PACT_MIRROR_DAMAGED'])
  })
}
