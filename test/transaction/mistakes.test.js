import t from 'tap'
import { sleep, times, turn } from '../support/async.js'
import { newStore } from '../support/stores.js'

const codesOf = (warnings) => warnings.map(({ code }) => code)

const LOST_UPDATES = {
  'at once': (db) => (tx) => tx.put('n', db.get('n') + 1),
  'after an await': (db) => async (tx) => {
    await sleep(1)
    await tx.put('n', db.get('n') + 1)
  },
  'between awaits, in a helper': (db) => async (tx) => {
    const read = async () => (await turn(), db.get('n'))
    const n = await read()
    await turn()
    await tx.put('n', n + 1)
  },
  'in a subtransaction': (db) => async (tx) => {
    const n = db.get('n')
    await tx.transaction((sub) => sub.put('n', n + 1))
  },
  'by has and delete': (db) => (tx) => db.has('n') && tx.delete('n'),
}

for (const [name, workOn] of Object.entries(LOST_UPDATES)) {
  t.test(`a plain read of a key that the transaction writes warns once: ${name}`, async (t) => {
    const { db, warnings } = await newStore(t)
    await db.put('n', 0)
    await Promise.all(times(10, () => db.transaction(workOn(db))))
    t.strictSame(codesOf(warnings), ['PACT_UNLOCKED_READ'])
    t.match(warnings[0].message, /"n".*tx\.get/)
  })
}

t.test('plain reads that are no mistake draw no warning', async (t) => {
  const { db, warnings } = await newStore(t)
  await db.put('n', 0)
  const before = db.get('n')
  await db.transaction((tx) => tx.put('n', before + 1))
  await db.transaction((tx) => tx.put('other', db.get('n')))
  await db.transaction((tx) => tx.put('n', 5))
  await db.transaction(async (tx) => {
    const n = await tx.get('n')
    await tx.transaction((sub) => sub.put('n', n + db.get('n')))
  })

  const writer = async () => {
    for (let i = 0; i < 20; i++) {
      await db.transaction(async (tx) => {
        await turn()
        await tx.put('hot', i)
      })
    }
  }
  const reader = async () => {
    for (let i = 0; i < 100; i++) await turn(db.get('hot'))
  }
  await Promise.all([writer(), reader(), writer()])
  t.strictSame(warnings, [])
})

t.test('an option that a method does not have is warned of once, and the call works', async (t) => {
  const { db, warnings } = await newStore(t)
  await db.put('a', 1, { expireIn: 10 })
  await db.put('b', 2, { expireIn: 10 })
  t.strictSame(codesOf(warnings), ['PACT_OPTION_IGNORED'])
  t.match(warnings[0].message, /^put .*"expireIn"/)

  t.equal(db.get('a', { valueEncoding: 'json' }), 1)
  await db.delete('a', () => t.fail('it called back'))
  await db.transaction((tx) => tx.put('c', 3, { ttl: 1 }))
  t.strictSame([...db.range()].flat(), ['b', 2, 'c', 3])
  t.match(
    warnings.slice(1).map(({ message }) => message),
    [/^get .*"valueEncoding"/, /^delete .*callback/, /^tx\.put .*"ttl"/],
  )
})

t.test('what map and forEach pass is not taken for options', async (t) => {
  const { db, warnings } = await newStore(t)
  await Promise.all(['a', 'b'].map(db.put.bind(db)))
  t.strictSame(['a', 'b'].map(db.get, db), [0, 1])
  await db.put('a', 1, {})
  t.strictSame(warnings, [])
})
