// The option `types`: instances of users' classes, in every place that values pass through.
import { deepStrictEqual } from 'node:assert'
import { join } from 'node:path'
import { runInNewContext } from 'node:vm'
import { open, openInMemory, restore, salvage, verify } from 'pactdb'
import t from 'tap'
import { ValueCodec } from '../../dist/codec/value-codec.js'
import { makeVersion } from '../../dist/codec/version.js'
import { pactdb } from '../cli/support.js'
import { withNodes } from '../federation/support/nodes.js'
import { collect, until } from '../support/async.js'
import { openMember } from '../support/members.js'
import { copyOfModule } from '../support/module-copy.js'
import { newDirectory, newStore, openIn } from '../support/stores.js'
import { defineMoney } from '../support/user-types.js'

const { Money, types } = defineMoney()
const price = new Money(250n, new URL('https://shop.example/7'))
const order = {
  lines: [price],
  by: new Map([[price, new Set([new Money(price)])]]),
  at: new Date(1),
}
const MISSING = {
  code: 'PACT_FORMAT',
  message: /value of "k" .* type "(Money|URL)".* option types/,
}

/** Unlike tap's comparisons, this one tells two classes of one name apart. */
function same(t, found, wanted) {
  t.doesNotThrow(() => deepStrictEqual(found, wanted))
}

async function inMemory(t, types) {
  const db = await openInMemory({ types })
  t.teardown(() => db.close())
  return db
}

/** Reads and writes `value` in every way that a store has. */
async function exercise(t, db, value) {
  const [watcher, changes] = [db.watch(), db.changes()]
  await db.put('k', value)
  same(t, db.snapshot().get('k'), value)
  same(t, [...db.range({ prefix: 'k' })], [['k', value]])
  same(t, (await watcher.next()).value, [{ key: 'k', value }])
  same(t, (await changes.next()).value.changes, [{ key: 'k', value }])
  await Promise.all([watcher.return(), changes.return()])
  await db.transaction(async (tx) => {
    await tx.transaction((child) => child.update('k', (found) => [found]))
    same(t, await collect(tx.range({ prefix: 'k' })), [['k', [value]]])
  })
  const tx = db.begin()
  const child = await tx.nest()
  await child.put('k', (await child.get('k'))[0])
  await child.commit()
  await tx.prepare('p')
  await db.commitPrepared('p')
  same(t, db.get('k'), value)
}

for (const recovery of ['log', 'shadow']) {
  t.test(
    `instances come back at any depth under ${recovery}, and copies need no types`,
    async (t) => {
      const { db, directory } = await newStore(t, { recovery, types, history: true })
      const start = db.position
      await exercise(t, db, order)
      same(t, (await db.changes({ after: start }).next()).value.changes[0].value, order)
      await db.put('plain', 1)
      await db.close()

      const { db: bare } = await openIn(t, directory, { recovery })
      t.throws(() => bare.get('k'), MISSING)
      await t.rejects(
        bare.transaction((tx) => tx.get('k')),
        MISSING,
      )
      const changes = bare.changes({ after: start })
      await t.rejects(changes.next(), MISSING)
      t.equal(changes.position, start, 'the commit is not passed over')
      t.strictSame([bare.has('k'), bare.get('plain')], [true, 1])
      const copies = [newDirectory(), newDirectory(), newDirectory()]
      await bare.checkpoint()
      await bare.backup(copies[0])
      await bare.close()
      t.match(await verify(directory), { ok: true })
      t.match(await salvage(directory, copies[1]), { consistent: true })
      await restore(directory, copies[2])
      for (const copy of copies) {
        const { db } = await openIn(t, copy, { recovery, types, readOnly: true })
        same(t, db.get('k'), order)
      }
    },
  )
}

