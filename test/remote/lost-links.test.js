import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { PactError } from '../../dist/errors.js'
import { IntentionsList } from '../../dist/recovery/intentions-list.js'
import { isPending, latch, outcome, times, turn, until } from '../support/async.js'
import { Group } from '../support/attached.js'
import { contents } from '../support/stores.js'

const increment = (tx) => tx.update('n', (n = 0) => n + 1)
const tokensIn = ({ engine }) => engine.objects.secondSpaceSize

/** Cuts a client's links in place of the messages with these numbers. Returns a count of messages. */
function cutAt(client, numbers) {
  let count = 0
  client.up = client.down = (_, end) =>
    numbers.includes(count++) ? (end.close(), true) : undefined
  return () => count
}

/** Lets a client's requests through, and drops all that it is sent until its link is cut. */
function deafen(client) {
  client.reconnects = false
  client.down = () => true
  return () => {
    client.down = undefined
    client.reconnects = true
  }
}

/** Each returns how many commits it has made, and checks its own results. */
const CALLS = {
  'a transaction': (db) => db.transaction(increment).then(() => 1),
  'a transaction with locks': (db) => db.transaction(increment, { retries: 0 }).then(() => 1),
  async 'puts that are not awaited'(db) {
    const n = db.get('n') ?? 0
    await Promise.all(times(3, (i) => db.put('n', n + i + 1)))
    return 3
  },
  async 'a commit by hand'(db) {
    const tx = db.begin()
    const result = await outcome(increment(tx).then(() => tx.commit()))
    return { ok: 1, PACT_CONFLICT: 0 }[result]
  },
  async 'a prepare and its decision'(db) {
    const tx = db.begin()
    const vote = await outcome(increment(tx).then(() => tx.prepare('p')))
    return { 'ok true': 1, 'PACT_CONFLICT false': 0 }[`${vote} ${await db.commitPrepared('p')}`]
  },
}

for (const [name, call] of Object.entries(CALLS)) {
  t.test(`${name} takes effect once, wherever one or two links are cut`, async (t) => {
    const group = await Group.open(t, { durability: 'relaxed' })
    const client = await group.attach()
    const faults = []
    let commits = 0
    const run = async (cuts) => {
      await client.engine.drain()
      const count = cutAt(client, cuts)
      commits += await call(client.db)
      cutAt(client, [])
      const found = [
        client.db.get('n') ?? 0,
        group.engine.position.number,
        client.db.inDoubt().length,
      ]
      if (String(found) !== `${commits},${commits},0`) faults.push({ cuts, commits, found })
      return count()
    }
    for (let first = 0; (await run([first])) > first; first++)
      for (let second = first + 1; (await run([first, second])) > second;) second++
    t.strictSame(faults, [])
    t.ok(client.links > 10)
  })
}

for (const kill of [false, true]) {
  t.test(`the next owner knows what the last one saved (kill: ${kill})`, async (t) => {
    const group = await Group.open(t)
    const client = await group.attach()
    const { db } = client
    const [voter, decided] = [db.begin(), db.begin()]
    await Promise.all([voter.put('v', 1), decided.put('d', 1)])
    await decided.prepare('decided')
    const hear = deafen(client)
    const calls = [db.transaction(increment), voter.prepare('voted'), db.commitPrepared('decided')]
    await until(() => group.owner.size === 2 && group.owner.inDoubt().at(0)?.id === 'voted')
    // Others have decided the one id and used the other again, so only tokens can tell what happened.
    await group.owner.commitPrepared('voted')
    const again = group.owner.begin()
    await again.put('again', 1)
    await again.prepare('decided')
    await group.owner.checkpoint()
    await group.takeOver({ kill })
    hear()
    client.connect()
    t.strictSame(await Promise.all(calls), [1, 'yes', true])
    t.strictSame([contents(db), db.inDoubt().length], [{ d: 1, n: 1, v: 1 }, 1])
  })
}

