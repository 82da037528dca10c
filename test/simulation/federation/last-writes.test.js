import { SCHEMES } from '../../support/schemes.js'
import { TIMEOUT } from './cluster.js'
import { add, callAt, drop, inDoubt, sent, story } from './stories.js'

// Under locking, a write of a key that was read resolves at once, and may go with `canCommit`.

const underLocking = (title, names, tell, mode, lockTimeout) =>
  story(title, names, tell, () => ({ scheme: SCHEMES.locking, lockTimeout }), mode)

const increment = async (tx) => tx.at('y').put('k', ((await tx.at('y').get('k')) ?? 0) + 1)

/** Resolves with the function that ends the reader. */
async function readerAt({ db }) {
  const reader = db.begin()
  await reader.get('k')
  return () => reader.abort()
}

underLocking('the last writes share a round trip with the vote', 'xy', async (t, c) => {
  await c.x.transact(increment)
  await c.x.transact((tx) => add(tx.at('y'), 'k', 1))
  t.strictSame([c.contents(), sent(c, 'operation'), sent(c, 'canCommit')], [{ 'y:k': 2 }, 2, 2])
  await c.x.transact((tx) =>
    tx
      .at('y')
      .has('k')
      .then(() => tx.at('y').delete('k')),
  )
  t.strictSame([c.contents(), sent(c, 'operation')], [{}, 3])
})

story('an inheritance that the vote makes needless is not sent', 'xy', async (t, c) => {
  await c.x.transact((tx) => callAt(tx, 'y', (sub) => add(sub, 'k', 1)))
  t.strictSame([c.contents(), sent(c, 'operation'), sent(c, 'result')], [{ 'y:k': 1 }, 1, 1])
})

underLocking('whatever follows a postponed write sees it', 'xyz', async (t, c) => {
  const read = (tx) => tx.at('y').get('k')
  const followers = [
    read,
    (tx) => tx.transaction(read),
    (tx) => callAt(tx, 'z', read),
    async (tx) => {
      for await (const [, value] of tx.at('y').range()) return value
    },
  ]
  for (const [i, follow] of followers.entries()) {
    const { value } = await c.x.transact((tx) => increment(tx).then(() => follow(tx)))
    t.equal(value, i + 1)
  }
})

underLocking('a postponed write leaves once the work waits', 'xy', async (t, c) => {
  await c.x.transact(async (tx) => {
    await increment(tx)
    await c.clock.sleep(TIMEOUT / 20)
    t.equal(sent(c, 'result'), 2)
  })
})

for (const mode of ['2pc', 'etcd', '3pc']) {
  const tell = async (t, c) => {
    const requests = []
    c.network.intercept = (message) => void (message.kind === 'canCommit' && requests.push(message))
    const release = await readerAt(c.y)
    const committed = c.x.transact(increment, { retries: 0 })
    await c.clock.sleep(12 * TIMEOUT)
    await c.x.node.backup({ x: '/copy', y: '/copy' })
    const mend = drop(c, 'result')
    await release()
    await c.clock.sleep(TIMEOUT / 10)
    c.network.deliver(requests[0])
    await c.clock.sleep(TIMEOUT / 10)
    t.strictSame(inDoubt(c.y), [], 'a repeat of the first request prepares nothing')
    mend()
    t.strictSame([await committed, c.contents()], [{ value: undefined }, { 'y:k': 1 }])
  }
  const title = `a blocked write may wait long, and holds up no backup, under ${mode}`
  underLocking(title, 'xy', tell, mode, 20 * TIMEOUT)
}

underLocking('a postponed write that fails takes the transaction with it', 'xy', async (t, c) => {
  const release = await readerAt(c.y)
  const { error } = await c.x.transact((tx) => tx.put('k', 1).then(() => increment(tx)))
  await release()
  t.strictSame([error.code, c.contents()], ['PACT_TIMEOUT', {}])
})

underLocking('no reader is asked to vote while a write waits', 'xyz', async (t, c) => {
  const release = await readerAt(c.y)
  const committed = c.x.transact((tx) =>
    tx
      .at('z')
      .get('k')
      .then(() => increment(tx)),
  )
  await c.clock.sleep(TIMEOUT)
  t.equal(sent(c, 'canCommit'), 0)
  await release()
  t.strictSame([await committed, c.contents()], [{ value: undefined }, { 'y:k': 1 }])
})

underLocking('a deadlock between last writes at two nodes is broken', 'xy', async (t, c) => {
  const copy = (from) => async (tx) => {
    await tx.get('k')
    const before = (await tx.at(from).get('k')) ?? 0
    await c.clock.sleep(TIMEOUT / 10)
    await tx.at(from).put('k', before + 1)
  }
  const outcomes = await Promise.all([c.x.transact(copy('y')), c.y.transact(copy('x'))])
  t.strictSame(outcomes, [{ value: undefined }, { value: undefined }])
  t.strictSame(c.contents(), { 'x:k': 1, 'y:k': 1 })
})
