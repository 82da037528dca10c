import t from 'tap'
import { errorsIn } from '../docs/compiler.js'

// Each `@ts-expect-error` is itself an error if the line below it compiles. `is<A, B>(true)` compiles
// only if the two types are the same.

const PRELUDE = `
import { type } from 'arktype'
import Keyv, { type KeyvStoreAdapter } from 'keyv'
import { open } from 'pactdb'
import { collection, unchecked, type Collection, type KeyPart } from 'pactdb/collections'
import { federate, inProcess } from 'pactdb/federation'
import { KeyvPact } from 'pactdb/keyv'
import * as v from 'valibot'
import { z } from 'zod'

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false
declare function is<A, B>(same: Same<A, B>): void
type KeyOf<C extends { get(key: never): unknown }> = Parameters<C['get']>[0]

const db = await open<number>('data')
interface Order {
  id: number
  code: string
  user: string
  at: Date
  tags: string[]
  address?: { city: string; zip: string | null; geo: { area: { name: string } } }
  holdUntil?: Date | null
}
declare const order: Order
const schema = unchecked<Order>()
`

/** The same uses must compile, and the same mistakes must not, whichever library made the schema. */
const withSchema = (schema) => `{
const orders = await collection(db, 'orders', {
  schema: ${schema},
  key: 'id',
  indexes: {
    code: { on: 'code', unique: true },
    recent: { on: ['user', 'at'] },
    tag: { on: 'tags', each: true },
    city: { on: 'address.city' },
  },
  expires: 'holdUntil',
})
const { by } = orders
const written = await orders.insert({ id: 1, code: 'X7Q', user: 'ada', at: '2026-05-01', tags: [] })
is<typeof written.at, Date>(true)
is<ReturnType<typeof orders.get>, typeof written | undefined>(true)
is<KeyOf<typeof orders>, number>(true)
is<KeyOf<typeof by.code>, string>(true)
is<keyof typeof by, 'code' | 'recent' | 'tag' | 'city'>(true)
by.recent.page({ prefix: ['ada'], gte: ['ada', new Date()], lt: ['b'], limit: 20, cursor: null })
by.tag.count({ prefix: ['sale'] })
by.city.range({ gt: 'Lyon', startsWith: 'P', reverse: true })
await orders.update(1, async (old) => ({ ...old, at: old.at.toISOString() }))
// @ts-expect-error: a write takes the schema's input
await orders.put(written)
// @ts-expect-error
await orders.update(1, (old) => old)
// @ts-expect-error
orders.get('1')
// @ts-expect-error: the index is not unique
by.recent.get(['ada', new Date()])
// @ts-expect-error
by.recent.range({ prefix: [new Date()] })
// @ts-expect-error
by.recent.range({ prefix: ['ada', new Date(), 1] })
// @ts-expect-error: a prefix is an array
by.code.range({ prefix: 'X' })
// @ts-expect-error: an entry is one element
by.tag.range({ prefix: [['sale']] })
// @ts-expect-error: a record that lacks the field is not in the index
by.city.range({ prefix: [undefined] })
}`

