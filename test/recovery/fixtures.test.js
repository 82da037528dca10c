import assert from 'node:assert/strict'
import { join } from 'node:path'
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
