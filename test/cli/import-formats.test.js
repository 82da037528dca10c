// The exports of MongoDB, NeDB, Firebase and lowdb are imported with no other tool.
import assert from 'node:assert/strict'
import { existsSync } from 'node:fs'
import fc from 'fast-check'
import t from 'tap'
import { textRecords } from '../../dist/cli/transfer/text/text-records.js'
import { checkProperty } from '../support/seeds.js'
import { entriesOf, fileWith, newPath, refused, storeWith } from './import-support.js'
import { inShell, pactdb } from './support.js'

t.jobs = 4

const lines = (objects) => objects.map((object) => `${JSON.stringify(object)}\n`).join('')

async function read(text, options, chunkSize = 1000) {
  const bytes = Buffer.from(text)
  const chunks = []
  for (let at = 0; at < bytes.length; at += chunkSize) {
    chunks.push(bytes.subarray(at, at + chunkSize))
  }
  const entries = []
  for await (const group of textRecords(chunks, options)) {
    for (const record of group) entries.push(record.read())
  }
  return entries
}

const OID = '5f0000000000000000000001'

t.test('a collection with ids of several types is imported as it is', async (t) => {
  const documents = [{ _id: 1 }, { _id: { $oid: OID }, at: { $date: '2026-01-31T12:00:00Z' } }]
  const store = newPath()
  const result = await pactdb(['import', store, '-', '--key', '_id'], { input: lines(documents) })
  t.has(result, { code: 0, stderr: '' })
  t.strictSame(await entriesOf(store), [
    ['1', documents[0]],
    [OID, documents[1]],
  ])
})

t.test('an id has one key in every form that mongoexport writes', async (t) => {
  const [uuid, base64] = ['0f8fad5b-d9cb-469f-a165-70867728950e', 'D4+tW9nLRp+hZXCGdyiVDg==']
  for (const [key, ...ids] of [
    ['7', 7, { $numberInt: '7' }, { $numberLong: '7' }, { $numberDouble: '7.0' }],
    ['9007199254740993', { $numberLong: '9007199254740993' }],
    ['1.50', { $numberDecimal: '1.50' }],
    [
      uuid,
      { $uuid: uuid.toUpperCase() },
      { $binary: { base64, subType: '04' } },
      { $binary: base64, $type: '4' },
    ],
    [Buffer.from(base64, 'base64'), { $binary: { base64, subType: '03' } }],
    [
      '2023-11-14T22:13:20.000Z',
      { $date: '2023-11-14T22:13:20Z' },
      { $date: '2023-11-14T23:13:20.000+0100' },
      { $date: { $numberLong: '1700000000000' } },
      { $date: '2023-11-14 22:13:20Z' },
      { $date: 1700000000000 },
    ],
    ['{"shop":1,"day":"mon"}', { shop: 1, day: 'mon' }],
  ]) {
    const documents = ids.map((_id) => ({ _id }))
    const expected = documents.map((document) => [key, document])
    t.strictSame(await read(lines(documents), { key: '_id' }), expected)
  }
  for (const _id of [
    { $oid: 5 },
    { $numberDouble: 'NaN' },
    { $date: '2023-11-14T22:13:20' },
    { $date: {} },
    { $binary: { base64: '?', subType: '00' } },
  ]) {
    await t.rejects(read(lines([{ _id }]), { key: '_id' }), /^line 1: .*does not hold a valid id/)
  }
})

t.test('different ids that give one key are never merged in silence', async (t) => {
  const run = (store, ids, ...flags) => {
    const input = lines(ids.map((_id) => ({ _id })))
    return pactdb(['import', store, '-', '--key', '_id', ...flags], { input })
  }
  const replace = ['--on-duplicate', 'replace']
  const [fresh, old, replaced, same] = await Promise.all([
    run(newPath(), [{ $oid: OID }, OID]),
    run(await storeWith([['1', { _id: 1 }]]), ['1']),
    run(newPath(), [1, '1', 2, '2'], ...replace),
    run(newPath(), [1, { $numberLong: '1' }], ...replace),
  ])
  refused(t, fresh, 3, /line 2: .*came earlier.*different ids, a \$oid and a string/)
  refused(t, old, 3, /already in the store.*different ids, a number and a string/)
  t.match(replaced, { code: 0, stderr: /^pactdb: warning: line 2: .*different ids.*\n$/ })
  t.has(same, { code: 0, stderr: '' })
})

const NEDB = lines([
  { $$indexCreated: { fieldName: 'email', unique: true, sparse: false } },
  { _id: 'a', email: 'old@x' },
  { _id: 'b', email: 'b@x' },
  { _id: 3, email: 'c@x' },
  { _id: 'a', email: 'a@x', seen: [{ at: { $$date: 1700000000000 } }] },
  { $$deleted: true, _id: 'b' },
  { $$deleted: true, _id: 3 },
  { _id: 3, email: 'back@x' },
  { $$indexRemoved: 'email' },
])

