import { readFileSync } from 'node:fs'
import { open, salvage, verify } from 'pactdb'
import t from 'tap'
import { flatVersion, latin1Version } from '../../dist/codec/flat-values.js'
import { encodeTuple } from '../../dist/codec/tuple.js'
import { makeDeletion } from '../../dist/codec/version.js'
import { system } from '../../dist/disk/system.js'
import { openEngine } from '../../dist/engine/open-engine.js'
import { definitionVersion } from '../../dist/indexing/definition.js'
import { buildKey, definitionKey, entryPrefix, migrationKey } from '../../dist/indexing/keys.js'
import { progressVersion } from '../../dist/indexing/progress.js'
import { Handle } from '../../dist/transaction/handle.js'
import { pactdb } from '../cli/support.js'
import { damaged, dataFiles, newDirectory } from '../support/stores.js'
import { everythingIn, layoutOf, versionsOf, writeVersions } from './support.js'

const INDEXES = { email: { on: 'email', unique: true }, tag: { on: 'tags', each: true } }
const usersWith = (indexes) =>
  layoutOf('users', { key: 'id', expires: 'until', indexes: { ...INDEXES, ...indexes } })
const users = usersWith()
const user = (id, fields) => ({ id, email: `u${id}`, tags: ['all', `t${id}`], ...fields })
const RECORDS = [user(1), user(2, { until: 1 }), user(3, { email: null })]

const keyFor = (id) => users.records.keyFor(id)
const entryKey = (index, ...parts) => entryPrefix('users', index) + encodeTuple(parts)
const messagesOf = (problems = []) => problems.map(({ message }) => message)
const problemsIn = async (directory) => messagesOf((await verify(directory)).problems)
const building = (name) => usersWith({ [name]: { ...INDEXES[name], state: 'write-only' } })
const builtUpTo = (id, index) =>
  progressVersion(buildKey('users', index), { done: false, after: keyFor(id) })

/** A sound store with `RECORDS`, to which the versions of `change` are then written. */
async function storeWith(recovery, change = () => []) {
  const directory = newDirectory()
  await writeVersions(
    directory,
    (codec) => [
      codec.encode('plain', 1),
      definitionVersion(users.definition),
      progressVersion(migrationKey('users', 'v2'), { done: true }),
      ...versionsOf(codec, users, RECORDS),
      ...change(codec),
    ],
    { recovery },
  )
  return directory
}

/** Salvages a store, and checks that the new one is sound. */
async function rescue(t, directory) {
  const into = newDirectory()
  const result = await salvage(directory, into)
  t.strictSame(await problemsIn(into), [])
  return { ...result, into, all: await everythingIn(into) }
}

function valuesOf(all, start) {
  return Object.keys(all)
    .filter((key) => key.startsWith(start))
    .map((key) => all[key])
}

async function positionOf(directory) {
  const db = await open(directory, { readOnly: true })
  const { position } = db
  await db.close()
  return position
}

/** Each is a change, and the problems that `verify` finds. Salvage must undo the change. */
const WRONG_ENTRIES = {
  'a missing entry': [
    () => [makeDeletion(entryKey('tag', 't2', 2))],
    [/entry \["t2", 2\] in the index "tag" of "users" is missing, though the record 2 of "users"/],
  ],
  'a missing entry for expiry': [
    () => [makeDeletion(entryKey('', 1, 2))],
    [/in the expiry index of "users" is missing/],
  ],
  'stray entries': [
    () =>
      [entryKey('tag', 'x', 1), entryKey('tag', 'x', 9), entryKey('tag', 'y')].map((key) =>
        latin1Version(key, ''),
      ),
    [/record 1 of "users", which has no such entry/, /record 9 .* does not exist/, /with no key/],
  ],
  'a stray entry in place of a missing one': [
    () => [makeDeletion(entryKey('tag', 't1', 1)), latin1Version(entryKey('tag', 'x', 1), '')],
    [/is missing/, /has no such entry/],
  ],
  'a unique entry for the wrong record': [
    () => [latin1Version(entryKey('email', 'u1'), encodeTuple([2]))],
    [/stands for the record 2 of "users", though the record 1/, /has no such entry/],
  ],
  'what is left of an index that is not defined': [
    () => [latin1Version(entryKey('old', 'x', 1), ''), builtUpTo(1, 'old')],
    [/entries of an index "old", which is not defined/, /build "old" of "users" is for an index/],
  ],
}

