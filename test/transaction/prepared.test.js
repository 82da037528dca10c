import t from 'tap'
import { collect, isPending, outcome } from '../support/async.js'
import { startChild } from '../support/children.js'
import { faultyStore } from '../support/faulty-disk.js'
import {
  afterCrash,
  contents,
  isAttached,
  newDirectory,
  openIn,
  withAccounts,
} from '../support/stores.js'

const idsInDoubt = (db) => db.inDoubt().map(({ id }) => id)

async function prepare(db, id, objects) {
  const tx = db.begin()
  for (const [key, value] of Object.entries(objects)) await tx.put(key, value)
  return tx.prepare(id)
}

t.test('T commits, U is prepared, and the process is killed', async (t) => {
  const directory = newDirectory()
  const child = startChild(
    t,
    async ({ open, say, hear }, directory) => {
      const db = await open(directory)
      await Promise.all([db.put('A', 100), db.put('B', 200), db.put('C', 300)])
      const move = async (tx, from, to, amount) => {
        await tx.update(from, (balance) => balance - amount)
        await tx.update(to, (balance) => balance + amount)
      }
      await db.transaction((tx) => move(tx, 'A', 'B', 20))
      const u = db.begin()
      await move(u, 'C', 'B', 22)
      say(await u.prepare('U'))
      await hear()
    },
    [directory],
  )
  t.equal(await child.next(), 'yes')
  await child.kill()

  const { db } = await openIn(t, directory, { lockTimeout: 20 })
  t.strictSame(contents(db), { A: 80, B: 220, C: 300 })
  t.match(db.inDoubt(), [{ id: 'U', since: Date }])
  await db.transaction((tx) => tx.update('A', (a) => a))
  for (const key of ['B', 'C']) {
    await t.rejects(
      db.transaction((tx) => tx.get(key)),
      { code: 'PACT_TIMEOUT', message: /prepared transaction "U"/ },
    )
  }
  t.strictSame([await db.commitPrepared('U'), await db.commitPrepared('U')], [true, false])
  t.strictSame(contents(db), { A: 80, B: 242, C: 278 })
  t.strictSame(contents((await afterCrash(t, directory)).db), { A: 80, B: 242, C: 278 })
})

t.test('prepare, crash, checkpoint, crash, decide', async (t) => {
  for (const [decide, A] of [
    ['commitPrepared', 1],
    ['abortPrepared', 100],
  ]) {
    const first = await withAccounts(t)
    await prepare(first.db, 'é\n"', { A: 1 })
    const second = await afterCrash(t, first.directory)
    await second.db.checkpoint()
    const third = await afterCrash(t, second.directory)
    t.strictSame(third.db.inDoubt(), first.db.inDoubt())
    t.equal(await third.db[decide]('é\n"'), true)
    const { db } = await afterCrash(t, third.directory)
    t.strictSame([db.get('A'), db.inDoubt()], [A, []])
  }
})

t.test('its read and range locks outlast a restart', async (t) => {
  const first = await withAccounts(t)
  const tx = first.db.begin()
  await tx.get('A')
  await tx.has('absent')
  await collect(tx.range({ gt: 'x' }))
  await tx.put('B', 0)
  await tx.prepare('U')
  await first.db.close()

  const { db } = await openIn(t, first.directory)
  t.equal(await db.transaction((other) => other.get('A')), 100)
  await db.put('x', 1)
  const writes = ['A', 'absent', 'xx', 'é'].map((key) => db.put(key, 1))
  t.ok(await isPending(Promise.race(writes)))
  await db.abortPrepared('U')
  await Promise.all(writes)
})

t.test('only the decision ends a prepared transaction', async (t) => {
  const { db } = await withAccounts(t)
  const controller = new AbortController()
  // A shared store is no coordinator's participant.
  const tx = db.begin({
    id: isAttached ? undefined : 'from a coordinator',
    signal: controller.signal,
  })
  await tx.put('A', 1)
  await tx.prepare('U')
  controller.abort()
  await tx[Symbol.asyncDispose]()
  t.strictSame(await Promise.all([tx.commit(), tx.abort()].map(outcome)), [
    'PACT_FINISHED',
    'PACT_FINISHED',
  ])
  t.strictSame([idsInDoubt(db), db.get('A')], [['U'], 100])
})

t.test('a transaction that wrote nothing votes read-only, and is over', async (t) => {
  const { db } = await withAccounts(t)
  const tx = db.begin()
  await tx.get('A')
  t.equal(await tx.prepare('U'), 'read-only')
  await db.put('A', 1)
  t.strictSame([db.inDoubt(), await db.commitPrepared('U')], [[], false])
})

