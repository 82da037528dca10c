import { inspect } from 'node:util'
import { open, salvage, verify } from 'pactdb'
import { PactLevel } from 'pactdb/level'
import t from 'tap'
import { system } from '../../dist/engine/index.js'
import { openStore } from '../../dist/store/open-store.js'
import { collect, outcome } from '../support/async.js'
import { afterCrash, damaged, newDirectory, newStore, openIn } from '../support/stores.js'

for (const recovery of ['log', 'shadow']) {
  t.test(`only a commit that writes moves the position, on '${recovery}'`, async (t) => {
    const { db } = await newStore(t, { recovery })
    const seen = [db.position]
    for (let i = 0; i < 17; i++) seen.push(await db.put('a', i).then(() => db.position))
    t.strictSame([...new Set(seen)].sort(), seen, 'positions sort as the commits do')

    const snapshot = db.snapshot()
    await db.transaction((tx) => tx.get('a'))
    await outcome(db.transaction((tx) => tx.put('a', 0).then(() => Promise.reject(new Error()))))
    for (const id of ['kept', 'dropped']) {
      const tx = db.begin()
      await tx.put(id, 1)
      await tx.prepare(id)
    }
    await db.abortPrepared('dropped')
    await db.checkpoint()
    t.equal(db.position, seen.at(-1))
    await db.commitPrepared('kept')
    t.ok(db.position > seen.at(-1))

    const last = db.position
    snapshot.close()
    await db.close()
    t.strictSame([snapshot.position, db.position], [seen.at(-1), last], 'both outlast a close')
  })

  t.test(`a position lasts through restarts and backups, on '${recovery}'`, async (t) => {
    const options = { recovery }
    let { db, directory } = await newStore(t, options)
    for (const step of [() => {}, () => db.put('a', 1), () => db.checkpoint()]) {
      await step()
      const { position } = db
      const backup = newDirectory()
      await db.backup(backup)
      const others = [
        await afterCrash(t, directory, options),
        await openIn(t, directory, { recovery, readOnly: true }),
        await openIn(t, backup, options),
      ]
      await db.close()
      db = (await openIn(t, directory, options)).db
      for (const other of [...others, { db }]) t.equal(other.db.position, position)
    }
  })

  t.test(`stores that are written apart share no later position, on '${recovery}'`, async (t) => {
    const options = { recovery, history: true }
    const { db, directory } = await newStore(t, options)
    await db.put('a', 1)
    const [shared, backup] = [db.position, newDirectory()]
    await db.backup(backup)
    const copies = [await afterCrash(t, directory, options), await openIn(t, backup, options)]
    const stores = [db, ...copies.map((copy) => copy.db)]
    await Promise.all(stores.map((store, i) => store.put('b', i)))
    const positions = stores.map(({ position }) => position)
    t.equal(new Set(positions).size, 3)
    const { db: stranger } = await newStore(t, options)

    for (const [i, store] of stores.entries()) {
      await store.put('c', i)
      const { value } = await store.changes({ after: shared }).next()
      t.match(value, { position: positions[i], changes: [{ key: 'b', value: i }] })
      for (const after of [positions[(i + 1) % 3], stranger.position]) {
        await t.rejects(store.changes({ after }).next(), { code: 'PACT_HISTORY_GONE' })
      }
    }
  })

  t.test(`a salvage keeps the position only if it loses nothing, on '${recovery}'`, async (t) => {
    const { db, directory } = await newStore(t, { recovery })
    // Under 'shadow' this value has a page of its own, so the map stays whole without it.
    await db.put('large', 'x'.repeat(5000))
    for (const key of 'abc') await db.put(key, 1)
    await db.close()
    const salvaged = async (source) => {
      const into = newDirectory()
      const { lost } = await salvage(source, into)
      const { size, position } = (await openIn(t, into, { recovery })).db
      return { losses: lost.length, size, isSamePosition: position === db.position }
    }
    t.strictSame(await salvaged(directory), { losses: 0, size: 4, isSamePosition: true })
    const image = damaged(directory, (bytes) => bytes[bytes.indexOf('x'.repeat(100)) + 50]++)
    t.strictSame(await salvaged(image), { losses: 1, size: 3, isSamePosition: false })
  })

  t.test(`times do not fall when the clock is set back, on '${recovery}'`, async (t) => {
    let date
    const clock = { ...system.clock, date: () => date }
    const opener = (...args) => openStore({ ...system, clock }, ...args)
    const [directory, commits] = [newDirectory(), []]
    for (const dates of [
      [5000, 7000, 6000],
      [1000, 9000],
    ]) {
      date = dates[0]
      const { db } = await openIn(t, directory, { recovery }, opener)
      const feed = db.changes()
      for (date of dates) await db.put('a', date)
      await db.close()
      commits.push(...(await collect(feed)))
    }
    t.strictSame(
      commits.map(({ time }) => time),
      [5000, 7000, 7000, 7000, 9000].map((time) => new Date(time)),
    )
    t.ok(commits.every(({ position }, i) => i === 0 || commits[i - 1].position < position))
  })
}

t.test('a wrong history option is refused by name', async (t) => {
  for (const [history, message] of [
    ['./elsewhere', /history of open must be true, false or/],
    [new URL('file:///elsewhere'), /history of open/],
    [null, /history of open/],
    [{ maxAge: 0 }, /maxAge of history must be a number of milliseconds above 0/],
    [{ maxAge: '7d' }, /maxAge of history/],
    [{ maxBytes: NaN }, /maxBytes of history/],
    [{ directory: '' }, /directory of history/],
    [{ maxage: 1 }, /history has no option "maxage"/],
  ]) {
    await t.rejects(open(newDirectory(), { history }), { name: 'TypeError', message })
  }
})

t.test('a wrong key is refused, and nothing of it is shown', async (t) => {
  const key = Buffer.alloc(32, 0xab)
  const hex = key.toString('hex')
  const cases = [
    [{ encryption: { key: hex } }, /encryption\.key of .* not a string\. Decode .*'hex'/],
    [{ encryption: { key: key.subarray(1) } }, /32 bytes, not 31 bytes/],
    [{ encryption: { key: [...key] } }, /not an array/],
    [{ encryption: { key: new Uint8Array(key).buffer } }, /not an object/],
    [{ encryption: { key: BigInt(`0x${hex}`) } }, /not a bigint/],
    [{ encryption: { key: undefined } }, /not undefined/],
    [{ encryption: { key, previous: [key, hex] } }, /previous\[1\] of .* Decode/],
    [{ encryption: { key, previous: key } }, /previous of .* must be an array/],
    [{ encryption: { key, previous: Array(17).fill(key) } }, /at most 16 keys/],
    [{ encryption: { key, [hex]: true } }, /no other field/],
    [{ encryption: key }, /must be \{ key, previous \}, not 32 bytes/],
    [{ encryption: hex }, /must be \{ key, previous \}, not a string/],
    [{ encryption: false }, /not false/],
    [hex, /must be an object, not a string/],
    [[key], /must be an object, not an array/],
  ]
  const level = (options) =>
    new PactLevel(newDirectory(), options).open().catch(({ cause }) => Promise.reject(cause))
  for (const [options, message] of cases) {
    const calls = [
      open(newDirectory(), options),
      verify(newDirectory(), options),
      salvage(newDirectory(), newDirectory(), options),
      ...(options.encryption === undefined ? [] : [level(options)]),
    ]
    for (const { reason } of await Promise.allSettled(calls)) {
      t.match(reason, { name: 'TypeError', message })
      t.notMatch(inspect({ ...reason, message: reason.message }), /ab ?ab|171|7766/)
    }
  }
})