for (const recovery of ['log', 'shadow']) {
  t.test(`${recovery}: a sound store verifies, and is salvaged as it is`, async (t) => {
    const directory = await storeWith(recovery)
    const progress = []
    t.strictSame(await verify(directory, { onProgress: (it) => progress.push(it) }), {
      ok: true,
      problems: [],
    })
    t.has(progress.at(-1), { task: 'indexes', done: 15, total: 15 })
    const { into, all, ...result } = await rescue(t, directory)
    t.strictSame(result, { objects: 1, records: 3, inDoubt: [], lost: [], consistent: true })
    t.strictSame(all, await everythingIn(directory))
    t.equal(await positionOf(into), await positionOf(directory))
  })

  for (const [name, [change, expected]] of Object.entries(WRONG_ENTRIES)) {
    t.test(`${recovery}: ${name}`, async (t) => {
      const directory = await storeWith(recovery, change)
      const problems = await problemsIn(directory)
      t.equal(problems.length, expected.length)
      t.match(problems, expected)
      const { into, all, lost, repaired } = await rescue(t, directory)
      t.strictSame(all, await everythingIn(await storeWith(recovery)))
      t.strictSame(lost, [])
      t.match(repaired.at(-1).message, /indexes of "users" are made to agree with its records/)
      t.not(await positionOf(into), await positionOf(directory))
    })
  }

  t.test(`${recovery}: records that do not fit an index are kept, and it is removed`, async (t) => {
    for (const [record, problem, loss] of [
      [
        user(4, { email: 'u1', tags: [] }),
        /though the record 4/,
        /record 1 of "users" and the record 4 of "users" both need the unique entry "u1"/,
      ],
      [user(4, { email: NaN, tags: [] }), /record 4 cannot go into/, /"email" is NaN/],
    ]) {
      const directory = await storeWith(recovery, (codec) => [codec.encode(keyFor(4), record)])
      t.match(await problemsIn(directory), [problem])
      const { all, lost, consistent } = await rescue(t, directory)
      t.match(messagesOf(lost), [
        loss,
        /records are kept, and the index "email" of "users" is removed/,
      ])
      t.equal(consistent, false)
      t.strictSame(valuesOf(all, 'record'), [...RECORDS, record])
      t.equal(valuesOf(all, 'entry').length, 7)
    }
  })

  t.test(`${recovery}: the records of a lost definition move to plain keys`, async (t) => {
    const taken = 'lost+found/users/0000000001'
    for (const [version, problem] of [
      [makeDeletion(definitionKey('users')), /has records of "users", but no definition/],
      [flatVersion(definitionKey('users'), Buffer.of(0x90)), /definition of "users" cannot be/],
    ]) {
      const directory = await storeWith(recovery, (codec) => [version, codec.encode(taken, 'mine')])
      t.match(await problemsIn(directory), [problem])
      const { all, lost, objects } = await rescue(t, directory)
      t.match(lost.at(-1).message, /definition of "users" is lost.*"lost\+found.2\/users\/": 3\./)
      t.strictSame(Object.values(all), [...RECORDS, 'mine', 1])
      t.equal(objects, 5)
    }
  })

  t.test(`${recovery}: a record under the wrong key moves to a plain key`, async (t) => {
    const directory = await storeWith(recovery, (codec) => [
      codec.encode(keyFor(4), { id: 1 }),
      codec.encode(keyFor(5), 'text'),
    ])
    t.match(await problemsIn(directory), [
      /record 4 of "users" is under the wrong key, and is the record 1 of/,
      /record 5 of "users" is under the wrong key. .* plain object/,
    ])
    const { all } = await rescue(t, directory)
    t.strictSame(valuesOf(all, 'record'), RECORDS)
    t.strictSame(valuesOf(all, '"lost+found/users/'), [{ id: 1 }, 'text'])
  })
}

t.test('an index that is being built needs only the entries up to its cursor', async (t) => {
  const halfBuilt = (id, ...others) =>
    storeWith('log', (codec) => [
      definitionVersion(building('email').definition),
      builtUpTo(id, 'email'),
      makeDeletion(entryKey('email', 'u2')),
      codec.encode(keyFor(4), { id: 4, email: 'u1' }),
      codec.encode(keyFor(5), { id: 5, email: {} }),
      ...others,
    ])
  t.strictSame(await problemsIn(await halfBuilt(1)), [])
  const stray = latin1Version(entryKey('email', 'x'), encodeTuple([5]))
  t.match(await problemsIn(await halfBuilt(1, stray)), [/has no such entry/])
  const directory = await halfBuilt(2)
  t.match(await problemsIn(directory), { length: 1, 0: /entry "u2" .* is missing/ })

  const { all, lost, repaired } = await rescue(t, directory)
  t.strictSame([lost, valuesOf(all, 'record').length], [[], 5])
  t.match(messagesOf(repaired), [/build "email" of "users" is reset/])
  t.notMatch(Object.keys(all).join(), /"email"/)
})

