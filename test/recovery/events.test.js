import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import t from 'tap'
import { faultyStore } from '../support/faulty-disk.js'

function listen(t, name) {
  const events = []
  const onEvent = (event) => events.push(event)
  subscribe(name, onEvent)
  t.teardown(() => unsubscribe(name, onEvent))
  return events
}

/** The events without their durations, which must be sensible. */
function outline(t, events) {
  return events.map(({ durationMs, ...rest }) => {
    t.ok(durationMs >= 0 && durationMs < 600_000)
    return rest
  })
}

for (const recovery of ['log', 'shadow']) {
  t.test(`${recovery}: each sync is published, with whether it succeeded`, async (t) => {
    const { db, disk, directory: store } = await faultyStore(t, { recovery })
    const events = listen(t, 'pactdb:sync')
    await db.put('a', 1)
    disk.fail('sync', 'EIO')
    await t.rejects(db.put('a', 2))
    t.strictSame(outline(t, events), [
      { store, ok: true },
      { store, ok: false },
    ])
  })

  t.test(`${recovery}: relaxed commits publish the one sync that they share`, async (t) => {
    const { db } = await faultyStore(t, { recovery, durability: 'relaxed' })
    const events = listen(t, 'pactdb:sync')
    for (let i = 0; i < 5; i++) await db.put('a', i)
    await db.flush()
    t.ok(events.length > 0)
    t.equal(events.length, db.stats().syncs)
  })

  t.test(`${recovery}: each checkpoint is published, with whether it succeeded`, async (t) => {
    const { db, disk, directory: store } = await faultyStore(t, { recovery })
    const events = listen(t, 'pactdb:checkpoint')
    await db.put('a', 1)
    await db.checkpoint()
    disk.fail('open', 'ENOSPC')
    await t.rejects(db.checkpoint())
    t.strictSame(outline(t, events), [
      { store, ok: true },
      { store, ok: false },
    ])
  })
}