t.test('what would not come back is refused', async (t) => {
  class Box {
    #encode

    constructor(encode) {
      this.#encode = encode
    }

    encode() {
      return this.#encode(this)
    }
  }
  const box = { class: Box, encode: (box) => box.encode(), decode: () => new Box() }
  const db = await inMemory(t, { ...types, Box: box })
  const cause = new Error('no')
  const fail = () => {
    throw cause
  }
  const endless = () => new Box(endless)
  for (const [value, message, code = 'PACT_INVALID_VALUE'] of [
    [new (class Tip extends Money {})(1), /"Tip".* its parent, the type "Money"/],
    [new (defineMoney().Money)(1), /"Money" has another class of that name/],
    [new WeakMap(), /"WeakMap".* the option types/],
    [[new Money(Symbol())], /value\[0\]<encoded Money>\.cents is a symbol/],
    [new Box((self) => self), /a cycle/],
    [new Box((self) => new Set([self])), /a cycle/],
    [new Box(endless), /256 levels.* the encode of "Box"/, 'PACT_LIMIT'],
    [new Box(() => undefined), /encode returned undefined/],
    [new Box(async () => fail()), /encode returned a Promise/],
    [{ a: new Box(fail) }, /value\.a .* the encode of the type "Box" threw: no/],
  ])
    await t.rejects(db.put('k', value), { code, message })
  t.equal((await db.put('k', new Box(fail)).catch((error) => error)).cause, cause)
  t.equal(db.size, 0)
})

t.test("a decode's failure is the user's, and not damage", async (t) => {
  let decode
  const db = await inMemory(t, { URL: { ...types.URL, decode: (text) => decode(text) } })
  await db.put('k', [price.receipt])
  const cause = new RangeError('no')
  const fail = () => {
    throw cause
  }
  for (const [how, message] of [
    [fail, /"k" is intact, but the decode of the type "URL" threw: no/],
    [() => undefined, /returned undefined/],
    [async () => fail(), /returned a Promise/],
  ]) {
    decode = how
    t.throws(() => db.get('k'), { code: 'PACT_FORMAT', message })
  }
  decode = fail
  t.equal((await db.transaction((tx) => tx.get('k')).catch((error) => error)).cause, cause)
})

t.test('encode and decode may use the store, and encode may reuse its result', async (t) => {
  const scratch = Buffer.alloc(8192)
  const db = await inMemory(t, {
    Money: {
      class: Money,
      encode: ({ cents }) => (void db.put('last', { cents }), scratch.fill(cents)),
      decode: (bytes) => new Money(bytes[0], db.get('receipt')),
    },
  })
  await db.put('receipt', ['r'])
  const value = [new Money(1, ['r']), new Money(2, ['r']), 'after']
  await db.put('k', value)
  same(t, db.get('k'), value)
})

t.test('a wrong type is a TypeError, and nothing is made', async (t) => {
  const directory = join(newDirectory(), 'store')
  const builtIn = [Object, Array, Date, Map, Set, RegExp, Buffer, Uint8Array, ArrayBuffer, String]
  for (const [wrong, message] of [
    ...[...builtIn, runInNewContext('Map')].map((type) => [
      { T: { ...types.URL, class: type } },
      /"T" is for a built-in class/,
    ]),
    [[types.URL], /option types/],
    [new Map(Object.entries(types)), /option types/],
    [{ URL }, /"URL" must be \{ class, encode, decode \}/],
    [{ T: { ...types.URL, class: () => 1 } }, /"T" needs a class/],
    [{ T: { class: URL, encode: String } }, /"T" needs a function as its decode/],
    [{ A: types.URL, B: types.URL }, /"B" has the same class as the type "A"/],
    [{ '': types.URL }, /1 to 100 characters/],
    [{ ['x'.repeat(101)]: types.URL }, /1 to 100 characters/],
  ])
    await t.rejects(open(directory, { types: wrong }), { name: 'TypeError', message })
  await t.rejects(open(directory, { create: false }), { code: 'PACT_NOT_A_STORE' })

  const classes = [
    class Set {
      games = 0
    },
    class List extends Array {},
    class Day extends Date {},
  ]
  const typeOf = (type) => [type.name, { class: type, encode: () => 0, decode: () => new type() }]
  const db = await inMemory(t, Object.fromEntries(classes.map(typeOf)))
  await db.put(
    'k',
    classes.map((type) => new type()),
  )
  t.ok(
    db.get('k').every((found, i) => found instanceof classes[i]),
    "users' own classes may be",
  )
})