const PARTS = {
  Zod: withSchema(`z.object({
    id: z.number(), code: z.string(), user: z.string(), tags: z.array(z.string()),
    at: z.string().transform((text) => new Date(text)),
    address: z.object({ city: z.string() }).optional(), holdUntil: z.date().nullish(),
  })`),

  Valibot: withSchema(`v.object({
    id: v.number(), code: v.string(), user: v.string(), tags: v.array(v.string()),
    at: v.pipe(v.string(), v.transform((text) => new Date(text))),
    address: v.optional(v.object({ city: v.string() })), holdUntil: v.nullish(v.date()),
  })`),

  ArkType: withSchema(`type({
    id: 'number', code: 'string', user: 'string', tags: 'string[]', at: 'string.date.parse',
    'address?': { city: 'string' }, 'holdUntil?': 'Date | null',
  })`),

  'defaults and brands': `{
const Note = z.object({ id: z.string().brand('note').default(() => 'new' as never), text: z.string() })
const notes = await collection(db, 'notes', { schema: Note, key: 'id' })
notes.get((await notes.insert({ text: 'hello' })).id)
// @ts-expect-error
notes.get('unbranded')
// @ts-expect-error: it has no indexes
notes.by.text
}`,

  'unchecked, in transactions and snapshots': `{
const orders = await collection(db, 'orders', {
  schema,
  key: ['user', 'id'],
  indexes: {
    zip: { on: 'address.zip', unique: true },
    area: { on: ['address.geo.area.name', 'tags'], unique: true, each: true },
    recent: { on: 'at', unique: false },
  },
})
is<KeyOf<typeof orders>, readonly [string, number]>(true)
is<KeyOf<typeof orders.by.zip>, string | null>(true)
is<KeyOf<typeof orders.by.area>, readonly [string, string]>(true)
const found: Order | undefined = orders.at(db.snapshot()).by.zip.get('75001')
await db.transaction(async (tx) => {
  const locked: Order | undefined = await orders.in(tx).get(['ada', 1], { forUpdate: true })
  for await (const { code } of orders.in(tx).by.recent.range()) code.toUpperCase()
  await tx.transaction((sub) => orders.in(sub).deleteRange({ prefix: ['ada'] }))
  // @ts-expect-error
  orders.in(tx).by.recent.get(new Date())
})
await orders.in(db.begin()).put(order)
const node = await federate(db, { name: 'x', transport: inProcess() })
await node.transaction(async (tx) => {
  await orders.in(tx).put(order)
  // @ts-expect-error: that store is another node's
  orders.in(tx.at('y'))
})
for await (const { changes: [change] } of orders.watch({ after: db.position })) {
  is<typeof change.key, readonly [string, number]>(true)
  is<typeof change.value, Order | undefined>(true)
}
await orders.migrate('a', (old) => ({ ...old, code: old.code.trim() }))
await orders.migrate('b', (old: Order & { name?: string }) => ({ ...old, user: old.name ?? old.user }))
const plain: Collection<Order> = orders
const keyed: Collection<Order, readonly [string, number], { recent: { on: 'at' } }> = orders
// @ts-expect-error: a key has all of its parts
orders.get(['ada'])
// @ts-expect-error
orders.at(db.snapshot()).put(order)
// @ts-expect-error
await orders.migrate('c', ({ id }) => ({ id }))
}`,

  'a type argument': `{
const orders = await collection<Order>(db, 'orders', {
  key: 'id',
  indexes: {
    code: { on: 'code', unique: true },
    recent: { on: ['user', 'at'] },
    area: { on: ['address.geo.area.name', 'tags'], each: true },
  },
  expires: 'holdUntil',
})
const found: (Order | undefined)[] = [orders.get(1), orders.by.code.get('X7Q')]
orders.by.recent.range({ prefix: ['ada'], gt: ['ada', new Date()] })
await orders.put(order)
await collection<Order>(db, 'orders', { schema: z.custom<Order>(), key: ['user', 'id'] })
// @ts-expect-error
await orders.put({ id: 1 })
// @ts-expect-error
await collection<Order>(db, 'orders', { key: 'id', indexes: { a: { on: 'address.cty' } } })
// @ts-expect-error
await collection<Order>(db, 'orders', { key: 'id', indexes: { a: { on: 'code', uniqe: true } } })
}`,

  'no types': `{
const things = await collection(await open('other'), 'things', {
  key: ['a', 'b.c'],
  indexes: { x: { on: 'x.y.z.w' }, tag: { on: 'tags', each: true, unique: true } },
  expires: 'until',
})
is<KeyOf<typeof things>, readonly [KeyPart, KeyPart]>(true)
await things.put(order)
const field: unknown = things.by.tag.get(1)?.anything
things.by.x.range({ prefix: [order.id as string | number] })
const widened = { key: ['a', 'b'], indexes: { x: { on: 'x', unique: true } } }
const loose = await collection(db, 'things', widened)
loose.get([1, 2]), loose.by.x.get(1)
// @ts-expect-error
things.by.y
// @ts-expect-error
things.get({ a: 1 })
}`,

  'declared fields beside an index signature': `{
const address = z.looseObject({ city: z.string() })
const meta = z.record(z.string(), z.string())
const schema = z.looseObject({ id: z.string(), email: z.string(), until: z.date(), address, meta })
const users = await collection(db, 'users', {
  schema,
  key: 'id',
  indexes: { email: { on: 'email', unique: true }, place: { on: ['address.city', 'meta.any'] } },
  expires: 'until',
})
is<KeyOf<typeof users>, string>(true)
is<KeyOf<typeof users.by.email>, string>(true)
// @ts-expect-error
await collection(db, 'users', { schema, key: 'di' })
// @ts-expect-error
await collection(db, 'users', { schema, key: 'id', expires: 'untill' })
// @ts-expect-error
await collection(db, 'users', { schema, key: 'id', indexes: { a: { on: 'emial' } } })
// @ts-expect-error
await collection(db, 'users', { schema, key: 'id', indexes: { a: { on: 'adress.city' } } })
// @ts-expect-error
await collection(db, 'users', { schema, key: 'id', indexes: { a: { on: 'address.cty' } } })
}`,

  unions: `{
type Event = { id: number } & ({ kind: 'sale'; price: number } | { kind: 'refund'; why: string })
const schema = unchecked<Event>()
const events = await collection(db, 'events', {
  schema,
  key: ['kind', 'id'],
  indexes: { price: { on: 'price', unique: true } },
})
is<KeyOf<typeof events>, readonly ['sale' | 'refund', number]>(true)
is<KeyOf<typeof events.by.price>, number>(true)
// @ts-expect-error
events.range({ prefix: ['sael'] })
// @ts-expect-error: a refund would have no key
await collection(db, 'events', { schema, key: 'price' })
}`,

  'records that are wide, or refer to each other': `{
type Digit = 0 | 1 | 2 | 3 | 4 | 5 | 6 | 7 | 8 | 9
type Json = string | number | null | Json[] | { [name: string]: Json }
type Wide = { [F in \`f\${Digit}\${Digit}\`]: { a: string; b?: number } } & { id: number; meta: Json }
type Links<T> = { [F in \`link\${Digit}\`]?: T }
interface A extends Links<B> { id: number; name: string; extra: unknown }
interface B extends Links<A> { id: bigint; at: Date }
const wide = await collection(db, 'wide', {
  schema: unchecked<Wide>(),
  key: 'f42.a',
  indexes: { meta: { on: 'meta.size', each: true } },
})
is<KeyOf<typeof wide>, string>(true)
const linked = await collection(db, 'linked', {
  schema: unchecked<A>(),
  key: 'id',
  indexes: { far: { on: ['link1.link2.link3.link4.link5.at', 'extra.x'], unique: true } },
})
is<KeyOf<typeof linked.by.far>, readonly [Date, KeyPart]>(true)
await collection<A>(db, 'linked', { key: 'id', indexes: { far: { on: 'link1.link2.link3.at' } } })
}`,

  Keyv: `{
const adapter: KeyvStoreAdapter = new KeyvPact(db, { collection: 'cache' })
new Keyv<number>(new KeyvPact('cache', { shared: true }))
// @ts-expect-error
new KeyvPact(open('data'))
}`,
}

