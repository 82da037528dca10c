// Sends the largest transactions from an attached process to its owner. It needs many
// gigabytes of memory, so it runs on demand: `npm run test:large`.
import t from 'tap'
import { startMember } from '../support/members.js'
import { newDirectory } from '../support/stores.js'

const GiB = 2 ** 30

async function ownerAndAttached(t, recovery) {
  const directory = newDirectory()
  const owner = startMember(t, directory, { recovery })
  await owner.opened
  const attached = startMember(t, directory, { recovery })
  t.equal(await attached.opened, 'attached')
  await attached.run(defineWrites)
  return { owner, attached }
}

/** Gives a process `writeGiB`, whose four versions take exactly 1 GiB. */
async function defineWrites(db) {
  const probe = 2 ** 20
  await db.put('k0', Buffer.alloc(probe))
  const overhead = db.stats().liveBytes - probe
  await db.delete('k0')
  const value = Buffer.alloc(2 ** 28 - overhead, 'value')
  globalThis.writeGiB = async (tx) => {
    for (let i = 0; i < 4; i++) await tx.put(`k${i}`, value)
  }
}

function summary(db) {
  const value = db.get('k3')
  return [db.size, db.stats().liveBytes, value.equals(Buffer.alloc(value.length, 'value'))]
}

for (const recovery of ['log', 'shadow']) {
  t.test(`${recovery}: a transaction of 1 GiB commits once, and outlives its owner`, async (t) => {
    const { owner, attached } = await ownerAndAttached(t, recovery)
    await attached.run((db) => db.transaction(globalThis.writeGiB))
    t.equal(await attached.run((db) => db.stats().retries), 0)
    for (const { run } of [attached, owner]) t.strictSame(await run(summary), [4, GiB, true])
    await owner.kill()
    await attached.run((db) => db.delete('none'))
    t.strictSame(await attached.run(summary), [4, GiB, true])
  })
}

t.test('a transaction past the limit is refused without a word from the owner', async (t) => {
  const { owner, attached } = await ownerAndAttached(t, 'log')
  owner.signal('SIGSTOP')
  const oneMore = (db) =>
    db.transaction((tx) => globalThis.writeGiB(tx).then(() => tx.put('one more', 1)))
  await t.rejects(attached.run(oneMore), { code: 'PACT_LIMIT', message: /limit of 1 GiB/ })
  owner.signal('SIGCONT')
  await attached.run((db) => db.put('small', 1))
  t.equal(await owner.run((db) => db.size), 1)
})

t.test('reads and writes that do not fit in one request are sent apart', async (t) => {
  const { owner, attached } = await ownerAndAttached(t, 'log')
  const tries = await attached.run(async (db) => {
    let tries = 0
    await db.transaction(async (tx) => {
      tries++
      for (let i = 0; i < 17_000; i++) await tx.has(String(i).padEnd(16_000))
      await globalThis.writeGiB(tx)
    })
    return tries
  })
  t.strictSame([tries, await owner.run(summary)], [2, [4, GiB, true]])
})