t.test('a file of NeDB gives the documents that NeDB would load', async (t) => {
  const a = { _id: 'a', email: 'a@x', seen: [{ at: new Date(1700000000000) }] }
  const c = { _id: 3, email: 'back@x' }
  const store = await storeWith([['b', 'mine']])
  const result = await pactdb(['import', store, '-', '--format', 'nedb'], { input: NEDB })
  t.has(result, { code: 0, stdout: 'Imported 2 records.\n', stderr: '' })
  t.strictSame(Object.fromEntries(await entriesOf(store)), { 3: c, a, b: 'mine' })
  t.strictSame(await read(NEDB, { format: 'nedb', key: 'email' }), [
    ['a@x', a],
    ['back@x', c],
  ])
  await t.rejects(read(`${NEDB}{"_id":"d`, { format: 'nedb' }), /^line 10: .*crash/)
  await t.rejects(read(`${NEDB}{"n":1}`, { format: 'nedb' }), /^line 10: .*no field "_id"/)
})

t.test('a document of NeDB that is deleted many batches later is not imported', async (t) => {
  const documents = Array.from({ length: 12_000 }, (_, i) => ({ _id: `d${i}` }))
  const file = fileWith(lines([...documents, { $$deleted: true, _id: 'd0' }]))
  const store = newPath()
  await pactdb(['import', store, file, '--format', 'nedb', '--recovery', 'shadow'])
  const keys = (await entriesOf(store)).map(([key]) => key)
  t.strictSame([keys.length, keys[0]], [11_999, 'd1'])
})

t.test('the members of any object are its records, however the text is cut', async (t) => {
  const name = fc.oneof(fc.string(), fc.constantFrom('__proto__', '$pact', '",}', '\\', 'é'))
  const value = fc.jsonValue().filter((json) => !/\d{16}|e\+/.test(JSON.stringify(json)))
  const property = fc.asyncProperty(
    fc.dictionary(name, value),
    fc.constantFrom(0, 2, '\t'),
    fc.constantFrom('\n', '\r\n'),
    fc.constantFrom(1, 3, 1000),
    async (object, indent, lineEnd, chunkSize) => {
      const text = `\ufeff${JSON.stringify(object, null, indent)}`.replaceAll('\n', lineEnd)
      const entries = await read(text, { format: 'object' }, chunkSize)
      assert.deepEqual(entries, Object.entries(JSON.parse(text.slice(1))))
    },
  )
  await checkProperty(t, 200, property)
})

t.test('a fault in an object is named by its line', async (t) => {
  for (const [text, message] of [
    ['[{"a":1}]', /^line 1: .*expected one JSON object/],
    ['{"a":1,\n"b":12', /^line 2 \(after record 1\): .*ends before the "}"/],
    ['{"a":1,\n}', /^line 2 \(after record 1\): .*after the comma/],
    ['{"a":1\n"b":2}', /^line 2 \(record 1\): Invalid JSON/],
    ['{"a":1]', /^line 1 \(after record 1\): .*Expected "," or "}"/],
    ['{"a":[1},\n"b":2}', /^line 1 \(record 1\): Invalid JSON/],
    ['{"a":"x,\n"b":2}', /^line 1 \(record 1\): Invalid JSON/],
    ['{"a":1,\n"b":{\n"n":9007199254740993}}', /^line 3 \(record 2\).*--big-integers/],
    [' ', /^line 1: The input is empty/],
    ['{"a":1} x', /nothing after the object/],
  ]) {
    await t.rejects(read(text, { format: 'object' }), message)
  }
  const store = newPath()
  const run = (input, ...flags) =>
    pactdb(['import', store, '-', '--format', 'object', ...flags], { input })
  refused(t, await run('{"a":1,"a":2}'), 3, /record 2.*"a" came earlier/)
  refused(t, await run('{}', '--key', 'id'), 2, /Leave --key out/)
  t.notOk(existsSync(store))
})

t.test('an object streams through a heap that could not hold it', async (t) => {
  const members = Array.from({ length: 40_000 }, (_, i) => `"k${i}":{"s":"${'x'.repeat(1200)}"}`)
  const line = 'export NODE_OPTIONS=--max-old-space-size=32; pactdb import "$@" --format object'
  const result = await inShell(line, [newPath(), fileWith(`{${members.join()}}`)])
  t.has(result, { code: 0, stdout: 'Imported 40,000 records.\n' })
})

t.test('without its flag, a form is refused with the name of the flag', async (t) => {
  const object = { '-Nx1': { id: 1 }, '-Nx2': { id: 2 } }
  for (const options of [{}, { key: 'id' }]) {
    await t.rejects(read(JSON.stringify(object), options), /--format object/)
    await t.rejects(read(JSON.stringify(object, null, 2), options), /--format object/)
    await t.rejects(read(NEDB, options), /--format nedb/)
  }
  const input = lines([{ _id: 'a' }, { _id: 'a', n: 1 }])
  const result = await pactdb(['import', newPath(), '-', '--key', '_id'], { input })
  refused(t, result, 3, /came earlier.*--format nedb/)
})