t.test('a first attempt that has read a commit which was then lost runs again', async (t) => {
  const group = await Group.open(t, { durability: 'relaxed' })
  const { db } = await group.attach()
  await db.put('n', 0)
  const name = readdirSync(group.directory).find((name) => /\.(log|versions)$/.test(name))
  const path = join(group.directory, name)
  const before = readFileSync(path)
  await db.put('n', 100)
  const [hasRead, resumed] = [latch(), latch()]
  const added = db.transaction(async (tx) => {
    const n = await tx.get('n')
    hasRead.open()
    await resumed
    await tx.put('n', n + 1)
  })
  await hasRead
  await group.takeOver({ kill: true, meanwhile: () => writeFileSync(path, before) })
  // This commit gets the number of the one that was lost.
  await group.owner.put('n', 10)
  resumed.open()
  await added
  t.equal(group.owner.get('n'), 11)
})

t.test('no answer waits for ever for a commit that the files have lost', async (t) => {
  const group = await Group.open(t, { durability: 'relaxed', recovery: 'log' })
  await group.owner.put('n', 0)
  await group.owner.flush()
  const path = join(group.directory, 'pact-000001.log')
  const before = readFileSync(path)
  await group.owner.put('n', 1)
  writeFileSync(path, before)
  const { db } = await group.attach()
  await t.rejects(db.transaction(increment), { code: 'PACT_IO', message: /lack commits/ })
  await until(() => group.owner.transactions().length === 0)
})

t.test('puts that are not awaited keep their order through a takeover', async (t) => {
  const group = await Group.open(t)
  const { db } = await group.attach()
  const holder = group.owner.begin()
  await holder.put('k', -1)
  const puts = times(300, (i) => db.put('k', i))
  await until(() => group.owner.transactions().length > 300)
  const takeover = group.takeOver()
  puts.push(db.put('k', 'last'))
  await Promise.all([takeover, ...puts])
  t.strictSame([db.get('k'), group.engine.position.number], ['last', 301])
  await db.put('k', 'one more')
  t.equal(tokensIn(group), 256, 'the slots of a burst are given back')
})

t.test('a put that failed unheard does not undo a later one', async (t) => {
  const group = await Group.open(t)
  const client = await group.attach()
  await client.engine.drain()
  const hear = deafen(client)
  const write = group.disk.hold('write')
  const first = outcome(client.db.put('k', 1))
  await write.reached
  write.release('ENOSPC')
  await until(() => group.owner.stats().aborts > 0)
  const second = outcome(client.db.put('k', 2))
  await until(() => group.owner.has('k'))
  hear()
  client.connect()
  t.strictSame([await first, await second, client.db.get('k')], ['PACT_IO', 'ok', 2])
})

/** Writes a batch as `PactLevel` does. */
function writeBatch({ engine }, values) {
  const writes = new IntentionsList()
  for (const [key, value] of Object.entries(values))
    writes.write(key, engine.codec.encode(key, value))
  return engine.openBatchWriter().write(writes, false)
}

t.test('a batch that was only waiting is not said to have failed', async (t) => {
  const group = await Group.open(t)
  const client = await group.attach()
  await client.engine.drain()
  const holder = group.owner.begin()
  await holder.put('a', 0)
  const hear = deafen(client)
  const calls = [writeBatch(client, { a: 1, b: 1 }), client.db.put('b', 2)].map(outcome)
  await until(() => group.owner.has('b'))
  hear()
  client.connect()
  await calls[1]
  await holder.abort()
  t.strictSame([await Promise.all(calls), contents(client.db)], [['ok', 'ok'], { a: 1, b: 1 }])
})

t.test('a batch that failed unheard does not follow a later one', async (t) => {
  const group = await Group.open(t)
  const client = await group.attach()
  await client.engine.drain()
  const hear = deafen(client)
  const write = group.disk.hold('write')
  const first = writeBatch(client, { a: 1 }).catch((error) => error)
  await write.reached
  write.release('ENOSPC')
  await until(() => group.owner.stats().aborts > 0)
  const second = writeBatch(client, { b: 2 })
  await until(() => group.owner.has('b'))
  hear()
  client.connect()
  await second
  t.match(await first, { code: 'PACT_IO', message: /None of it.*a later write has committed/ })
  t.strictSame(contents(client.db), { b: 2 })
})

t.test('a new link is not served until the commits of the old one are saved', async (t) => {
  const group = await Group.open(t)
  const client = await group.attach()
  const write = group.disk.hold('write')
  const commit = client.db.transaction(increment)
  await write.reached
  for (let i = 0; i < 2; i++) {
    client.connect()
    t.ok(await isPending(commit))
  }
  write.release()
  t.strictSame([await commit, client.db.get('n')], [1, 1])
})

