import t from 'tap'
import { errorsIn } from '../docs/compiler.js'

// Each `@ts-expect-error` is itself an error if the line below it compiles.

const HISTORY = `
import { open, restore, salvage, verify, type ChangeIterator, type Commit } from 'pactdb'
import { PactLevel } from 'pactdb/level'

const encryption = { key: new Uint8Array(32), previous: [Buffer.alloc(32)] } as const
const db = await open<number>('data', { history: { maxAge: Infinity }, encryption })
new PactLevel('level', { history: true, encryption })
await verify('data', { encryption })
await salvage('data', 'rescued', { encryption })

await using feed: ChangeIterator<number> = db.changes({ after: new Headers().get('last-event-id') })
for await (const commit of feed) {
  const { position, time, changes }: Commit<number> = commit
  const fields: [string, Date, string, number | undefined] =
    [position, time, changes[0].key, changes[0].value]
}
for await (const { changes } of db.changes({ after: db.snapshot().position, keyEncoding: 'bytes' })) {
  const key: Uint8Array = changes[0].key
}
const restored: { position: string; time: Date } = await restore('a', 'b', { to: new Date() })
await restore('a', 'c', { to: feed.position, encryption })
const lag: number | undefined = db.stats().history?.lagMs

// @ts-expect-error
await open('data', { encryption: { key: 'abcd' } })
// @ts-expect-error
await open('data', { history: './elsewhere' })
// @ts-expect-error
db.changes({ after: new Date() })
// @ts-expect-error
db.changes({ reverse: true })
// @ts-expect-error
db.watch({ after: db.position })
// @ts-expect-error
feed.position = db.position
// @ts-expect-error
await restore('a', 'b', { to: Date.now() })
`

t.test('history, changes and encryption have their types', async (t) => {
  t.strictSame(errorsIn(HISTORY), [])
})

const MANY_KEYS = `
import { open, type KeyBounds, type KeyReader, type Reader } from 'pactdb'

const db = await open<number>('data')
const bounds: KeyBounds = { prefix: 'a' }
const readers: KeyReader[] = [db, db.snapshot()]
const [text]: Iterable<string> = db.keys({ ...bounds, limit: 1 })
const [bytes]: Iterable<Uint8Array> = db.keys({ keyEncoding: 'bytes' })
await db.putMany(new Map([['a', 1]]))
await db.putMany([1, 2].map((n) => [String(n), n]))
const values: (number | undefined)[] = await db.transaction((tx) => tx.getMany(['a', bytes]))
const mock: Reader<number> = { size: 0, get: () => 1, has: () => true, range: () => [] }

// @ts-expect-error
await db.putMany([['a', 'one']])
// @ts-expect-error
await db.deleteRange()
// @ts-expect-error
await db.deleteRange({ prefix: 'a', limit: 1 })
`

t.test('the calls on many keys have their types, and a Reader needs none of them', async (t) => {
  t.strictSame(errorsIn(MANY_KEYS), [])
})

const INFERRED_KEY = `
import { open, type Change, type Key, type OpenOptions, type Store } from 'pactdb'

type Keys<K extends Key> = K[]
type KeysOf<C> = C extends Change<unknown, infer K> ? Keys<K> : never
const opener: <V>(directory: string, options?: OpenOptions) => Promise<Store<V>> = open
const mock: typeof open = opener as <V>(at: string | URL, options?: OpenOptions) => Promise<Store<V>>
for await (const { changes } of (await open<number>('data')).changes()) {
  const same: Change<number>[] = changes
}
`

t.test("a Change's key is known to be a Key, and open needs one type argument", async (t) => {
  t.strictSame(errorsIn(INFERRED_KEY), [])
})

const USER_TYPES = `
import { open, openInMemory, type OpenOptions, type Types, type ValueType } from 'pactdb'

class Money {
  constructor(readonly cents: bigint) {}
}
const encode = (money: Money) => money.cents

await open('data', {
  types: {
    URL: { class: URL, encode: String, decode: (text) => new URL(text) },
    Money: { class: Money, encode, decode: (cents) => new Money(cents satisfies bigint) },
  },
})
await openInMemory({
  // @ts-expect-error: decode takes what encode returns
  types: { Money: { class: Money, encode, decode: (cents) => new Money(BigInt(cents.length)) } },
})
// @ts-expect-error: decode must return an instance
await open('data', { types: { Money: { class: Money, encode, decode: () => new Date() } } })
// @ts-expect-error: encode must take an instance
await open('data', { types: { URL: { class: URL, encode, decode: () => new URL('') } } })

const type: ValueType<Money, bigint> = { class: Money, encode, decode: (cents) => new Money(cents) }
const types: Types = { Money: type }
const options: OpenOptions = { types, cacheSize: 2 ** 20 }
await open('data', options)
await open<number>('data', { types: { Money: type } })
await openInMemory<number>({ types, history: { maxAge: 1 } })
// @ts-expect-error
await openInMemory({ shared: true })
`

t.test('the types of encode and decode are inferred, and checked against each other', async (t) => {
  // Without this option, the compiler leaves the parameter of `decode` untyped.
  t.strictSame(errorsIn(USER_TYPES, undefined, { noImplicitAny: true }), [])
})
