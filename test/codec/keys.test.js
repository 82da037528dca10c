import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { collect } from '../support/async.js'
import { checkProperty } from '../support/seeds.js'
import { afterCrash, newStore } from '../support/stores.js'

const keysOf = (entries) => [...entries].map(([key]) => key)

t.test('keys sort by their UTF-8 bytes', async (t) => {
  const { db, directory } = await newStore(t)
  const sorted = ['', '\0', '\0\0', 'A', '__proto__', 'a', 'é', '\ufeffa', '\uffff', '😀']
  await Promise.all(sorted.toReversed().map((key) => db.put(key, 1)))
  t.strictSame(keysOf(db.range()), sorted)
  t.strictSame(keysOf((await afterCrash(t, directory)).db.range()), sorted)
})

t.test('a string and its bytes are one key, and the bytes are copied', async (t) => {
  const { db } = await newStore(t)
  const bytes = new TextEncoder().encode('-é').subarray(1)
  const written = db.put(bytes, 1)
  bytes.fill(0)
  await written
  t.strictSame([db.get('é'), db.get(Buffer.from('é')), db.has(Uint8Array.of(0xe9))], [1, 1, false])
})

t.test('a key that is not UTF-8 is never handed out garbled', async (t) => {
  const { db } = await newStore(t)
  await db.put(Uint8Array.of(0xff, 1), 1)
  const expected = { code: 'PACT_INVALID_KEY', message: /0xff01.*keyEncoding/ }
  t.throws(() => [...db.range()], expected)
  await t.rejects(
    db.transaction((tx) => collect(tx.range())),
    expected,
  )
  t.strictSame(keysOf(db.range({ keyEncoding: 'bytes' })), [Buffer.of(0xff, 1)])
})

t.test('bad keys are refused', async (t) => {
  const { db, directory } = await newStore(t)
  for (const key of [1, null, undefined, {}, Uint16Array.of(1)])
    t.throws(() => db.get(key), TypeError)
  await t.rejects(db.put('a\ud800', 1), { code: 'PACT_INVALID_KEY' })
  t.throws(() => db.range({ prefix: '\ud83d' }), { code: 'PACT_INVALID_KEY', message: /prefix/ })
  for (const key of ['x'.repeat(16_385), 'é'.repeat(8193), new Uint8Array(16_385)]) {
    await t.rejects(db.put(key, 1), { code: 'PACT_LIMIT', message: /16 KiB/ })
  }
  await db.put('é'.repeat(8192), 1)
  t.equal((await afterCrash(t, directory)).db.get('é'.repeat(8192)), 1)
})

t.test('every mix of bounds selects what it says', async (t) => {
  const { db } = await newStore(t)
  const alphabet = [0, 1, 0xfe, 0xff]
  const longer = (keys) => keys.flatMap((key) => alphabet.map((byte) => Buffer.of(...key, byte)))
  const one = longer([[]])
  const keys = [Buffer.of(), ...one, ...longer(one), ...longer(longer(one))].sort(Buffer.compare)
  await Promise.all(keys.map((key) => db.put(key, 1)))

  const bound = fc.constantFrom(...keys, Buffer.of(7), Buffer.of(0xff, 0xff, 0xff, 0xff))
  const fields = {
    gt: bound,
    gte: bound,
    lt: bound,
    lte: bound,
    prefix: bound,
    reverse: fc.boolean(),
    limit: fc.nat(30),
  }
  const selectsRightly = async (given) => {
    const { gt, gte, lt, lte, prefix, reverse, limit } = given
    const within = keys.filter(
      (key) =>
        (!gt || key.compare(gt) > 0) &&
        (!gte || key.compare(gte) >= 0) &&
        (!lt || key.compare(lt) < 0) &&
        (!lte || key.compare(lte) <= 0) &&
        (!prefix || key.subarray(0, prefix.length).equals(prefix)),
    )
    const expected = (reverse ? within.reverse() : within).slice(0, limit)
    const options = { ...given, keyEncoding: 'bytes' }
    assert.deepEqual(keysOf(db.range(options)), expected)
    assert.deepEqual(keysOf(await db.transaction((tx) => collect(tx.range(options)))), expected)
  }
  await checkProperty(
    t,
    1000,
    fc.asyncProperty(fc.record(fields, { requiredKeys: [] }), selectsRightly),
  )
})

t.test('long keys that differ only at their end are found and ordered', async (t) => {
  const { db, directory } = await newStore(t)
  const keys = [62, 63, 64, 65, 126, 127, 128, 501, 16_381]
    .flatMap((length) => ['', '\0', 'a', 'é'].map((end) => 'k'.repeat(length) + end))
    .sort((a, b) => Buffer.from(a).compare(Buffer.from(b)))
  await Promise.all(keys.toReversed().map((key) => db.put(key, key)))
  for (const store of [db, (await afterCrash(t, directory)).db]) {
    t.strictSame(keysOf(store.range()), keys)
    t.ok(keys.every((key) => store.get(key) === key && !store.has(`${key}!`)))
  }
})
