import { cpSync, lstatSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { open, restore } from 'pactdb'
import { systemClock } from '../../dist/base/clock.js'
import { nodeDisk } from '../../dist/disk/node-disk.js'
import { openStore } from '../../dist/store/open-store.js'
import { FaultyDisk } from '../support/faulty-disk.js'
import { contents, newDirectory, openIn } from '../support/stores.js'

export const METHODS = ['log', 'shadow']
export const GONE = { code: 'PACT_HISTORY_GONE' }
export const HOUR = 3_600_000

/** A clock whose date and background timers move only when a test says so. */
export class ManualClock {
  #date = 1_800_000_000_000
  #timers = new Set()

  constructor() {
    const every = (interval, callback) => {
      const timer = { at: this.#date + interval, callback }
      this.#timers.add(timer)
      return () => this.#timers.delete(timer)
    }
    this.clock = { ...systemClock, date: () => this.#date, every }
  }

  /** How long it is until each timer fires. */
  get delays() {
    return [...this.#timers].map(({ at }) => at - this.#date)
  }

  /** Moves the date, and fires no timer. */
  skip(ms) {
    this.#date += ms
  }

  advance(ms) {
    this.skip(ms)
    for (const { at, callback } of [...this.#timers]) if (at <= this.#date) callback()
  }
}

/** Opens a store with history, whose archiver runs only when it is asked to or `time` advances. */
export async function historyStore(
  t,
  options,
  { directory = newDirectory(), time = new ManualClock(), disk = new FaultyDisk() } = {},
) {
  const opener = (path, all) =>
    openStore({ disk: disk.wrap(nodeDisk), clock: time.clock, sizes: disk.sizes }, path, all)
  const store = await openIn(
    t,
    directory,
    { history: true, recovery: undefined, ...options },
    opener,
  )
  return { ...store, time, disk }
}

/** Makes commits that write, overwrite and delete, and resolves with the state after each. */
export async function write(db, count, padding = 0) {
  const states = []
  for (let i = 0; i < count; i++) {
    const n = parseInt(db.position.split('-')[1], 16)
    await db.transaction(async (tx) => {
      await tx.put(`key${n % 7}`, { n, [`field${n >> 3}`]: 'x'.repeat(padding) })
      if (n % 3 === 2) await tx.delete(`key${(n + 4) % 7}`)
    })
    states.push(stateOf(db))
  }
  return states
}

export function stateOf(db) {
  return { position: db.position, objects: contents(db) }
}

export async function restored(from, to, encryption) {
  const into = newDirectory()
  const { position } = await restore(from, into, { to, encryption })
  const db = await open(into, { readOnly: true, encryption })
  const state = stateOf(db)
  await db.close()
  if (position !== state.position) throw new Error('restore() misreported its position')
  return state
}

export async function checkRestores(t, from, states, encryption) {
  const found = []
  for (const { position } of states) found.push(await restored(from, position, encryption))
  t.strictSame(found, states)
}

/** The positions that a feed gives from `after` up to the store's. */
export async function positionsAfter(db, after) {
  const positions = []
  if (after === db.position) return positions
  for await (const { position } of db.changes({ after })) {
    positions.push(position)
    if (position === db.position) break
  }
  return positions
}

/** A copy of a directory with all below it, as a kill at this moment would leave it. */
export function imageOf(directory) {
  const image = newDirectory()
  const filter = (path) => !/\.(sock|lease|bind)$/.test(path)
  cpSync(directory, image, { recursive: true, filter })
  return image
}

export function ownHistory(directory) {
  return join(directory, 'pact.history')
}

/** The paths of a history's files with this ending, oldest first. */
export function filesIn(directory, ending = '') {
  const names = readdirSync(directory).filter((name) => name.endsWith(ending))
  const paths = names.sort().map((name) => join(directory, name))
  return paths.filter((path) => lstatSync(path).isFile())
}

export function bytesIn(directory) {
  return filesIn(directory).map((path) => [path, readFileSync(path)])
}

export function flipByte(path, offset) {
  const bytes = readFileSync(path)
  bytes[(offset + bytes.length) % bytes.length] ^= 0xff
  writeFileSync(path, bytes)
}

export function codesOf(warnings) {
  return warnings.map(({ code }) => code)
}

/** Makes every call on a history's files fail, until the returned function is called. */
export function breakHistory(disk, error) {
  disk.intercept = (call, proceed) =>
    /history/.test(call.name) ? Promise.reject(error) : proceed()
  return () => void (disk.intercept = (_, proceed) => proceed())
}
