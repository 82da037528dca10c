// A store, its snapshots and its watchers outlive every change of role.
import { randomBytes } from 'node:crypto'
import { closeSync, openSync, readdirSync, readFileSync, writeFileSync, writeSync } from 'node:fs'
import { basename, join } from 'node:path'
import { open, PactError } from 'pactdb'
import t from 'tap'
import { makeDeletion } from '../../dist/codec/version.js'
import { IntentionsList } from '../../dist/recovery/intentions-list.js'
import { accessOf } from '../../dist/store/access.js'
import { collect, isPending, latch, outcome, times, turn, until } from '../support/async.js'
import { systemError } from '../support/faulty-disk.js'
import { memberFiles, openMember } from '../support/members.js'
import { contents, newDirectory, openIn } from '../support/stores.js'

const GUEST = { asGuest: true }

async function openMembers(t, count, options) {
  const [directory, members] = [newDirectory(), []]
  while (members.length < count) members.push(await openMember(t, directory, options))
  return members
}

/** Closes the owner, and stops the heir when it has the lock and has yet to recover the store. */
async function pauseTakeover(owner, heir) {
  const held = heir.disk.hold('open', /\.owner$/)
  await owner.db.close()
  await reach(held)
  return held
}

/** An heir that only waits for the lock does not keep the process alive, so this polls. */
async function reach({ reached }) {
  let isReached = false
  void reached.then(() => (isReached = true))
  await until(() => isReached)
}

const becomesOwner = (db) => until(() => db.role === 'owner')
function failRead() {
  throw systemError('EIO')
}

const valuesOf = (commits) => commits.flat().map(({ value }) => value)

for (const recovery of ['log', 'shadow']) {
  t.test(`calls, watchers and counts go on through a takeover, on '${recovery}'`, async (t) => {
    const [owner, heir] = await openMembers(t, 2, { recovery, durability: 'relaxed' })
    const { db } = heir
    const watched = collect(db.watch())
    await db.put('a', { n: 0 })
    await owner.db.put('a', { n: 1, by: 'owner' })
    const resumed = latch()
    const running = db.transaction(async (tx) => {
      const { n } = await tx.get('a')
      await resumed
      await tx.put('b', { n: n + 1 })
    })
    const held = await pauseTakeover(owner, heir)
    t.strictSame(db.get('a'), { n: 1, by: 'owner' }, 'reads need no owner')
    held.release()
    await becomesOwner(db)
    resumed.open()
    await running
    await db.transaction((tx) => tx.update('b', ({ n }) => ({ n: n + 1 })))
    t.ok(db.stats().commits >= 3)
    await db.close()
    const expected = [{ n: 0 }, { n: 1, by: 'owner' }, { n: 2 }, { n: 3 }]
    t.strictSame(valuesOf(await watched), expected)
  })

  t.test(`snapshots and ranges keep their moment, on '${recovery}'`, async (t) => {
    const [owner, { db, disk }] = await openMembers(t, 2, { recovery, durability: 'relaxed' })
    const putAll = (text) => Promise.all(times(200, (i) => db.put(`k${i}`, text.repeat(2000))))
    await putAll('a')
    const [snapshot, range, expected] = [db.snapshot(), db.range(), contents(db)]
    await owner.db.close()
    await putAll('b')
    await db.checkpoint()
    await until(() => disk.calls.includes('close pact.published'))
    t.strictSame(contents(snapshot), expected)
    t.strictSame(contents({ range: () => range }), expected)
    t.equal(db.stats().snapshots.open, 1)
    await db.close()
    t.throws(() => snapshot.get('k1'), { code: 'PACT_CLOSED' })
  })

  t.test(`a feed goes on reading history through a takeover, on '${recovery}'`, async (t) => {
    const [owner, { db }] = await openMembers(t, 2, { recovery, history: true })
    const after = db.position
    for (const value of [1, 2, 3]) await owner.db.put('a', value)
    const feed = db.changes({ after })
    const next = async () => (await feed.next()).value.changes[0].value
    t.equal(await next(), 1)
    await owner.db.close()
    await db.put('a', 4)
    await db.checkpoint()
    t.strictSame([await next(), await next(), await next()], [2, 3, 4])
  })
}

