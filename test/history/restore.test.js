import { randomBytes } from 'node:crypto'
import { existsSync, readdirSync, rmSync, truncateSync } from 'node:fs'
import { join } from 'node:path'
import { open, restore, verify } from 'pactdb'
import { federate, inProcess } from 'pactdb/federation'
import t from 'tap'
import { formatPosition, historyOf, system } from '../../dist/engine/index.js'
import { FaultyDisk, SMALL_SIZES } from '../support/faulty-disk.js'
import { dataFiles, newDirectory, newestFile, openIn } from '../support/stores.js'
import {
  bytesIn,
  checkRestores,
  filesIn,
  flipByte,
  GONE,
  historyStore,
  imageOf,
  METHODS,
  ownHistory,
  positionsAfter,
  restored,
  stateOf,
  write,
} from './support.js'

for (const recovery of METHODS) {
  t.test(
    `${recovery}: every position can be restored, through checkpoints and restarts`,
    async (t) => {
      const disk = Object.assign(new FaultyDisk(), { sizes: SMALL_SIZES })
      const { db, directory, warnings } = await historyStore(t, { recovery }, { disk })
      const states = [stateOf(db), ...(await write(db, 12))]
      await db.checkpoint()
      states.push(...(await write(db, 6)))
      await db.close()
      const again = await openIn(t, directory, { recovery, durability: 'relaxed' })
      states.push(...(await write(again.db, 6)))

      await checkRestores(t, directory, states)
      const positions = states.map(({ position }) => position)
      t.strictSame(await positionsAfter(again.db, positions[0]), positions.slice(1))
      await again.db.flush()
      await checkRestores(t, ownHistory(directory), [states[0], states[15], states.at(-1)])
      t.strictSame(await verify(directory), { ok: true, problems: [] })
      t.strictSame([...warnings, ...again.warnings], [])
    },
  )

  t.test(`${recovery}: commits that share a batch keep their borders`, async (t) => {
    const { db, directory } = await historyStore(t, { recovery })
    const start = db.position
    await Promise.all([1, 2, 3].map((n) => db.put('a', String(n).repeat(100_000))))
    await db.checkpoint()
    const firsts = []
    for (const position of await positionsAfter(db, start))
      firsts.push((await restored(directory, position)).objects.a[0])
    t.strictSame(firsts, ['1', '2', '3'])
  })

  t.test(`${recovery}: a prepared transaction's writes belong at its decision`, async (t) => {
    const { db, directory } = await historyStore(t, { recovery })
    for (const id of ['kept', 'aborted', 'open', 'empty']) {
      const tx = db.begin()
      await (id === 'empty' ? tx.get(id) : tx.put(id, 1))
      await tx.prepare(id)
    }
    // The prepare records end up far behind the place where a reader starts.
    const states = await write(db, 4, 40_000)
    await db.flush()
    await db.abortPrepared('aborted')
    await db.commitPrepared('empty')
    await db.commitPrepared('kept')
    states.push(stateOf(db), ...(await write(db, 1)))

    const killed = imageOf(directory)
    await checkRestores(t, killed, states.slice(3))
    await (await openIn(t, killed, { recovery })).db.close()
    await checkRestores(t, ownHistory(killed), states.slice(3))
    const into = newDirectory()
    await restore(directory, into)
    t.strictSame((await openIn(t, into, { recovery })).db.inDoubt(), [])
  })

  t.test(`${recovery}: distributed commits are kept at both nodes`, async (t) => {
    const stores = [await historyStore(t, { recovery }), await historyStore(t, { recovery })]
    const transport = inProcess()
    const node = await federate(stores[0].db, { name: 'a', transport })
    await federate(stores[1].db, { name: 'b', transport })
    const states = [[], []]
    for (let n = 0; n < 3; n++) {
      await node.transaction((tx) => Promise.all([tx.put('n', n), tx.at('b').put('n', -1 - n)]))
      stores.forEach(({ db }, i) => states[i].push(stateOf(db)))
    }
    for (const [i, { db, directory }] of stores.entries()) {
      await db.close()
      await checkRestores(t, ownHistory(directory), states[i])
    }
  })

  t.test(
    `${recovery}: the new store has the method, a branch of its own, and no history`,
    async (t) => {
      const outside = newDirectory()
      const { db, directory } = await historyStore(t, { recovery, history: { directory: outside } })
      const states = await write(db, 3)
      await db.close()
      rmSync(directory, { recursive: true })
      const before = bytesIn(outside)

      const into = join(newDirectory(), 'new', 'store')
      const tasks = new Map()
      const onProgress = ({ task, done, total }) => tasks.set(task, done === total)
      await restore(outside, into, { to: states[1].position, onProgress })
      t.match(Object.fromEntries(tasks), { replay: true, restore: true })
      const { db: copy } = await openIn(t, into, { recovery })
      t.equal(copy.stats().history, undefined)
      await copy.put('other', 1)
      t.ok(copy.position > states[1].position)
      await t.rejects(restored(outside, copy.position), GONE)
      t.strictSame(bytesIn(outside), before)
    },
  )

  t.test(`${recovery}: a store without history gives only its latest state`, async (t) => {
    const { db, directory } = await openIn(t, newDirectory(), { recovery })
    const [first, last] = await write(db, 2)
    for (const to of [undefined, last.position, new Date(8e15)])
      t.strictSame(await restored(directory, to), last)
    await t.rejects(restored(directory, first.position), { ...GONE, message: /keeps no history/ })
  })

  t.test(`${recovery}: a reader follows a writer that has gone on to newer files`, async (t) => {
    const { db, directory } = await historyStore(t, { recovery })
    const start = db.position
    const states = await write(db, 3)
    const { db: reader } = await openIn(t, directory, { recovery, readOnly: true })
    t.match(reader.stats().history, { oldest: { position: start }, lagCommits: 3 })
    await write(db, 2)
    await db.checkpoint()
    t.strictSame(
      await positionsAfter(reader, start),
      states.map(({ position }) => position),
    )
  })

  t.test(`${recovery}: a rotation covers history, which needs its key`, async (t) => {
    const [old, key] = [randomBytes(32), randomBytes(32)]
    const history = { directory: newDirectory() }
    const first = await historyStore(t, { recovery, history, encryption: { key: old } })
    const states = await write(first.db, 10)
    await first.db.close()
    const { db } = await historyStore(t, { encryption: { key, previous: [old] } }, first)
    states.push(...(await write(db, 1)))
    first.disk.fail('rename', 'EIO', { name: /\.base/, count: Infinity })
    await t.rejects(db.checkpoint(), { code: 'PACT_IO', message: /may still need a previous key/ })
    first.disk.fail('rename', 'EIO', { count: 0 })
    await db.checkpoint()
    states.push(...(await write(db, 1)))
    await db.close()

    await checkRestores(t, history.directory, [states[0], ...states.slice(-3)], { key })
    for (const encryption of [undefined, { key: old }]) {
      await t.rejects(restored(history.directory, undefined, encryption), {
        code: 'PACT_WRONG_KEY',
      })
      await t.rejects(verify(history.directory, { encryption }), { code: 'PACT_WRONG_KEY' })
    }
    t.strictSame(
      bytesIn(history.directory).filter(([, bytes]) =>
        /key\d|field\d/.test(bytes.toString('latin1')),
      ),
      [],
    )
  })
}

