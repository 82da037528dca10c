// What the tests of builds, drops, migrations and sweeps share.
import { collection } from 'pactdb/collections'
import { systemClock } from '../../../dist/base/clock.js'
import { nodeDisk } from '../../../dist/disk/node-disk.js'
import { rangeOf } from '../../../dist/indexing/keys.js'
import { accessOf } from '../../../dist/store/access.js'
import { openStore } from '../../../dist/store/open-store.js'
import { latch, times, until } from '../../support/async.js'
import { FaultyDisk } from '../../support/faulty-disk.js'
import { crashImage, newDirectory, openIn } from '../../support/stores.js'

export const PLAIN = { key: 'id' }
export const BY_CODE = { key: 'id', indexes: { code: { on: 'code', unique: true } } }
export const START = 1_800_000_000_000

export const item = (id) => ({ id, code: `c${id}`, group: id % 3 })

/**
 * Each look at this clock takes a millisecond, so a batch holds at most ten records. Its timers are
 * slow, so that a busy machine passes no timeout. The test sets its `time`, and the sweeper comes
 * only as a collection is opened, and when the test calls `sweep`.
 */
function steeredClock() {
  let looks = 0
  let sleeper
  let hasSlept = latch()
  const clock = {
    ...systemClock,
    time: START,
    date: () => clock.time,
    now: () => looks++,
    after: (delay, callback) => systemClock.after(20 * delay, callback),
    every(interval, callback) {
      if (interval < 1000) return systemClock.after(interval, callback)
      sleeper = callback
      hasSlept.open()
      return () => (sleeper = undefined)
    },
    hasSweeper: () => sleeper !== undefined,
    /** Resolves once the sweep is over. */
    async sweep() {
      if (sleeper === undefined) await until(clock.hasSweeper)
      hasSlept = latch()
      sleeper()
      return hasSlept
    },
  }
  return clock
}

/** Opens a store on a steered clock and a disk that takes faults. */
export async function steeredStore(t, options, directory = newDirectory()) {
  const [clock, disk] = [steeredClock(), new FaultyDisk()]
  const opener = (path, all) => openStore({ clock, disk: disk.wrap(nodeDisk) }, path, all)
  return { clock, disk, ...(await openIn(t, directory, options, opener)) }
}

/** Opens the collection `items`, and inserts `records`, or that many of `item`. */
export async function fill(db, records, options = PLAIN) {
  const items = await collection(db, 'items', options)
  const all = Array.isArray(records) ? records : times(records, item)
  await db.transaction((tx) => Promise.all(all.map((record) => items.in(tx).insert(record))))
  return items
}

/** How many keys of each kind the store has for `items`. */
export function stored(db) {
  const kinds = ['definition', 'record', 'entry', 'progress']
  const count = (kind) => accessOf(db).objects().count(rangeOf(kind, 'items'))
  return Object.fromEntries(kinds.map((kind) => [kind, count(kind)]))
}

/** Resolves with the files as a crash would have left them after each commit of `work`. */
export async function crashesDuring({ disk, directory }, work) {
  const images = []
  disk.intercept = ({ method }, proceed) => {
    if (method === 'sync') images.push(crashImage(directory))
    return proceed()
  }
  await work()
  disk.intercept = (_, proceed) => proceed()
  return images
}

/** Calls `act` once, when the store is about to sync and `condition` holds. The sync goes on. */
export function atCommit({ disk }, condition, act) {
  return new Promise((resolve) => {
    disk.intercept = ({ method }, proceed) => {
      if (method === 'sync' && condition()) {
        disk.intercept = (_, next) => next()
        resolve(act())
      }
      return proceed()
    }
  })
}
