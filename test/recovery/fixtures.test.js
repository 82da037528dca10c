import assert from 'node:assert/strict'
import { cpSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { open, restore, verify } from 'pactdb'
import { federate, inProcess } from 'pactdb/federation'
import t from 'tap'
import { isPending } from '../support/async.js'
import { FIXTURES } from '../support/fixtures.js'
import { parseLog } from '../support/log-format.js'
import { parseShadow } from '../support/shadow-format.js'
import { afterCrash, newDirectory, newestFile, openIn } from '../support/stores.js'
import { everyKindOfValue } from '../support/values.js'

const fixture = (...names) => join(import.meta.dirname, '../../fixtures', ...names)
const values = Object.entries(everyKindOfValue())

/** For each store, the last position of each epoch. Users have saved such strings, so they must not change. */
const POSITIONS = {
  'log-v1': ['00000000-000000000000-e44f8d97e045c1bf'],
  'shadow-v1': ['00000000-000000000000-d65a22904b6d1894'],
  ...JSON.parse(readFileSync(fixture('positions-v2.json'), 'utf8')),
}

function copyOf(name) {
  const directory = newDirectory()
  cpSync(fixture(name), directory, { recursive: true })
  return directory
}

const FORMAT_1 = { 'log-v1': { recovery: 'log' }, 'shadow-v1': { recovery: 'shadow' } }

for (const [store, options] of Object.entries({ ...FORMAT_1, ...FIXTURES }))
  t.test(`${store} opens whole`, async (t) => {
    const directory = copyOf(store)
    t.strictSame(await verify(directory, { encryption: options.encryption }), {
      ok: true,
      problems: [],
    })
    const { db, warnings } = await openIn(t, directory, options)
    t.equal(db.position, POSITIONS[store].at(-1))
    for (const [name, value] of values) {
      assert.deepEqual([db.get(`checkpoint:${name}`), db.get(`log:${name}`)], [value, value])
    }
    const others = ['deleted', 'overwritten', Buffer.of(255), 'committed', 'aborted', 'in doubt']
    t.strictSame(
      others.map((key) => db.get(key)),
      [undefined, 2, 'binary', 'prepared', undefined, undefined],
    )
    t.strictSame([db.size, warnings], [2 * values.length + 3, []])

    const blocked = [db.put('read by in doubt', 1), db.put('scanned by in doubt!', 1)]
    t.ok(await isPending(Promise.race(blocked)))
    t.equal(await db.commitPrepared('in doubt'), true)
    await Promise.all(blocked)
    t.equal(db.get('in doubt'), 'prepared')
  })

for (const [store, options] of Object.entries(FIXTURES)) {
  const positions = POSITIONS[store]
  const { encryption } = options

  t.test(`${store} has all of its history`, async (t) => {
    const directory = copyOf(store)
    const { db, warnings } = await openIn(t, directory, options)
    const [keys, epochEnds] = [[], new Map()]
    for await (const { position, changes } of db.changes({
      after: positions[0],
      keyEncoding: 'bytes',
    })) {
      keys.push(...changes.map(({ key }) => key.toString('latin1')))
      epochEnds.set(position.slice(0, 8), position)
      if (position === db.position) break
    }
    const named = (prefix) =>
      values.map(([name]) => Buffer.from(`${prefix}:${name}`).toString('latin1'))
    t.strictSame(keys, [
      ...['deleted', 'overwritten', '\xff'],
      ...named('checkpoint'),
      ...named('log'),
      ...['deleted', 'overwritten', 'committed'],
    ])
    t.strictSame([[...epochEnds.values()], warnings], [positions.slice(1), []])

    const into = newDirectory()
    t.hasStrict(await restore(directory, into, { to: positions[1], encryption }), {
      position: positions[1],
    })
    const past = (await openIn(t, into, options)).db
    t.strictSame([past.size, past.get('deleted'), past.get('overwritten')], [3, 1, 1])
  })

  if (encryption !== undefined)
    t.test(`${store} needs its key`, async (t) => {
      await t.rejects(open(copyOf(store)), { code: 'PACT_WRONG_KEY' })
    })
  else
    t.test(`${store} is as the pages on the format say`, async (t) => {
      const isLog = options.recovery === 'log'
      const parsed = isLog ? parseLog(newestFile(fixture(store))) : parseShadow(fixture(store))
      t.strictSame([parsed.format, parsed.timeline.map(({ text }) => text)], [2, positions])
      if (isLog) t.ok(parsed.entries.some(([status]) => status === 'settings'))
      else
        t.strictSame(parsed.commits.flatMap(({ journal }) => journal ?? []).flat(), [
          ...values.map(([name]) => `log:${name}`),
          ...['deleted', 'overwritten', 'committed'],
        ])
    })
}

for (const format of [1, 2])
  t.test(`nodes of format ${format} finish their commits`, async (t) => {
    const [names, transport, stores] = [['log', 'shadow'], inProcess(), []]
    for (const name of names) {
      const { db } = await afterCrash(t, fixture(`federation-v${format}`, name), { recovery: name })
      await t.rejects(federate(db, { name: 'other' }), { code: 'PACT_FORMAT' })
      t.match(db.inDoubt(), [{ coordinator: names.find((other) => other !== name) }])
      stores.push(db)
    }
    await Promise.all(names.map((name, i) => federate(stores[i], { name, transport })))
    for (const db of stores) {
      const read = (tx) => Promise.all(names.map((name) => tx.get(`by ${name}`)))
      t.strictSame(await db.transaction(read), [true, true])
    }
  })