const define = (options) => `await collection(db, 'orders', { schema, ${options} })`
const index = (options) => define(`key: 'id', indexes: { a: { ${options} } }`)
const withCode = `;(${index("on: 'code'").replace('a:', 'code:')})`

/** Each mistake, and what its error must say. */
const MISTAKES = [
  [define("key: 'cod'"), /^Type '"cod"' is not assignable .* Did you mean '"code"'\?$/],
  [define("key: ['id', 'usr']"), /^Type '"usr"' is not assignable .* Did you mean '"user"'\?$/],
  [define("key: 'holdUntil'"), /^Type '"holdUntil"' is not assignable/],
  [define("key: 'tags'"), /^Type '"tags"' is not assignable/],
  [define("key: 'id', expires: 'code'"), /^Type '"code"' is not assignable .*"holdUntil"/],
  [index("on: ['usr', 'at']"), /^Type '"usr"' is not assignable .* Did you mean '"user"'\?$/],
  [index("on: 'adress.city'"), /Did you mean '"address.city"'\?$/],
  [index("on: 'address.geo.area.nam'"), /to type '"address.geo.area.name"'/],
  [index("on: 'address'"), /^Type '"address"' is not assignable/],
  [index("on: 'at.getTime'"), /^Type '"at.getTime"' is not assignable/],
  [index("on: 'tags'"), /^Property 'each' is missing/],
  [index("on: 'code', uniqe: true"), /Did you mean to write 'unique'\?$/],
  [`${withCode}.by.cod`, /^Property 'cod' does not exist .* Did you mean 'code'\?$/],
  [`${withCode}.by.code.get('a')`, /^Property 'get' does not exist on type 'Index<Order, string>'/],
  ["await collection<Order>(db, 'orders', { key: 'cod' })", /Did you mean '"code"'\?$/],
]

// One run of the compiler serves all tests, because loading the libraries takes most of its time.
const sections = [PRELUDE, ...Object.values(PARTS), ...MISTAKES.map(([code]) => code)]
const sectionOfLine = sections.flatMap((text, i) => text.split('\n').map(() => i))
const errors = errorsIn(sections.join('\n'))
const errorsOf = (text) =>
  errors.filter((error) => sections[sectionOfLine[parseInt(error) - 1]] === text)

for (const [name, text] of Object.entries({ 'the imports': PRELUDE, ...PARTS })) {
  t.test(`types: ${name}`, async (t) => t.strictSame(errorsOf(text), []))
}

t.test('a mistake gives one short error, which names it', async (t) => {
  for (const [code, pattern] of MISTAKES) {
    const messages = errorsOf(code).map((error) => error.replace(/^\d+: /, ''))
    t.equal(messages.length, 1, code)
    t.match(messages[0], pattern)
    t.ok(messages[0].length < 300, 'it is short', { messages })
  }
})
