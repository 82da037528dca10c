import t from 'tap'
import { newStore } from '../support/stores.js'

/** What fast-querystring, find-my-way and cookie give. */
function parsed(fields) {
  function Empty() {}
  Empty.prototype = Object.create(null)
  return Object.assign(new Empty(), fields)
}

const proxies = new WeakMap()

/** Like Vue's `reactive`: it calls methods on the target, and wraps whatever it hands out. */
function reactive(value) {
  if (typeof value !== 'object' || value === null) return value
  const get = (target, name) => {
    if (name === Symbol.iterator && !Array.isArray(target)) {
      const wrap = target instanceof Map ? (entry) => entry.map(reactive) : reactive
      return () => [...target].map(wrap).values()
    }
    return typeof target[name] === 'function' ? target[name].bind(target) : reactive(target[name])
  }
  if (!proxies.has(value)) proxies.set(value, new Proxy(value, { get }))
  return proxies.get(value)
}

function refused(t, db, value, message) {
  return t.rejects(db.put('k', value), { code: 'PACT_INVALID_VALUE', message }, String(message))
}

t.test('an object that inherits nothing is stored as a plain one', async (t) => {
  const { db } = await newStore(t)
  const cases = [
    [parsed({ page: '2', tag: ['a', 'b'] }), { page: '2', tag: ['a', 'b'] }],
    [[parsed({ inner: parsed({}) })], [{ inner: {} }]],
    [parsed({ constructor: 'x', toString: 'y' }), { constructor: 'x', toString: 'y' }],
    [parsed({ ['__proto__']: 'x' }), { ['__proto__']: 'x' }],
    [Object.assign(Object.create(parsed({})), { a: 1 }), { a: 1 }],
    [Object.assign(Object.create({}), { a: 1 }), { a: 1 }],
    [
      await import('data:text/javascript,export const a = 1; export default [2]'),
      { a: 1, default: [2] },
    ],
  ]
  for (const [value, plain] of cases) {
    await db.put('k', value)
    t.strictSame(db.get('k'), plain)
  }
})

t.test('an object that inherits anything is refused', async (t) => {
  const { db } = await newStore(t)
  const hidden = Object.create(null, { secret: { value: 1 } })
  const virtual = new Proxy({}, { get: (_, name) => (name === 'page' ? '1' : undefined) })
  class Rootless {
    id = 1
  }
  Object.setPrototypeOf(Rootless.prototype, null)
  const prototypes = [parsed({ page: '1' }), Object.create(parsed({ page: '1' })), hidden, virtual]
  prototypes.push(parsed({ [Symbol('s')]: 1 }), new Map(), new Rootless(), Rootless.prototype)
  for (const prototype of prototypes)
    await refused(t, db, Object.create(prototype), /an instance of/)
  await refused(t, db, parsed({ [Symbol('s')]: 1 }), /a symbol for a key/)
  t.equal(db.size, 0)
})

t.test('a built-in that was given an empty prototype is not taken for plain data', async (t) => {
  const { db } = await newStore(t)
  for (const builtIn of [new Map([[1, 2]]), new Set([1]), new ArrayBuffer(2), new Uint8Array(2)])
    await refused(t, db, Object.setPrototypeOf(builtIn, Object.create(null)), /an instance of/)
})

t.test('data behind a Proxy that shows it is stored as if there were none', async (t) => {
  const { db } = await newStore(t)
  const state = {
    cart: new Map([
      ['apple', { count: 2, tags: new Set(['red', [1, 2]]) }],
      [{ id: 1 }, [new Date(5), new Map()]],
    ]),
    since: new Date(1e12),
  }
  await db.put('plain', state)
  await db.put('proxy', reactive(state))
  t.strictSame(db.get('proxy'), db.get('plain'))
})

t.test('a Proxy that cannot be stored is named, with its place and the remedy', async (t) => {
  const { db } = await newStore(t)
  const hidden = [new Map([[1, 2]]), new Set([1]), new Date(), /x/, Buffer.from('x')]
  for (const target of [...hidden, new Float32Array(1), new ArrayBuffer(1)]) {
    const message = new RegExp(`value\\.a is a Proxy .*"${target.constructor.name}".*toRaw`)
    await refused(t, db, { a: new Proxy(target, {}) }, message)
  }
  const { proxy, revoke } = Proxy.revocable({}, {})
  revoke()
  await refused(t, db, [proxy], /value\[0\] is a revoked Proxy/)
  await refused(
    t,
    db,
    reactive(
      new (class Account {
        id = 1
      })(),
    ),
    /a Proxy of an instance of "Account"/,
  )
  await refused(t, db, reactive(new (class Cache extends Map {})()), /a Proxy of .* "Cache"/)
  t.equal(db.size, 0)
})

t.test('nothing behind a Proxy is dropped', async (t) => {
  const { db } = await newStore(t)
  const key = {}
  await refused(t, db, reactive(Object.assign(new Map(), { note: 1 })), /properties added/)
  await refused(t, db, reactive(new Map([['f', () => 1]])), /values\(\)\[0\] is a function/)
  const seenAsOne = { size: 2, [Symbol.iterator]: () => [key, key].values() }
  await refused(t, db, new Proxy(new Set(), { get: (_, name) => seenAsOne[name] }), /a Proxy/)
  const cycle = new Map()
  await refused(t, db, reactive(cycle.set('self', cycle)), /a cycle/)

  const own = new RangeError('from the handler')
  const get = () => {
    throw own
  }
  t.equal(await db.put('k', new Proxy(new Map(), { get })).catch((error) => error), own)
  t.equal(db.size, 0)
})
