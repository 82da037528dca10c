import { verify } from 'pactdb'
import { collection } from 'pactdb/collections'
import t from 'tap'
import { outcome, times, turn } from '../support/async.js'
import { Group } from '../support/attached.js'
import { SCHEMES } from '../support/schemes.js'
import { ids, order, ORDERS } from './support/orders.js'

const tally = (outcomes) => outcomes.reduce((all, it) => ({ ...all, [it]: (all[it] ?? 0) + 1 }), {})

/** Makes a write on its own, or in a transaction that overlaps the others. */
function write({ db, orders }, i, act) {
  if (i % 2 === 0) return outcome(act(orders))
  return outcome(db.transaction((tx) => act(orders.in(tx)).then(() => turn())))
}

// Under the policy 'timeout', each deadlock would cost a whole lockTimeout.
const schemes = Object.entries(SCHEMES).filter(([name]) => name !== 'timeout')

for (const [i, [scheme, options]] of schemes.entries()) {
  const recovery = i % 2 === 0 ? 'log' : 'shadow'
  t.test(`an owner and two attached stores race under ${scheme} and ${recovery}`, async (t) => {
    const group = await Group.open(t, { ...options, recovery })
    const members = []
    for (const db of [group.owner, (await group.attach()).db, (await group.attach()).db]) {
      members.push({ db, orders: await collection(db, 'orders', { ...ORDERS, expires: 'until' }) })
    }
    const { orders } = members[0]
    const race = async (act) =>
      tally(await Promise.all(times(24, (i) => write(members[i % 3], i, (it) => act(it, i)))))
    const ONE_WINS = { ok: 1, PACT_CONSTRAINT: 23 }

    t.strictSame(await race((it, i) => it.insert(order(i, { code: 'one' }))), ONE_WINS, 'a value')
    t.strictSame(await race((it, i) => it.insert(order(50, { code: i }))), ONE_WINS, 'a key')
    await orders.insert(order(60, { code: 'free', until: 0 }))
    const taken = await race((it, i) => it.insert(order(100 + i, { code: 'free' })))
    t.strictSame(taken, ONE_WINS, "an expired record's value")
    t.strictSame([orders.count(), orders.by.code.count(), orders.by.recent.count()], [3, 3, 3])

    const moved = await race((it) => it.update(50, (old) => ({ ...old, at: old.at + 1 })))
    t.strictSame([moved, ids(orders.by.recent.range({ prefix: ['ada', 74] }))], [{ ok: 24 }, [50]])

    const limited = await race(async (it, i) => {
      if (i % 2 === 0 || (await it.by.recent.count({ prefix: ['bob'] })) >= 3) return
      await it.insert(order(200 + i, { user: 'bob' }))
    })
    t.strictSame(
      [limited, orders.by.recent.count({ prefix: ['bob'] })],
      [{ ok: 24 }, 3],
      'phantoms',
    )

    // Each member's updates of its own key meet the rivals' updates, and so are run again.
    const unawaited = members.flatMap(({ orders }, m) => [
      orders.put(order(300 + m, { trail: [] })),
      ...times(10, (n) =>
        orders.update(300 + m, async (old) => {
          await turn()
          return { ...old, trail: [...old.trail, n] }
        }),
      ),
      orders.insert(order(400 + m)),
      orders.deleteRange({ gte: 400 + m, lte: 400 + m }),
      orders.insert(order(400 + m)),
    ])
    const rivals = race((it, i) => it.update(300 + (i % 3), (old) => ({ ...old, at: i })))
    await Promise.all([...unawaited, rivals])
    const trails = Array.from(orders.range({ gte: 300, lt: 400 }), ({ trail }) => trail)
    t.strictSame(
      trails,
      times(3, () => times(10, (n) => n)),
      'the order of calls',
    )

    const manual = members[1].db.begin()
    const inManual = members[1].orders.in(manual)
    t.strictSame(
      ids((await inManual.by.recent.page({ gte: ['ada', 400], limit: 2 })).items),
      [400, 401],
    )
    await inManual.insert(order(500, { tags: times(50, String) }))
    t.equal(await inManual.deleteRange({ gte: 300 }), 7)
    await manual.commit()
    t.equal(orders.count(), 6)

    await group.close()
    t.strictSame((await verify(group.directory)).problems, [])
  })
}
