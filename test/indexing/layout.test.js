import { pack } from 'msgpackr'
import t from 'tap'
import { flatVersion } from '../../dist/codec/flat-values.js'
import { describeKey, keyForUsers } from '../../dist/codec/keys.js'
import { definitionVersion, readDefinition } from '../../dist/indexing/definition.js'
import { buildKey, definitionKey, migrationKey } from '../../dist/indexing/keys.js'
import { progressVersion, readProgress } from '../../dist/indexing/progress.js'
import { layoutOf } from './support.js'

const orders = layoutOf('orders', {
  key: 'id',
  expires: 'until',
  indexes: {
    code: { on: 'code', unique: true },
    recent: { on: ['user', 'at'] },
    tag: { on: 'tags', each: true },
    city: { on: 'address.city' },
  },
})

function entriesOf(record, layout = orders) {
  return layout.entriesOf(record, layout.keyOf(record)).map(({ key }) => describeKey(key))
}

t.test('a record has an entry for each index whose fields it has', async (t) => {
  const address = { city: 'Oslo' }
  const record = { id: 17, code: 'X', user: 'ada', at: 5n, tags: ['b', 'a', 'b'], address }
  t.strictSame(entriesOf({ ...record, until: new Date(9) }), [
    'entry [9, 17] in the expiry index of "orders"',
    'entry "X" in the index "code" of "orders"',
    'entry ["ada", 5n, 17] in the index "recent" of "orders"',
    'entry ["b", 17] in the index "tag" of "orders"',
    'entry ["a", 17] in the index "tag" of "orders"',
    'entry ["Oslo", 17] in the index "city" of "orders"',
  ])
  t.strictSame(entriesOf({ id: 1, user: 'ada', tags: [], address: null, until: null }), [])
  t.strictSame(entriesOf({ id: 1, code: null, tags: 'one' }), [
    'entry [null, 1] in the index "code" of "orders"',
    'entry ["one", 1] in the index "tag" of "orders"',
  ])
  const inherited = layoutOf('c', { key: 'id', indexes: { i: { on: 'constructor' } } })
  t.strictSame(entriesOf({ id: 1 }, inherited), [])
})

t.test('each entry leads back to its record', async (t) => {
  const indexes = { u: { on: ['x', 'y'], unique: true, each: true }, n: { on: 'a' } }
  const layout = layoutOf('c', { key: ['a', 'b'], indexes })
  const record = { a: 'a\0', b: Buffer.of(0, 0xff), x: [null, '\0', -(2n ** 90n)], y: [1, true] }
  const key = layout.keyOf(record)
  const entries = layout.entriesOf(record, key)
  t.strictSame(
    entries.map((entry) => entry.index.recordKeyOf(entry.index.versionOf(entry, key))),
    Array(7).fill(key),
  )
  t.equal(entries.filter(({ isUnique }) => isUnique).length, 4)
  t.equal(layout.records.keyFor([record.a, record.b]), key)
  t.strictSame(layout.records.partsOf(key), [record.a, record.b])
})

t.test('a record that does not fit is refused, with its collection, field and cause', async (t) => {
  const [invalid, limit] = ['PACT_INVALID_VALUE', 'PACT_LIMIT']
  const many = Array.from({ length: 10_001 }, (_, i) => i)
  for (const [fields, code, message] of [
    [{ id: undefined }, invalid, /^A record of "orders" has no key: its field "id" is missing\./],
    [{ id: 'é'.repeat(8190) }, limit, /"orders" has no key: its field "id" is too long/],
    [{ code: NaN }, invalid, /^The record 1 cannot go into the index "code" of "orders": .* NaN/],
    [{ code: ['a'] }, invalid, /"code" is an array\. To index its elements, use each: true/],
    [{ at: {} }, invalid, /"recent" of "orders": its field "at" is an object/],
    [{ tags: ['a', undefined] }, invalid, /"tags" is an array with an element that is undefined/],
    [{ tags: many }, limit, /"tags" is past the limit of 10,000 entries/],
    [{ address: [{ city: 'a' }] }, invalid, /"address.city" is inside an array/],
    [{ until: '2030-01-01' }, invalid, /expiry index of "orders": its field "until" is a string/],
    [{ until: new Date(NaN) }, invalid, /"until" is an invalid Date/],
    [{ user: 'u'.repeat(16_350), at: 1 }, limit, /holds "user" and "at" and its key, is too long/],
  ]) {
    t.throws(() => entriesOf({ id: 1, ...fields }), { code, message })
  }
  t.throws(() => orders.keyOf([]), { code: invalid, message: /plain object, but is an array/ })
  t.equal(entriesOf({ id: 1, tags: many.slice(1) }).length, 10_000)
  const old = { id: 1, code: NaN, tags: ['a', {}], user: 'ada', at: 1 }
  t.equal(orders.oldEntriesOf(old, orders.keyOf(old)).length, 1)
})

