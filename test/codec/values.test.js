import assert from 'node:assert/strict'
import { runInNewContext } from 'node:vm'
import fc from 'fast-check'
import t from 'tap'
import { ValueCodec } from '../../dist/codec/value-codec.js'
import { times } from '../support/async.js'
import { startChild } from '../support/children.js'
import { checkProperty } from '../support/seeds.js'
import { afterCrash, contents, newStore, putAll, storeForChild } from '../support/stores.js'

/** Stricter than tap's own comparison about classes, holes and symbols. */
function deepEqual(t, actual, expected) {
  t.doesNotThrow(() => assert.deepEqual(actual, expected), 'is deep-equal')
}

for (const flags of [[], ['--disallow-code-generation-from-strings']]) {
  t.test(`every kind of value comes back, with the flags [${flags}]`, async (t) => {
    const child = startChild(
      t,
      async ({ open, say }, directory, options, valuesUrl) => {
        const { isDeepStrictEqual } = await import('node:util')
        const values = Object.entries((await import(valuesUrl)).everyKindOfValue())
        const wrong = (db) =>
          values
            .filter(([key, value]) => !isDeepStrictEqual(db.get(key), value))
            .map(([key]) => key)
        const db = await open(directory, options)
        // Again and again, since a shape is encoded differently once it has recurred.
        for (let i = 0; i < 6; i++)
          await Promise.all(values.map(([key, value]) => db.put(key, value)))
        const fromLog = await open(directory, { readOnly: true })
        await db.checkpoint()
        const fromCheckpoint = await open(directory, { readOnly: true })
        // And it is decoded differently once it has been read often.
        for (let i = 0; i < 20; i++) wrong(fromCheckpoint)
        say([db, fromLog, fromCheckpoint].map(wrong))
      },
      [...(await storeForChild(t)), import.meta.resolve('../support/values.js')],
      { flags },
    )
    t.strictSame(await child.next(), [[], [], []])
  })
}

t.test('random values come back deep-equal', async (t) => {
  const { db, directory } = await newStore(t, { durability: 'relaxed' })
  const text = fc.oneof(
    fc.string({
      unit: fc.constantFrom('a', 'é', '😀', '\ufeff', '\ud800', '\udc00'),
      size: 'medium',
    }),
    fc.constantFrom('a', 'b', '__proto__', '__keys__', 'constructor', 'length', '0'),
  )
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 4 },
      fc.oneof(
        text,
        fc.constantFrom(null, undefined, true),
        fc.integer(),
        fc.double().map((number) => number + 0),
        fc.bigInt(),
        fc.date({ noInvalidDate: true }),
        fc.uint8Array().map(Buffer.from),
        fc.float64Array({ noNaN: true }),
      ),
      fc.array(tie('value'), { maxLength: 4 }),
      fc.array(tie('value'), { maxLength: 3 }).map((items) => new Set(items)),
      fc.array(fc.tuple(text, tie('value')), { maxLength: 3 }).map((pairs) => new Map(pairs)),
      fc.array(fc.tuple(text, tie('value')), { maxLength: 3 }).map(Object.fromEntries),
    ),
  }))
  const written = {}
  let count = 0
  const comesBack = async (item) => {
    const key = String(count++)
    await db.put(key, (written[key] = [item]))
    assert.deepEqual(db.get(key), [item])
  }
  await checkProperty(t, 2000, fc.asyncProperty(value, comesBack))
  await db.checkpoint()
  deepEqual(t, contents((await afterCrash(t, directory)).db), written)
})

t.test('values of another realm count the same', async (t) => {
  const { db } = await newStore(t)
  const source = `({ a: [1, {}], d: new Date(5), m: new Map([[1, new Set([2])]]), r: /x/g,
    f: new Float32Array([1]), u: new Uint8Array([1]), b: new ArrayBuffer(2) })`
  await db.put('k', runInNewContext(source))
  deepEqual(t, db.get('k'), (0, eval)(source))
  await t.rejects(db.put('k', runInNewContext('new (class Point {})()')), {
    code: 'PACT_INVALID_VALUE',
  })
})

t.test('the documented changes are the only ones', async (t) => {
  const { db } = await newStore(t)
  const twice = { n: 1 }
  const bare = Object.assign(Object.create(null), { a: 1 })
  await db.put('k', {
    zero: -0,
    holes: new Array(2),
    bare,
    pair: [twice, twice],
    date: new Date(NaN),
  })
  const { date, ...rest } = db.get('k')
  deepEqual(t, rest, {
    zero: 0,
    holes: [undefined, undefined],
    bare: { a: 1 },
    pair: [twice, twice],
  })
  t.not(rest.pair[0], rest.pair[1])
  t.ok(Number.isNaN(date.getTime()))
})

