import t from 'tap'
import { until } from '../support/async.js'
import { withNodes } from './support/nodes.js'

const label = 'checkout 17'
const namesIt = /"checkout 17"/

t.test("a transaction's label is in the errors that come from other nodes", async (t) => {
  const { x, y } = await withNodes(t, 'xy', { store: { lockTimeout: 50 } })
  const run = (work) => x.transaction(work, { label })
  await t.rejects(
    run((tx) => tx.at('nobody').get('k')),
    { code: 'PACT_UNREACHABLE', message: namesIt },
  )
  await t.rejects(
    run((tx) => tx.call('y', 'missing')),
    { code: 'PACT_FORMAT', message: namesIt },
  )
  const holder = y.db.begin({ label: 'stocktaking' })
  await holder.put('B', 0)
  await t.rejects(
    run((tx) => tx.at('y').put('B', 1)),
    {
      code: 'PACT_TIMEOUT',
      message: /"stocktaking".*"checkout 17"/,
    },
  )
  await holder.abort()
})

t.test('and in the error of an update, on its own store or on another', async (t) => {
  const { x } = await withNodes(t, 'xy')
  for (const node of 'xy') {
    const work = (tx) => tx.at(node).update('B', () => undefined)
    await t.rejects(x.transaction(work, { label }), {
      code: 'PACT_INVALID_VALUE',
      message: namesIt,
    })
  }
})

t.test("and in its coordinator's warnings", async (t) => {
  let isBroken = true
  const book = {
    begin: () => ({ prepare: async () => 'yes', abort() {} }),
    inDoubt: () => [],
    abortPrepared() {},
    commitPrepared: () => (isBroken ? Promise.reject(new Error('out of ink')) : undefined),
  }
  const { x } = await withNodes(t, 'x', { participants: { book } })
  await x.transaction((tx) => tx.use('book').then(() => undefined), { label })
  await until(() => x.warnings.length === 2)
  isBroken = false
  t.match(x.warnings, [
    { code: 'PACT_IN_DOUBT', message: namesIt },
    { code: 'PACT_UNDELIVERED', message: namesIt },
  ])
})

t.test('an option that a remote operation does not have is warned of', async (t) => {
  const { x, y } = await withNodes(t, 'xy')
  await x.transaction(async (tx) => {
    const there = tx.at('y')
    await there.put('k', 1, { expireIn: 10 })
    await there.update('k', (value) => value + 1, { sync: true })
    await there.has('k', { cached: true })
    await there.delete('B', { force: true })
  })
  t.strictSame([y.db.get('k'), y.db.has('B')], [2, false])
  t.match(
    x.warnings,
    [/expireIn/, /sync/, /cached/, /force/].map((message) => ({
      code: 'PACT_OPTION_IGNORED',
      message,
    })),
  )
})