t.test(
  "the heir goes on from its follower's objects, and neither disturbs the other",
  async (t) => {
    const [owner, { db, directory }] = await openMembers(t, 2, { durability: 'relaxed' })
    const model = {}
    const churn = (store, round) =>
      store.transaction(async (tx) => {
        for (let i = 0; i < 3000; i += round) {
          if (i % 7 === round) Reflect.deleteProperty(model, `k${i}`)
          else model[`k${i}`] = { round }
          await (i % 7 === round ? tx.delete(`k${i}`) : tx.put(`k${i}`, { round }))
        }
      })
    await churn(owner.db, 3)
    await owner.db.checkpoint()
    await churn(owner.db, 2)
    const prepared = owner.db.begin()
    await prepared.put('p', 1)
    await prepared.prepare('kept')
    // This keeps the follower at work beside the new owner, and then reads it.
    const resumed = latch()
    const followed = db.transaction(async (tx) => {
      await resumed
      return Object.fromEntries(await collect(tx.range()))
    })
    await owner.db.close()
    await becomesOwner(db)
    t.ok(await db.commitPrepared('kept'))
    model.p = 1
    for (const round of [1, 5, 4]) await churn(db, round)
    resumed.open()
    t.strictSame(await followed, model)
    t.strictSame(contents(db), model)
    t.ok(times(3000, (i) => db.has(`k${i}`) === `k${i}` in model).every(Boolean))
    await db.checkpoint()
    await db.close()
    t.strictSame(contents((await openIn(t, directory)).db), model)
  },
)

t.test('nobody takes over a log that could not be loaded again', async (t) => {
  const [owner, { db, directory }] = await openMembers(t, 2)
  await db.put('a', 'in the checkpoint')
  await db.checkpoint()
  const path = join(
    directory,
    readdirSync(directory).find((name) => name.endsWith('.log')),
  )
  const file = openSync(path, 'r+')
  writeSync(file, 'IN', readFileSync(path).indexOf('in the checkpoint'))
  closeSync(file)
  await owner.db.close()
  await t.rejects(db.put('b', 1), { code: 'PACT_CORRUPT' })
})

t.test('writes that are not awaited keep their order through a takeover', async (t) => {
  const [owner, { db }] = await openMembers(t, 2, { durability: 'relaxed' })
  const watched = collect(db.watch())
  const writes = []
  const closed = owner.db.close()
  for (let left = 20; left > 0; left -= Number(db.role === 'owner')) {
    writes.push(db.put('a', writes.length))
    await new Promise(setImmediate)
  }
  await Promise.all([closed, ...writes])
  await db.close()
  t.strictSame(
    valuesOf(await watched),
    times(writes.length, (i) => i),
  )
})

t.test('writes of many keys keep their order, and count once, through a takeover', async (t) => {
  const [owner, heir] = await openMembers(t, 2, { durability: 'relaxed', lockTimeout: 60_000 })
  const { db } = heir
  const prepared = owner.db.begin()
  await prepared.put('k599', 'prepared')
  await prepared.prepare('in the way')
  const putMany = (value) => db.putMany(times(600, (i) => [`k${i}`, { value }]))
  const writes = [putMany('first'), db.delete('k0')]
  await until(() => owner.db.transactions().some(({ waitingFor }) => waitingFor))
  const held = await pauseTakeover(owner, heir)
  writes.push(db.deleteRange({ prefix: 'k' }), putMany('second'))
  held.release()
  await becomesOwner(db)
  writes.push(db.put('k1', 'last'), db.deleteRange({ gte: 'k10' }))
  await db.commitPrepared('in the way')
  const counts = (await Promise.all(writes)).filter((result) => result !== undefined)
  t.strictSame(counts, [599, 598])
  t.strictSame(contents(db), { k0: { value: 'second' }, k1: 'last' })
})

t.test('a view that misses commits reads them from history, or says so', async (t) => {
  for (const history of [true, false]) {
    const { db, directory } = await openMember(t, newDirectory(), { history })
    const view = await openMember(t, directory, { readOnly: true })
    const watcher = view.db.watch()
    await db.put('a', 1)
    t.strictSame(valuesOf([(await watcher.next()).value]), [1])
    await db.close()
    const plain = await openIn(t, directory)
    await plain.db.put('a', 2)
    await plain.db.checkpoint()
    await plain.db.checkpoint()
    await plain.db.close()
    await (await openMember(t, directory)).db.put('a', 3)
    t.equal(view.db.get('a'), 3)
    const next = async () => (await watcher.next()).value[0].value
    if (history) t.strictSame([await next(), await next()], [2, 3])
    else t.match(await next().catch((error) => error.code), /^(2|PACT_HISTORY_GONE)$/)
  }
})