t.test('what cannot come back is refused, with its path', async (t) => {
  const { db } = await newStore(t)
  const cycle = { list: [] }
  cycle.list.push(cycle)
  class Point {
    x = 1
  }
  const detached = new Float32Array(1)
  structuredClone(detached, { transfer: [detached.buffer] })
  const refused = [
    [undefined, 'value is undefined'],
    [{ a: [0, { b: () => 1 }] }, 'value.a[1].b is a function'],
    [{ 'odd\u001bname': Symbol() }, 'value["odd\\u001bname"] is a symbol'],
    [[{ [Symbol()]: 1 }], 'value[0] is an object with a symbol'],
    [cycle, 'value.list[0] is a cycle'],
    [new Map([[1, new Point()]]), 'value.values()[0] is an instance of "Point"'],
    [new Map([[new URL('file:///'), 1]]), 'value.keys()[0] is an instance of "URL"'],
    [new Set([1, Promise.resolve()]), 'value.values()[1] is a Promise'],
    [new (class Map extends globalThis.Map {})(), 'an instance of "Map"'],
    [new (class List extends Array {})(), '"List"'],
    [Object.create({ inherited: 1 }), 'an unnamed class'],
    [process.env, 'an object that inherits from another'],
    [Object.create(Date.prototype), '"Date"'],
    [Math, 'an instance of'],
    [[detached], 'value[0] is a detached buffer'],
    [new Error('x'), '"Error"'],
    [Object(1), '"Number"'],
    [new DataView(new ArrayBuffer(1)), '"DataView"'],
    ['a'.match(/a/), 'properties added'],
    [Object.assign(new Array(1), { note: 1 }), 'properties added'],
    [Object.assign(new Date(), { note: 1 }), 'properties added'],
    [Object.assign(Buffer.from('a'), { note: 1 }), 'properties added'],
  ]
  for (const [value, expected] of refused) {
    const error = await db.put('k', value).catch((error) => error)
    t.match(error, { name: 'PactError', code: 'PACT_INVALID_VALUE', message: expected })
  }
  t.equal(db.size, 0)
})

t.test('a getter is read once, and may itself write to the store', async (t) => {
  const { db } = await newStore(t)
  let reads = 0
  await db.put('outer', {
    get shifty() {
      void db.put('inner', { n: 1 })
      return reads++ === 0 ? 'first' : () => 'second'
    },
  })
  t.strictSame(contents(db), { inner: { n: 1 }, outer: { shifty: 'first' } })
})

t.test('a getter may change its object, whose shape is known', async (t) => {
  const { db } = await newStore(t)
  for (let i = 0; i < 5; i++) await db.put('k', { a: 1, b: 2, c: 3 })
  const value = {
    get a() {
      delete value.b
      value.d = 4
      return 1
    },
    b: 2,
    c: 3,
  }
  await db.put('k', value)
  t.strictSame(db.get('k'), { a: 1, b: undefined, c: 3 })
})

t.test('one character beyond ASCII is kept, wherever it stands in a string', async (t) => {
  const { db } = await newStore(t)
  const texts = []
  for (const odd of ['é', '€', '😀', '\ud800', 'é€😀']) {
    for (const length of [30, 31, 32, 253, 254, 255, 256, 65_535]) {
      const plain = 'a'.repeat(length)
      texts.push(odd + plain, plain + odd, `${plain}${odd}a`, odd.repeat(length))
    }
  }
  await db.put('k', texts)
  t.ok(db.get('k').every((text, i) => text === texts[i]))
})

t.test("a last character beyond ASCII is kept, however near it is to a buffer's end", (t) => {
  const lost = []
  for (let length = 65_510; length <= 65_540; length++) {
    for (const odd of ['é', '€', '😀', 'é😀']) {
      const [codec, text] = [new ValueCodec(), 'a'.repeat(length) + odd]
      if (codec.decode(codec.encode('k', text)) !== text) lost.push([length, odd])
    }
  }
  t.same(lost, [])
  t.end()
})

t.test('no object is shared with the store', async (t) => {
  const { db } = await newStore(t)
  for (const size of [1, 1000]) {
    const make = () => ({ list: [1], bytes: Buffer.alloc(size, 1), numbers: Int16Array.of(1) })
    const spoil = (value) =>
      [value.list, value.bytes, value.numbers].forEach((part) => part.fill(9))
    await db.transaction(async (tx) => {
      const value = make()
      void tx.put('k', value)
      spoil(value)
      spoil(await tx.get('k'))
    })
    spoil(db.get('k'))
    deepEqual(t, db.get('k'), make())
  }
})

t.test('more shapes than the table holds, some only from aborted work, survive', async (t) => {
  let { db, directory } = await newStore(t)
  const written = {}
  for (let round = 0; round < 4; round++) {
    const tx = db.begin()
    for (let i = 0; i < 5; i++) await tx.put('aborted', { [`aborted${round}`]: 1 })
    await tx.abort()
    const objects = Object.fromEntries(
      times(2000, (i) => [`${round}:${i}`, { id: i, [`f${round}_${Math.floor(i / 5)}`]: round }]),
    )
    await putAll(db, objects)
    Object.assign(written, objects)
    if (round % 2 === 1) await db.checkpoint()
    ;({ db, directory } = await afterCrash(t, directory))
    deepEqual(t, contents(db), written)
  }
})