t.test('an id is refused while it is in doubt, and free again afterwards', async (t) => {
  const { db, directory } = await withAccounts(t)
  const votes = await Promise.all(
    [prepare(db, 'U', { A: 1 }), prepare(db, 'U', { B: 2 })].map(outcome),
  )
  t.strictSame(votes, ['ok', 'PACT_CONFLICT'])
  await db.commitPrepared('U')
  await prepare(db, 'U', { B: 2 })
  await db.abortPrepared('U')
  await prepare(db, 'U', { C: 3 })
  const again = (await afterCrash(t, directory)).db
  t.strictSame([contents(again), idsInDoubt(again)], [{ A: 1, B: 200, C: 300 }, ['U']])
})

t.test('a bad id is a No', async (t) => {
  const { db } = await withAccounts(t)
  for (const [id, expected] of [
    [17, 'TypeError'],
    ['', 'TypeError'],
    ['\ud800', 'PACT_INVALID_KEY'],
  ]) {
    t.equal(await outcome(prepare(db, id, { A: 1 })), expected)
  }
  t.strictSame([db.inDoubt(), db.stats().transactions.open], [[], 0])
})

t.test('of racing decisions the first wins, even if it overtakes the prepare', async (t) => {
  const { db } = await withAccounts(t)
  const tx = db.begin()
  await tx.put('A', 1)
  const calls = [
    tx.prepare('U'),
    db.abortPrepared('U'),
    db.commitPrepared('U'),
    db.abortPrepared('U'),
  ]
  t.strictSame(await Promise.all(calls), ['yes', true, false, false])
  t.equal(db.get('A'), 100)
})

t.test('votes and decisions are synced under relaxed durability too', async (t) => {
  const { db, disk } = await faultyStore(t, { durability: 'relaxed' })
  for (const step of [() => prepare(db, 'U', { A: 1 }), () => db.commitPrepared('U')]) {
    const sync = disk.hold('sync')
    const done = step()
    t.ok(await isPending(done))
    sync.release()
    await done
  }
})

t.test('a full disk turns a vote into No, and leaves a decision to be repeated', async (t) => {
  const { db, disk } = await faultyStore(t)
  disk.fail('write', 'ENOSPC')
  t.equal(await outcome(prepare(db, 'U', { A: 1 })), 'PACT_IO')
  t.equal(await prepare(db, 'U', { A: 2 }), 'yes')
  disk.fail('write', 'ENOSPC')
  t.equal(await outcome(db.commitPrepared('U')), 'PACT_IO')
  const read = db.transaction((tx) => tx.get('A'))
  t.ok(await isPending(read), 'it still has its locks')
  t.equal(await db.commitPrepared('U'), true)
  t.equal(await read, 2)
})

t.test('an abort does not claim to have ended a prepare whose outcome is unknown', async (t) => {
  const { db, disk, directory } = await faultyStore(t)
  disk.fail('sync', 'EIO')
  t.equal(await outcome(prepare(db, 'U', { A: 1 })), 'PACT_OUTCOME_UNKNOWN')
  t.equal(await outcome(db.abortPrepared('U')), 'PACT_OUTCOME_UNKNOWN')
  t.strictSame(idsInDoubt((await afterCrash(t, directory)).db), ['U'])
})

t.test('a commit at any step of a checkpoint leaves nothing in doubt', async (t) => {
  let step = 0
  for (let hasFired = true; hasFired; step++) {
    const { db, disk, directory } = await faultyStore(t)
    await db.put('B', 2)
    await prepare(db, 'U', { A: 1 })
    let calls = 0
    let decision
    disk.intercept = async (_, proceed) => {
      // During the switch itself, the decision has to wait for the checkpoint.
      if (calls++ === step) await isPending((decision = db.commitPrepared('U')))
      return proceed()
    }
    await db.checkpoint()
    hasFired = decision !== undefined
    await (decision ?? db.commitPrepared('U'))
    const again = (await afterCrash(t, directory)).db
    t.strictSame([contents(again), again.inDoubt()], [{ A: 1, B: 2 }, []])
  }
  t.ok(step > 8)
})

t.test('an abort that overtakes a prepare which waits for a lock is not lost', async (t) => {
  const { db } = await withAccounts(t)
  for (const abort of [(tx) => tx.abort(), () => db.abortPrepared('U')]) {
    const [holder, tx] = [db.begin(), db.begin()]
    await holder.put('A', 0)
    void tx.put('A', 1)
    const vote = outcome(tx.prepare('U'))
    await Promise.all([abort(tx), holder.abort(), vote])
    t.strictSame([db.inDoubt(), await db.transaction((other) => other.get('A'))], [[], 100])
  }
})

t.test('a repeated prepare does not hold up the decision that it would wait for', async (t) => {
  const { db } = await withAccounts(t)
  await prepare(db, 'U', { A: 1 })
  const again = db.begin()
  void again.put('A', 2)
  t.strictSame(await Promise.all([outcome(again.prepare('U')), db.commitPrepared('U')]), [
    'PACT_CONFLICT',
    true,
  ])
})