t.test('the heir keeps the options that it left out, and the key that was wiped', async (t) => {
  const [directory, mirror, key] = [newDirectory(), newDirectory(), randomBytes(32)]
  const owner = await openMember(t, directory, { mirror, history: true, encryption: { key } })
  const wiped = Buffer.from(key)
  const { db } = await openMember(t, directory, { encryption: { key: wiped } })
  wiped.fill(0)
  await owner.db.close()
  await db.put('a', 1)
  t.ok(db.stats().history)
  await db.close()
  t.equal((await openIn(t, mirror, { readOnly: true, encryption: { key } })).db.get('a'), 1)
})

t.test('no other writer slips in between two owners', async (t) => {
  const [owner, heir] = await openMembers(t, 2)
  const held = heir.disk.hold('lock')
  await owner.db.close()
  await reach(held)
  await t.rejects(open(owner.directory), { code: 'PACT_LOCKED', message: /shared: true/ })
  await t.rejects(openMember(t, owner.directory, { durability: 'relaxed' }), {
    code: 'PACT_FORMAT',
  })
  const newcomer = await openMember(t, owner.directory)
  await newcomer.db.put('a', 1)
  t.equal(newcomer.db.role, 'owner', 'a member that is slow to contend holds up nobody')
  held.release()
  await heir.db.put('b', 1)
  t.equal(heir.db.role, 'attached')
})

t.test('a store can be opened and closed in the middle of a takeover', async (t) => {
  const [owner, heir] = await openMembers(t, 2)
  const held = await pauseTakeover(owner, heir)
  const [idle, busy] = await Promise.all(times(2, () => openMember(t, owner.directory)))
  await idle.db.close()
  const writes = [busy.db.put('a', 1), heir.db.put('b', 1)]
  const closed = heir.db.close()
  t.ok(await isPending(Promise.race(writes)))
  held.release()
  await Promise.all([...writes, closed])
  await becomesOwner(busy.db)
  t.strictSame(contents(busy.db), { a: 1, b: 1 })
})

t.test('if the winner cannot open the store, another does', async (t) => {
  const [owner, broken, sound] = await openMembers(t, 3)
  const slow = sound.disk.hold('lock')
  const failing = broken.disk.hold('open', /\.(log|versions)$/)
  await owner.db.close()
  await reach(failing)
  const writes = [broken.db.put('a', 1), sound.db.put('b', 1)]
  broken.disk.intercept = ({ method }, proceed) =>
    method === 'lock' ? becomesOwner(sound.db).then(() => proceed()) : proceed()
  failing.release('EIO')
  slow.release()
  await Promise.all(writes)
  t.strictSame([broken.db.role, sound.db.role], ['attached', 'owner'])
})

t.test('if nobody can take over, calls fail with the cause', async (t) => {
  const [owner, { db, disk, directory }] = await openMembers(t, 2)
  await db.put('a', 1)
  disk.fail('open', 'ENOSPC', { name: /\.owner$/, count: Infinity })
  await owner.db.close()
  await until(() => disk.calls.some((call) => /^open .*owner$/.test(call)))
  await t.rejects(db.put('b', 1), { code: 'PACT_IO', message: /could not take over.*ENOSPC/ })
  t.equal(db.get('a'), 1)
  await until(() => memberFiles(directory).length === 0)
  await db.close()
})

t.test('an owner whose store has halted hands it on', async (t) => {
  const [owner, other] = await openMembers(t, 2)
  await owner.db.put('a', 1)
  const watcher = other.db.watch()
  const ownersWatcher = owner.db.watch()
  const slow = owner.disk.hold('sync')
  const failed = owner.db.put('b', 2)
  await slow.reached
  slow.release('EIO')
  await t.rejects(failed, { code: 'PACT_OUTCOME_UNKNOWN' })
  await t.rejects(ownersWatcher.next(), { code: 'PACT_OUTCOME_UNKNOWN' })
  await until(() => owner.disk.calls.filter((call) => /^remove .*owner$/.test(call)).length > 0)
  t.match(owner.warnings, [{ code: 'PACT_SYNC_FAILED', message: /hands the store on/ }])

  await owner.db.put('c', 3)
  const later = owner.db.watch()
  await other.db.put('d', 4)
  for (const { db } of [owner, other]) t.strictSame(contents(db), { a: 1, b: 2, c: 3, d: 4 })
  t.strictSame(valuesOf([(await later.next()).value]), [4])
  t.strictSame(valuesOf([(await watcher.next()).value]), [2])
})

