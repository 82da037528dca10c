import assert from 'node:assert/strict'
import { join } from 'node:path'
import { federate, inProcess } from 'pactdb/federation'
import t from 'tap'
import { isPending } from '../support/async.js'
import { afterCrash } from '../support/stores.js'
import { everyKindOfValue } from '../support/values.js'

for (const recovery of ['log', 'shadow'])
  t.test(`a ${recovery} store of format 1 opens whole`, async (t) => {
    const fixture = join(import.meta.dirname, `../../fixtures/${recovery}-v1`)
    const { db, warnings } = await afterCrash(t, fixture, { recovery })
    const values = Object.entries(everyKindOfValue())
    for (const [name, value] of values) {
      assert.deepEqual([db.get(`checkpoint:${name}`), db.get(`log:${name}`)], [value, value])
    }
    const others = ['deleted', 'overwritten', Buffer.of(255), 'committed', 'aborted', 'in doubt']
    t.strictSame(
      others.map((key) => db.get(key)),
      [undefined, 2, 'binary', 'prepared', undefined, undefined],
    )
    t.strictSame([db.size, warnings], [2 * values.length + 3, []])

    const blocked = [db.put('read by in doubt', 1), db.put('scanned by in doubt!', 1)]
    t.ok(await isPending(Promise.race(blocked)))
    t.equal(await db.commitPrepared('in doubt'), true)
    await Promise.all(blocked)
    t.equal(db.get('in doubt'), 'prepared')
  })

t.test('nodes of format 1 finish their commits', async (t) => {
  const [names, transport, stores] = [['log', 'shadow'], inProcess(), []]
  for (const name of names) {
    const fixture = join(import.meta.dirname, '../../fixtures/federation-v1', name)
    const { db } = await afterCrash(t, fixture, { recovery: name })
    await t.rejects(federate(db, { name: 'other' }), { code: 'PACT_FORMAT' })
    t.match(db.inDoubt(), [{ coordinator: names.find((other) => other !== name) }])
    stores.push(db)
  }
  await Promise.all(names.map((name, i) => federate(stores[i], { name, transport })))
  for (const db of stores) {
    const read = (tx) => Promise.all(names.map((name) => tx.get(`by ${name}`)))
    t.strictSame(await db.transaction(read), [true, true])
  }
})