t.test('the deepest values are read, and a malformed instance is damage', async (t) => {
  const db = await inMemory(t, types)
  const nest = (levels, wrap, leaf) => (levels === 0 ? leaf : wrap(nest(levels - 1, wrap, leaf)))
  const leaf = Object.assign(/a/, { lastIndex: -1n })
  for (const value of [
    nest(256, (inner) => new Map([[1, inner]]), leaf),
    nest(128, (inner) => new Money(inner), leaf),
  ]) {
    await db.put('k', value)
    same(t, db.get('k'), value)
    await t.rejects(db.put('k', [value]), { code: 'PACT_LIMIT' })
  }

  const { opaque } = new ValueCodec()
  const decode = (hex) =>
    opaque.decode(makeVersion('k', Buffer.from(hex, 'hex'), 0, hex.length / 2))
  for (const malformed of ['e9', 'e9a141', 'e9a000', 'e90100', 'e9a141d1'])
    t.throws(() => decode(malformed), { code: 'PACT_CORRUPT' })
})

t.test('a RegExp is no level of a value, so a chain of them may be longer', async (t) => {
  const db = await inMemory(t, types)
  let chain = 0
  for (let i = 0; i < 600; i++) chain = Object.assign(/a/, { lastIndex: chain })
  await db.put('k', chain)
  let length = 0
  for (let link = db.get('k'); link !== 0; link = link.lastIndex) length++
  t.equal(length, 600)
})

t.test('each shared open in a thread has its own types', async (t) => {
  const { db, directory } = await newStore(t, { shared: true, types })
  const reloaded = defineMoney()
  const options = { shared: true, types: reloaded.types }
  const { db: twin } = await openIn(t, directory, options, (await copyOfModule()).open)
  const { db: bare } = await openIn(t, directory, { shared: true })
  await exercise(t, twin, new reloaded.Money(1))
  same(t, db.get('k'), new Money(1))
  t.throws(() => bare.get('k'), MISSING)
  await t.rejects(
    bare.transaction((tx) => tx.get('k')),
    MISSING,
  )
  await t.rejects(bare.put('k', price), { code: 'PACT_INVALID_VALUE' })
  await exercise(t, db, order)
})

t.test('an attached process and a view keep their types through a takeover', async (t) => {
  const directory = newDirectory()
  const { db: owner } = await openMember(t, directory)
  const { db } = await openMember(t, directory, { types })
  const { db: view } = await openMember(t, directory, { types, readOnly: true })
  t.equal(db.role, 'attached')
  await exercise(t, db, order)
  t.throws(() => owner.get('k'), MISSING)
  const snapshot = db.snapshot()
  await owner.close()
  await until(() => db.role === 'owner')
  await exercise(t, db, price)
  same(t, [snapshot.get('k'), view.get('k')], [order, price])
})

t.test('a node uses types in its own store, and sends no instance', async (t) => {
  const procedures = {
    price: (tx) => tx.get('k'),
    cents: async (tx) => (await tx.get('k')).cents,
  }
  const { x, y } = await withNodes(t, 'xy', { store: { types }, procedures })
  await y.transaction((tx) => tx.put('k', price))
  t.equal(await x.transaction((tx) => tx.call('y', 'cents')), 250n)
  t.equal(await x.transaction((tx) => tx.at('y').has('k')), true)
  for (const work of [
    (tx) => tx.at('y').put('k', [price]),
    (tx) => tx.at('y').get('k'),
    (tx) => collect(tx.at('y').range()),
    (tx) => tx.call('y', 'price'),
    (tx) => tx.call('y', 'cents', price),
  ]) {
    const message = /"Money", which cannot be .* sent to another node/
    await t.rejects(x.transaction(work), { code: 'PACT_INVALID_VALUE', message })
  }
  same(t, y.db.get('k'), price)
})

t.test('the command shows instances, and imports them again', async (t) => {
  const { db, directory } = await newStore(t, { types })
  await db.put('k', order)
  await db.put('url', price.receipt)
  await db.close()
  const json = '{"$pact":"Instance","type":"URL","value":"https://shop.example/7"}'
  t.equal((await pactdb(['get', directory, 'url'])).stdout, `${json}\n`)
  t.ok((await pactdb(['log', directory])).stdout.includes(json))
  for (const format of [[], ['--format', 'msgpack']]) {
    const [file, into] = [join(newDirectory(), 'file'), newDirectory()]
    t.equal((await pactdb(['export', directory, file, ...format])).code, 0)
    t.equal((await pactdb(['import', into, file, ...format])).code, 0)
    same(t, (await openIn(t, into, { types })).db.get('k'), order)
  }
  const { stderr } = await pactdb(['put', directory, 'k', '{"$pact":"Instance","type":"URL"}'])
  t.match(stderr, /must have two other members/)
})