t.test('a wrong key or bound is named', async (t) => {
  const { entries } = orders.index('recent')
  for (const [call, message] of [
    [() => orders.records.keyFor(undefined), /"id" in the key for "orders" is undefined/],
    [() => entries.keyFor('ada'), /one value for each of its fields \("user", "at"\), but has 1/],
    [() => entries.range({ gt: [1, 2, 3] }), /bound gt for the index "recent" of "orders"/],
    [() => entries.range({ prefix: 'ad' }), /use startsWith/],
    [() => entries.range({ startsWith: 1 }), /must be a string, but is a number/],
    [() => entries.range({ prefix: [1, 2], startsWith: 'a' }), /but there is none/],
  ]) {
    t.throws(call, { name: 'TypeError', message })
  }
  t.throws(() => orders.records.keyFor(NaN), { code: 'PACT_INVALID_KEY' })
  t.throws(() => entries.range({ lt: 'a'.repeat(16_380) }), { code: 'PACT_LIMIT' })
})

t.test('a definition is checked, and has limits', async (t) => {
  const names = (count) => Array.from({ length: count }, (_, i) => `f${i}`)
  const indexes = (count) => Object.fromEntries(names(count).map((on) => [on, { on }]))
  for (const key of [undefined, [], '', 'a.', ['a', 'a'], [1], '\ufeffa', '\ud800']) {
    t.throws(() => layoutOf('c', { key }), { name: 'TypeError', message: /option key/ })
  }
  t.throws(() => layoutOf('c', { key: 'a', indexes: { '': { on: 'a' } } }), TypeError)
  t.throws(() => layoutOf('c', { key: 'a', indexes: { i: { on: 'a', unique: 1 } } }), TypeError)
  t.throws(() => layoutOf('é'.repeat(128), { key: 'a' }), { code: 'PACT_LIMIT' })
  t.throws(() => layoutOf('c', { key: names(17) }), { code: 'PACT_LIMIT' })
  t.throws(() => layoutOf('c', { key: 'a', indexes: indexes(65) }), { code: 'PACT_LIMIT' })
  const { definition } = layoutOf('n'.repeat(255), {
    key: names(16),
    expires: 'e',
    indexes: indexes(64),
  })
  t.strictSame(readDefinition(definitionVersion(definition)), definition)
})

t.test('a definition is stored as the format says', async (t) => {
  const stored = (fields) => flatVersion(definitionKey('c'), pack(fields))
  const expiry = ['', ['e'], false, false, 1]
  const index = ['__proto__', ['a', 'b.c'], true, false, 0]
  const fields = [1, ['id'], 'e', false, 0, [expiry, index]]
  const indexes = { ['__proto__']: { on: ['a', 'b.c'], unique: true, state: 'write-only' } }
  t.strictSame(
    readDefinition(stored(fields)),
    layoutOf('c', { key: 'id', expires: 'e', indexes }).definition,
  )

  t.throws(() => readDefinition(stored([2])), { code: 'PACT_FORMAT', message: /Upgrade pactdb/ })
  for (const bad of [
    'text',
    [],
    fields.with(1, 'id'),
    fields.with(2, null),
    fields.with(4, 2),
    fields.with(5, [index]),
    fields.with(5, [expiry, index, index]),
  ]) {
    t.throws(() => readDefinition(stored(bad)), { code: 'PACT_CORRUPT', message: /of "c"/ })
  }
})

t.test('progress comes back as it was saved', async (t) => {
  for (const progress of [{ done: true }, { done: false, after: orders.records.keyFor('é') }]) {
    t.strictSame(readProgress(progressVersion(buildKey('orders', 'tag'), progress)), progress)
  }
  t.throws(() => readProgress(flatVersion(buildKey('c', 'i'), 'x')), { code: 'PACT_CORRUPT' })
})

t.test('keys and the ends of ranges are described in words', async (t) => {
  const { from, to } = orders.index('recent').entries.range({ prefix: ['ada'], startsWith: 'x' })
  const all = orders.records.range()
  const keys = [new Date(0), Buffer.of(1, 0xff), 255n].map((id) => orders.records.keyFor(id))
  t.strictSame(
    [definitionKey('a\nb'), migrationKey('c', 'v2'), ...keys, from, to, all.from, all.to].map(
      keyForUsers,
    ),
    [
      'definition of "a\\nb"',
      'progress of the migration "v2" of "c"',
      'record 1970-01-01T00:00:00.000Z of "orders"',
      'record 0x01ff of "orders"',
      'record 255n of "orders"',
      'entry ["ada", "x"] in the index "recent" of "orders"',
      'end of the entry ["ada", "x"] in the index "recent" of "orders"',
      'records of "orders"',
      'end of the records of "orders"',
    ],
  )
})