t.test('an owner that hands its store on waits for none of its transactions', async (t) => {
  const [{ db, disk }] = await openMembers(t, 2, { lockTimeout: Infinity })
  const [manual, prepared] = [db.begin(), db.begin()]
  await manual.put('a', 1)
  await prepared.put('held', 1)
  await prepared.prepare('in doubt')
  const waiting = Promise.all([db.put('held', 2), db.transaction(() => latch())].map(outcome))
  await turn()
  disk.fail('sync', 'EIO')
  await t.rejects(db.put('b', 1), { code: 'PACT_OUTCOME_UNKNOWN' })
  t.strictSame(await waiting, ['PACT_IO', 'PACT_IO'])
  await t.rejects(manual.commit(), { code: 'PACT_CONFLICT', message: /handed on.*Run it again/ })
  t.equal(await db.commitPrepared('in doubt'), true)
  t.strictSame([db.get('a'), db.get('held')], [undefined, 1])
})

t.test('a watcher that lags hands out no commit that a takeover has lost', async (t) => {
  const directory = newDirectory()
  const owner = await openMember(t, directory, { durability: 'relaxed' })
  const heir = await openMember(t, directory)
  const commits = heir.db.changes()
  await owner.db.put('n', 'kept')
  await owner.db.flush()
  const path = join(directory, 'pact-000001.log')
  const synced = readFileSync(path)
  const held = heir.disk.hold('open', /\.owner$/)
  owner.disk.fail('sync', 'EIO', { count: Infinity })
  await owner.db.put('n', 'lost')
  t.equal(heir.db.get('n'), 'lost')
  await owner.db.close().catch(() => undefined)
  await reach(held)
  writeFileSync(path, synced)
  held.release()
  // This commit gets the number of the one that was lost.
  await heir.db.put('n', 'later')
  t.strictSame((await commits.next()).value.changes, [{ key: 'n', value: 'kept' }])
  await t.rejects(commits.next(), { code: 'PACT_HISTORY_GONE', message: /was lost/ })
})

t.test('an owner that has stepped down does not take its failed sync for a good one', async (t) => {
  const { db, disk } = await openMember(t, newDirectory(), { durability: 'relaxed' })
  const commits = db.changes()
  const held = disk.hold('open', /\.owner$/)
  const holdOpen = disk.intercept
  let syncs = 0
  disk.intercept = (call, proceed) =>
    call.method === 'sync' && syncs++ === 0 ? failRead() : holdOpen(call, proceed)
  await db.put('a', 1)
  await t.rejects(db.flush())
  await t.rejects(db.put('b', 1))
  await reach(held)
  await t.rejects(commits.next(), { code: 'PACT_OUTCOME_UNKNOWN' })
  held.release()
  await db.put('b', 1)
})

t.test('an owner hands its store on if the files show more than it does', async (t) => {
  const [{ db, disk, warnings }, other] = await openMembers(t, 2)
  let failures = 0
  disk.intercept = async ({ method, name }, proceed) => {
    const result = await proceed()
    const isPublishing = method === 'write' && name === 'pact.published'
    return isPublishing && failures++ === 0 ? failRead() : result
  }
  await t.rejects(db.put('a', 1), { code: 'PACT_OUTCOME_UNKNOWN' })
  await until(() => warnings.length > 0)
  t.match(warnings, [{ message: /hands the store on/ }])
  // The halted owner refuses the others until it has gone, which its own next write waits for.
  await db.put('c', 3)
  await other.db.put('b', 2)
  t.strictSame([db.get('a'), db.get('b')], [1, 2])
})

t.test(
  'an owner that has halted and stays lets nobody wait for a prepared transaction',
  async (t) => {
    const directory = newDirectory()
    const owner = await openMember(t, directory, { lockTimeout: Infinity })
    const other = await openMember(t, directory)
    const prepared = owner.db.begin()
    await prepared.put('held', 1)
    await prepared.prepare('in doubt')
    const wait = () => Promise.all([owner, other].map(({ db }) => outcome(db.put('held', 2))))
    const early = wait()
    owner.disk.interceptOpen = () => {
      throw new PactError('PACT_CORRUPT', 'The files cannot be followed.')
    }
    owner.disk.fail('sync', 'EIO')
    await t.rejects(owner.db.put('a', 1), { code: 'PACT_OUTCOME_UNKNOWN' })
    t.strictSame(await early, ['PACT_IO', 'PACT_IO'])
    t.strictSame(await wait(), ['PACT_IO', 'PACT_IO'])
    t.match(owner.warnings, [{ message: /until the store is closed/ }])
  },
)