t.test('an object may have more than 65,535 keys', async (t) => {
  const { db } = await newStore(t)
  const wide = Object.fromEntries(times(70_000, (i) => [`k${i}`, i]))
  await db.put('wide', wide)
  deepEqual(t, db.get('wide'), wide)
})

t.test('a value may be 256 levels deep, and no deeper', async (t) => {
  const { db } = await newStore(t)
  for (const wrap of [
    (inner) => [inner],
    (inner) => ({ inner }),
    (inner) => new Map([[1, inner]]),
  ]) {
    const nested = (depth) => (depth === 0 ? new Date(1) : wrap(nested(depth - 1)))
    await db.put('k', nested(256))
    deepEqual(t, db.get('k'), nested(256))
    await t.rejects(db.put('k', nested(257)), { code: 'PACT_LIMIT', message: /256 levels/ })
  }
})

t.test('a value over 256 MiB is refused without being built', async (t) => {
  const { db } = await newStore(t)
  let tree = [1]
  for (let i = 0; i < 100; i++) tree = [tree, tree]
  for (const value of [
    tree,
    new Array(2 ** 32 - 1),
    new ArrayBuffer(2 ** 28 + 1),
    'x'.repeat(2 ** 28 + 1),
  ]) {
    await t.rejects(db.put('k', value), { code: 'PACT_LIMIT', message: /256 MiB/ })
  }
})

t.test('a date from fake timers counts as a date', async (t) => {
  const { db } = await newStore(t)
  const RealDate = Date
  class ClockDate extends RealDate {
    constructor(time) {
      super(time)
      Object.defineProperty(this, 'constructor', { value: RealDate })
    }
  }
  globalThis.Date = ClockDate
  const date = new Date(5)
  const during = db.put('during', date)
  globalThis.Date = RealDate
  await Promise.all([during, db.put('after', date)])
  deepEqual(t, contents(db), { after: new Date(5), during: new Date(5) })
})

t.test('lengths on both sides of each change of width come back', async (t) => {
  const { db } = await newStore(t)
  for (const length of [31, 32, 40, 41, 255, 256, 65_535, 65_536]) {
    const value = [
      'x'.repeat(length),
      `${'x'.repeat(length - 2)}é`,
      Buffer.alloc(length, 7),
      times(length, (i) => -i - 1),
      Object.fromEntries(times(length, (i) => [`k${i}`, i])),
    ]
    await db.put('x'.repeat(length % 1000), value)
    deepEqual(
      t,
      [...db.range({ gte: 'x'.repeat(length % 1000), limit: 1 })],
      [['x'.repeat(length % 1000), value]],
    )
  }
})

t.test('a field name stays a name, whatever it looks like', async (t) => {
  const { db } = await newStore(t)
  const names = ['": process.exit(1), "', '\\', '`${1}`', '\u2028', '*/', '\ud800', 'constructor']
  const value = Object.fromEntries(names.map((name, i) => [name, i]))
  await putAll(db, Object.fromEntries(times(50, (i) => [i, value])))
  deepEqual(
    t,
    Object.values(contents(db)),
    times(50, () => value),
  )
})

t.test('a value is whole after a refused one, and shares no memory with others', async (t) => {
  const { db } = await newStore(t)
  const large = { text: 'x'.repeat(5000) }
  await t.rejects(db.put('k', [large, { deep: [Symbol()] }]), { code: 'PACT_INVALID_VALUE' })
  await db.put('k', ['first', large, large, Buffer.of(1)])
  deepEqual(t, db.get('k'), ['first', large, large, Buffer.of(1)])
  t.equal(db.get('k')[3].buffer.byteLength, 1)
})

t.test('an array that could not be read back is refused', async (t) => {
  const { db } = await newStore(t)
  await t.rejects(db.put('k', new Array(150e6)), { code: 'PACT_LIMIT', message: /100 million/ })
  const odd = new Proxy([1], { get: (array, name) => (name === 'length' ? 1.5 : array[name]) })
  await t.rejects(db.put('k', odd), { code: 'PACT_INVALID_VALUE' })
})

t.test('inherited names come back, though the prototype is frozen', async (t) => {
  const main = async ({ open, say }, ...store) => {
    const db = await open(...store)
    Object.freeze(Object.prototype)
    await db.put('k', { constructor: 1, toString: 2 })
    say(Object.entries(db.get('k')))
  }
  t.strictSame(await startChild(t, main, await storeForChild(t)).next(), [
    ['constructor', 1],
    ['toString', 2],
  ])
})

t.test('bytes that no writer makes are not decoded', async (t) => {
  const malformed = [
    '',
    '0000',
    'e0a178',
    'e0e001',
    'e3d0',
    'e48101',
    'e8a130c900',
    'e209',
    '40',
    'c5ffffffff',
    'ff',
  ]
  for (const hex of malformed)
    t.throws(() => new ValueCodec().fromBytes(Buffer.from(hex, 'hex')), Error, hex)
})
