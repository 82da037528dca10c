import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { relative } from 'node:path'
import { open } from 'pactdb'
import t from 'tap'
import { newDirectory, openIn, putAll } from '../support/stores.js'

function record(t) {
  const events = []
  const onEvent = (event) => events.push(event)
  subscribe('pactdb:recovery', onEvent)
  t.teardown(() => unsubscribe('pactdb:recovery', onEvent))
  return events
}

for (const recovery of ['log', 'shadow']) {
  t.test(`each open of a ${recovery} store that succeeds is published once`, async (t) => {
    const [store, mirror] = [newDirectory(), newDirectory()]
    const events = record(t)
    const { db } = await openIn(t, relative('.', store), { recovery, mirror })
    await putAll(db, { a: 1, b: 2 })
    await t.rejects(open(store), { code: 'PACT_LOCKED' })
    await openIn(t, store, { recovery, mirror, readOnly: true })
    await db.put('c', 3)
    await db.close()
    await openIn(t, store, { recovery, mirror })

    t.strictSame(
      events.map((event) => ({ ...event, durationMs: event.durationMs > 0 })),
      [0, 2, 3].map((objects) => ({ store, durationMs: true, recovery, objects })),
    )
  })
}