t.test('a time means the last commit at or before it', async (t) => {
  const { db, directory, time } = await historyStore(t)
  const start = time.clock.date()
  const states = [stateOf(db)]
  for (let i = 0; i < 3; i++) {
    time.skip(1000)
    states.push((await write(db, 2))[1])
  }
  await db.flush()
  for (const from of [directory, ownHistory(directory)]) {
    for (const ms of [0, 999, 1000, 2999, 3000, 9000]) {
      t.strictSame(
        await restored(from, new Date(start + ms)),
        states[Math.min(Math.floor(ms / 1000), 3)],
      )
    }
    const into = join(newDirectory(), 'never')
    const message = new RegExp(`from ${states[0].position} .* to ${db.position}`)
    await t.rejects(restore(from, into, { to: new Date(start - 1) }), { ...GONE, message })
    t.notOk(existsSync(into))
  }
})

t.test('the places are checked', async (t) => {
  const { db, directory } = await historyStore(t)
  const other = await historyStore(t)
  await t.rejects(restored(directory, other.db.position), GONE)
  await t.rejects(restored(ownHistory(directory), other.db.position), GONE)
  await t.rejects(restore(directory, other.directory), { code: 'PACT_NOT_A_STORE' })
  await t.rejects(restore(directory, join(directory, 'inside')), TypeError)
  await t.rejects(restored(newDirectory()), { code: 'PACT_NOT_A_STORE' })
  await db.close()
  const refusal = { code: 'PACT_NOT_A_STORE', message: /history of a store.*pactdb restore/ }
  await t.rejects(open(ownHistory(directory)), refusal)
  for (const path of filesIn(directory)) rmSync(path)
  await t.rejects(open(directory), refusal)
  await t.rejects(open(directory, { mirror: newDirectory() }), refusal)
})