t.test('whatever is being dropped may be in any state', async (t) => {
  for (const definition of [
    usersWith({ tag: { ...INDEXES.tag, state: 'dropping' } }).definition,
    { ...users.definition, state: 'dropping' },
  ]) {
    const directory = await storeWith('log', () => [
      definitionVersion(definition),
      makeDeletion(entryKey('tag', 't1', 1)),
      latin1Version(entryKey('tag', 'x', 9), ''),
    ])
    t.strictSame(await problemsIn(directory), [])
    t.strictSame((await rescue(t, directory)).all, await everythingIn(directory))
  }
})

t.test('the report is cut off, but salvage still says what it did', async (t) => {
  const directory = await storeWith('log', (codec) =>
    Array.from({ length: 1100 }, (_, i) => codec.encode(keyFor(9 + i), { id: 9 + i, email: 'u1' })),
  )
  t.match(await problemsIn(directory), { length: 1001, 1000: /more problems besides/ })
  const { lost, records } = await rescue(t, directory)
  t.equal(records, 1103)
  t.match(messagesOf(lost).slice(1000), [/More was lost/, /"email" of "users" is removed/])
})

t.test('a transaction that is lost from a log leaves no stray entry', async (t) => {
  const directory = await storeWith('log')
  for (const [before, after] of [
    [user(1), user(1, { email: 'victim' })],
    [user(1, { email: 'victim' }), user(1, { email: 'last' })],
  ]) {
    await writeVersions(directory, (codec) => [
      makeDeletion(entryKey('email', before.email)),
      ...versionsOf(codec, users, [after]),
    ])
  }
  const engine = await openEngine(system, directory, {})
  const tx = engine.begin({})
  await Handle.transactionOf(tx).objects.write(keyFor(7), engine.codec.encode(keyFor(7), { id: 7 }))
  await tx.prepare('pending')
  await engine.close()

  const { all, lost, inDoubt } = await rescue(
    t,
    damaged(directory, (bytes) => bytes[bytes.indexOf('victim')]++),
  )
  t.strictSame(
    Object.keys(all)
      .filter((key) => key.includes('"email"'))
      .map((key) => key.split(' in ')[0]),
    ['entry [null, 3]', 'entry "last"', 'entry "u2"'],
  )
  t.strictSame(inDoubt, ['pending'])
  t.match(lost.at(-1).message, /prepared transaction "pending" writes to a collection/)
})

t.test('whichever page of a version store is damaged, the indexes agree', async (t) => {
  const records = Array.from({ length: 1500 }, (_, i) => user(10 + i, { note: `note${i}.` }))
  const directory = await storeWith('shadow', (codec) => versionsOf(codec, users, records))
  const db = await open(directory)
  await db.checkpoint()
  await db.close()
  const whole = await everythingIn(directory)
  const rescueWithout = (text) => {
    const fileOf = (image) =>
      dataFiles(image).find((path) => readFileSync(path).includes(text, 'latin1'))
    const spoil = (bytes) => bytes[bytes.indexOf(text, 'latin1')]++
    return rescue(t, damaged(directory, spoil, fileOf))
  }
  const withoutEntries = await rescueWithout('t700\0')
  t.strictSame(withoutEntries.all, whole)
  const withoutRecords = await rescueWithout('note700.')
  t.ok(withoutRecords.records > 1300 && withoutRecords.records < 1503)
  t.match(withoutRecords.lost[0].message, /from record \d+ of "users" to before record \d+ of/)
})

t.test('the command names records and entries, and reports repairs', async (t) => {
  const directory = await storeWith('log', () => [makeDeletion(entryKey('tag', 't2', 2))])
  const { stdout } = await pactdb(['log', directory])
  t.match(stdout, /put record 1 of "users" = \{"id":1,/)
  t.match(stdout, /delete entry \["t2", 2\] in the index "tag" of "users"/)
  t.match(await pactdb(['salvage', directory, newDirectory()]), {
    code: 0,
    stdout:
      /^Wrote 1 object and 3 records to .*\nRepaired: The indexes of "users" .*\nNothing was lost/,
  })
})
