// A node built from the released commit and a node of today commit together, over TCP.
import { join } from 'node:path'
import * as today from 'pactdb'
import * as todaysFederation from 'pactdb/federation'
import t from 'tap'
import { freeAddress } from '../support/addresses.js'
import { collect } from '../support/async.js'
import { releasedUrl } from '../support/released.js'
import { crashImage, newDirectory } from '../support/stores.js'
import { add, atRest } from './support/nodes.js'

const BUILDS = {
  today: { ...today, ...todaysFederation },
  released: {
    ...(await import(releasedUrl('index.js'))),
    ...(await import(releasedUrl('federation/index.js'))),
  },
}

const procedures = {
  async withdraw(tx, amount) {
    await add(tx, 'balance', -amount)
    const balance = await tx.get('balance')
    if (balance < 0) throw Object.assign(new Error('Overdrawn'), { code: 'E_POOR' })
    return balance
  },
}

/** A participant that cannot prepare, so that its node votes No. */
const broken = {
  begin: async () => ({
    prepare: () => Promise.reject(new Error('The disk is full')),
    abort: async () => undefined,
  }),
  inDoubt: async () => [],
  commitPrepared: async () => undefined,
  abortPrepared: async () => undefined,
}

/** Starts the node of one build, named after it, with a balance of 100. */
async function start(t, name, peers, commit) {
  const { open, federate, tcp } = BUILDS[name]
  const warnings = []
  const db = await open(newDirectory(), { onWarning: (warning) => warnings.push(warning) })
  t.teardown(() => db.close())
  await db.put('balance', 100)
  const node = await federate(db, {
    name,
    commit,
    transport: tcp({ listen: peers[name], peers, secret: 'correct horse battery staple' }),
    procedures: { ...procedures, useBroken: async (tx) => void (await tx.use('broken')) },
    participants: { broken },
  })
  return { db, node, warnings }
}

for (const builds of [
  { log: 'today', shadow: 'released' },
  { log: 'released', shadow: 'today' },
]) {
  t.test(`a ${builds.log} log node and a ${builds.shadow} one finish old commits`, async (t) => {
    const peers = { log: await freeAddress(), shadow: await freeAddress() }
    const stores = []
    for (const [name, build] of Object.entries(builds)) {
      const { open, federate, tcp } = BUILDS[build]
      const db = await open(
        crashImage(join(import.meta.dirname, '../../fixtures/federation-v1', name)),
      )
      t.teardown(() => db.close())
      t.equal(db.inDoubt().length, 1)
      const transport = tcp({ listen: peers[name], peers, secret: 'correct horse battery staple' })
      await federate(db, { name, transport })
      stores.push(db)
    }
    for (const db of stores) {
      const read = (tx) => Promise.all([tx.get('by log'), tx.get('by shadow')])
      t.strictSame(await db.transaction(read, { timeout: 60_000 }), [true, true])
    }
  })
}

for (const commit of ['2pc', '3pc']) {
  for (const [coordinator, voter] of [
    ['released', 'today'],
    ['today', 'released'],
  ]) {
    t.test(`${commit}: ${coordinator} coordinates, and ${voter} votes`, async (t) => {
      const peers = { today: await freeAddress(), released: await freeAddress() }
      const x = await start(t, coordinator, peers, commit)
      const y = await start(t, voter, peers, commit)
      const balances = async () => {
        await atRest(x, y)
        return [x.db.get('balance'), y.db.get('balance')]
      }
      const transfer = async (tx, amount) => {
        await add(tx, 'balance', -amount)
        await add(tx.at(voter), 'balance', amount)
      }

      await x.node.transaction((tx) => transfer(tx, 10))
      t.strictSame(await balances(), [90, 110], 'a transfer commits at both')

      const left = await x.node.transaction(async (tx) => {
        await add(tx, 'balance', 30)
        return tx.call(voter, 'withdraw', 30)
      })
      t.strictSame([left, await balances()], [80, [120, 80]], 'so does a procedure')

      await x.node.transaction(async (tx) => {
        await t.rejects(tx.call(voter, 'withdraw', 500), { code: 'E_POOR' })
        await transfer(tx, 1)
      })
      t.strictSame(await balances(), [119, 81], 'a procedure that throws is undone alone')

      const thrown = x.node.transaction(async (tx) => {
        await transfer(tx, 5)
        throw new Error('Changed my mind')
      })
      await t.rejects(thrown, { message: 'Changed my mind' })
      t.strictSame(await balances(), [119, 81], 'work that throws is undone at both')

      // In the second case the voter has prepared, and must be told to abort.
      for (const [who, useBroken] of [
        ['voter', (tx) => tx.call(voter, 'useBroken')],
        ['coordinator', (tx) => tx.use('broken')],
      ]) {
        const refused = x.node.transaction(async (tx) => {
          await transfer(tx, 5)
          await useBroken(tx)
        })
        await t.rejects(refused, { code: 'PACT_ABORTED', message: /The disk is full/ })
        t.strictSame(await balances(), [119, 81], `a No at the ${who} aborts at both`)
      }

      await x.node.transaction((tx) => transfer(tx, 19))
      t.strictSame(await balances(), [100, 100], 'the aborts have left no locks')

      if (coordinator !== 'today') return
      const results = await x.node.transaction((tx) => {
        const old = tx.at(voter)
        return Promise.all([
          old.putMany(Object.entries({ k1: 1, k2: 2, k3: 3 })),
          old.deleteRange({ gte: 'k2' }),
          old.getMany(['k1', 'k2']),
          old.count(),
          collect(old.keys()),
        ])
      })
      t.strictSame(
        results.slice(1),
        [2, [1, undefined], 2, ['balance', 'k1']],
        'calls on many keys',
      )
      const { canCommit, doCommit, preCommit } = x.node.stats().messages
      t.strictSame([canCommit > 0, doCommit > 0, preCommit > 0], [true, true, commit === '3pc'])
      t.strictSame([x.warnings, y.warnings], [[], []])
    })
  }
}