t.test('a cancel without a link waits to hear whether the commit was saved', async (t) => {
  for (const [direction, expected] of [
    ['down', ['ok', 1]],
    ['up', ['PACT_ABORTED', undefined]],
  ]) {
    const group = await Group.open(t)
    const client = await group.attach()
    await client.engine.drain()
    const [lost, controller] = [latch(), new AbortController()]
    client.reconnects = false
    client[direction] = (_, end) => (end.close(), lost.open(), true)
    const commit = outcome(client.db.transaction(increment, { signal: controller.signal }))
    await lost
    controller.abort()
    t.ok(await isPending(commit))
    t.equal(await outcome(client.db.transaction(increment, { timeout: 5 })), 'PACT_TIMEOUT')
    client[direction] = undefined
    client.connect()
    t.strictSame([await commit, client.db.get('n')], expected)
  }
})

t.test('tokens go with a later commit, once their client has closed or is dead', async (t) => {
  const group = await Group.open(t)
  const [closes, dies, stays] = [await group.attach(), await group.attach(), await group.attach()]
  await closes.db.put('a', 1)
  await dies.engine.drain()
  const hear = deafen(dies)
  const unheard = outcome(dies.db.put('b', 1))
  await until(() => group.owner.has('b'))
  await closes.db.close()
  group.dead.add(dies.id)
  dies.cut()
  const { position } = group.owner
  await stays.db.flush()
  await stays.db.flush()
  t.strictSame([tokensIn(group), group.owner.position], [2, position])
  await stays.db.put('c', 1)
  t.strictSame([tokensIn(group), stays.db.size], [1, 3])

  await group.takeOver()
  hear()
  dies.connect()
  t.equal(
    await unheard,
    'PACT_OUTCOME_UNKNOWN',
    'a client that was taken for dead runs nothing twice',
  )
  t.equal(group.engine.position.number, 3)
})

t.test('without any owner, a commit that was sent is unknown and the others fail', async (t) => {
  const group = await Group.open(t)
  const client = await group.attach()
  await client.engine.drain()
  deafen(client)
  const sent = outcome(client.db.put('a', 1))
  await until(() => group.owner.has('a'))
  client.cut()
  await turn()
  const unsent = outcome(client.db.put('b', 1))
  t.ok(await isPending(unsent))
  client.engine.abandon(new PactError('PACT_UNREACHABLE', 'No owner.'))
  t.strictSame(
    [await sent, await unsent, await outcome(client.db.flush())],
    ['PACT_OUTCOME_UNKNOWN', 'PACT_UNREACHABLE', 'PACT_UNREACHABLE'],
  )
})

t.test(
  'a transaction that was granted no lock commits at an owner that never saw it',
  async (t) => {
    const group = await Group.open(t)
    const client = await group.attach()
    await client.engine.drain()
    const holder = group.owner.begin()
    await holder.put('a', 1)
    const [tx, controller] = [client.db.begin(), new AbortController()]
    const child = outcome(tx.transaction((sub) => sub.get('a'), { signal: controller.signal }))
    await until(() => group.owner.transactions().length === 2)
    controller.abort()
    await child
    client.cut()
    await until(() => client.links === 2)
    let result
    void outcome(tx.commit()).then((settled) => (result = settled))
    await until(() => result !== undefined || client.links > 2)
    await client.engine.drain()
    t.strictSame([result, client.links], ['ok', 2])
    await holder.abort()
  },
)

t.test('the locks that a group of retries has given up are not asked for again', async (t) => {
  const group = await Group.open(t, { lockTimeout: 5000 })
  const client = await group.attach()
  // A grant that has no room for a queued version waits for the disk. An abort does not.
  await client.db.put('large', 'x'.repeat(20_000))
  const write = group.disk.hold('write')
  const queued = group.owner.put('n', 0)
  await write.reached
  let tries = 0
  const done = client.db.transaction(async (tx) => {
    tries++
    await tx.get('large')
    await tx.get('n')
    await tx.put('n', 1)
  })
  await until(() => group.owner.transactions().some((tx) => tx.tries === 2))
  const roundTrip = client.db.begin()
  await roundTrip.get('other')
  await roundTrip.abort()
  client.cut()
  write.release()
  await queued
  t.equal(await outcome(done), 'ok')
  t.same([tries, group.owner.transactions()], [2, []])
})