t.test('the history of a damaged store can still be restored', async (t) => {
  const { db, directory } = await historyStore(t)
  const states = await write(db, 3)
  await db.close()
  flipByte(newestFile(directory), -10)
  await t.rejects(restored(directory), { code: 'PACT_CORRUPT' })
  t.strictSame(await restored(ownHistory(directory)), states[2])
})

t.test('damage to a closed history is found, and is never a silent gap', async (t) => {
  const { db, directory } = await historyStore(t, { history: { maxBytes: 16_000 } })
  const states = await write(db, 12, 200)
  await db.close()
  const segments = filesIn(ownHistory(directory), '.commits').length
  t.ok(segments >= 3)
  const harms = {
    'a flipped byte': (path) => flipByte(path, -5),
    'a bad header': (path) => flipByte(path, 20),
    'a cut': (path) => truncateSync(path, 70),
    'a removal': (path) => rmSync(path),
  }
  for (const [name, harm] of Object.entries(harms)) {
    for (const index of [0, 1, 2, segments]) {
      const image = imageOf(directory)
      harm(filesIn(ownHistory(image))[index])
      await t.rejects(
        restored(ownHistory(image)),
        { code: 'PACT_CORRUPT' },
        `${name} in file ${index}`,
      )
      t.equal((await verify(image)).ok, false)
      if (index === segments) await checkRestores(t, ownHistory(image), [states[0]])
    }
  }

  const image = imageOf(ownHistory(directory))
  flipByte(join(image, 'history.seal'), 30)
  t.equal((await verify(image)).ok, false)
  const warnings = []
  const result = await restore(image, newDirectory(), {
    onWarning: ({ code }) => warnings.push(code),
  })
  t.strictSame([result.position, warnings], [db.position, ['PACT_SEAL_DAMAGED']])
})

t.test('more commits than fit in memory are sorted in scratch files, which go', async (t) => {
  const { db, directory } = await historyStore(t, { durability: 'relaxed' })
  for (let n = 0; n < 45; n++) await db.put(`key${n % 40}`, Buffer.alloc(2 ** 20, n))
  await db.delete('key7')
  const { position } = db
  await db.put('key8', 'later')
  const into = newDirectory()
  await restore(directory, into, { to: position })
  t.strictSame(readdirSync(into).length, dataFiles(into).length + 1)
  const { db: copy } = await openIn(t, into, { recovery: 'log' })
  const firsts = ['key4', 'key5', 'key7', 'key8', 'key39'].map((key) => copy.get(key)?.[0])
  t.strictSame([copy.size, ...firsts], [39, 44, 5, undefined, 8, 39])
})

t.test('the kept commits can be listed, with those that only the store has so far', async (t) => {
  const { db, directory } = await historyStore(t)
  const positions = [stateOf(db), ...(await write(db, 2))].map(({ position }) => position)
  await db.flush()
  positions.push((await write(db, 1))[0].position)
  const list = async (location) => {
    const [span, ...others] = (await historyOf(system, location, {})).spans
    const found = [formatPosition(span.oldest), ...others]
    for await (const { position } of span.commits()) found.push(formatPosition(position))
    return found
  }
  t.strictSame(await list(directory), positions)
  t.strictSame(await list(ownHistory(directory)), positions.slice(0, 3))
  t.equal(await historyOf(system, (await openIn(t, newDirectory())).directory, {}), undefined)
})