t.test('an owner that hands its store on waits for none of its batches', async (t) => {
  const [{ db, disk }] = await openMembers(t, 2, { lockTimeout: Infinity })
  const writer = accessOf(db).engine.openBatchWriter()
  const remove = (key) => {
    const batch = new IntentionsList()
    batch.write(key, makeDeletion(key))
    return writer.write(batch, false)
  }
  await db.put('free', 1)
  const prepared = db.begin()
  await prepared.put('held', 1)
  await prepared.prepare('in doubt')
  const waiting = Promise.all(['held', 'free', 'held'].map(remove).map(outcome))
  disk.fail('sync', 'EIO')
  await t.rejects(db.put('b', 1), { code: 'PACT_OUTCOME_UNKNOWN' })
  t.strictSame(await waiting, ['PACT_IO', 'PACT_IO', 'PACT_IO'])
  t.equal(await db.commitPrepared('in doubt'), true)
  t.strictSame([db.get('free'), db.get('held')], [1, 1])
})

t.test('an owner that has halted hands its store on after a failed read too', async (t) => {
  const [{ db, disk, warnings }, other] = await openMembers(t, 2)
  let failures = 0
  disk.interceptOpen = (proceed, name) =>
    name === 'pact.published' && failures++ === 0 ? failRead() : proceed()
  disk.fail('sync', 'EIO')
  await t.rejects(db.put('a', 1), { code: 'PACT_OUTCOME_UNKNOWN' })
  await until(() => warnings.length > 0)
  t.match(warnings, [{ message: /hands the store on/ }])
  t.ok(failures > 1)
  await db.put('b', 1)
  t.equal(other.db.get('b'), 1)
})

t.test('a transaction from before a takeover ends when the heir halts', async (t) => {
  const [owner, { db, disk, warnings }] = await openMembers(t, 2)
  const resumed = latch()
  const running = db.transaction(async (tx) => {
    await resumed
    await tx.put('a', 1)
  })
  await owner.db.close()
  await db.put('b', 1)
  disk.calls = []
  disk.fail('sync', 'EIO')
  await t.rejects(db.put('c', 1), { code: 'PACT_OUTCOME_UNKNOWN' })
  await until(() => disk.calls.includes(`lock ${basename(owner.directory)}`))
  t.match(warnings, [{ code: 'PACT_SYNC_FAILED' }])
  resumed.open()
  await t.rejects(running, { code: 'PACT_IO', message: /did not take effect/ })
  await db.put('d', 1)
  t.equal(db.get('a'), undefined)
})

t.test('a guest is a plain writer if nobody shares the store', async (t) => {
  const { db, directory } = await openMember(t, newDirectory(), { shared: undefined }, GUEST)
  t.strictSame([db.role, memberFiles(directory)], ['owner', []])
  await t.rejects(openMember(t, directory), { code: 'PACT_LOCKED' })
})

t.test('a guest attaches, and takes over only when it is the last', async (t) => {
  const [owner, heir] = await openMembers(t, 2)
  const guest = await openMember(t, owner.directory, { shared: undefined }, GUEST)
  await guest.db.put('a', 1)
  const held = heir.disk.hold('lock')
  await owner.db.close()
  const written = guest.db.put('b', 1)
  t.ok(await isPending(written))
  held.release()
  await written
  t.strictSame([heir.db.role, guest.db.role], ['owner', 'attached'])
  await heir.db.close()
  await guest.db.put('c', 1)
  const impatient = openMember(t, owner.directory, { wait: 1 })
  await t.rejects(impatient, { code: 'PACT_LOCKED', message: /command has it/ }, 'it serves nobody')
  const newcomer = openMember(t, owner.directory)
  t.equal(guest.db.size, 3)
  await guest.db.close()
  t.equal((await newcomer).db.size, 3, 'a newcomer waits until it has gone')
})

t.test("a view's transaction reads one state, wherever a catch-up fails", async (t) => {
  const owner = await openMember(t, newDirectory(), { recovery: 'shadow' })
  const { db, disk } = await openMember(t, owner.directory, { recovery: 'shadow', readOnly: true })
  for (let reads = 0; reads < 8; reads++) {
    await owner.db.putMany(Object.entries({ a: 'old', b: 'old' }))
    await turn()
    const tx = db.begin()
    await tx.get('a')
    const interceptRead = disk.interceptRead
    disk.interceptRead = failRead
    await owner.db.putMany(Object.entries({ a: 'new', b: 'new' }))
    await turn()
    let left = reads
    disk.interceptRead = (proceed) => (left-- > 0 ? proceed() : failRead())
    await outcome(Promise.resolve().then(() => db.get('a')))
    disk.interceptRead = interceptRead
    t.equal(await tx.get('b'), 'old')
    await tx.abort()
  }
})
