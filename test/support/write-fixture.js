// `node test/support/write-fixture.js fixtures` writes the fixtures of the current format: a plain
// and an encrypted store of each method, and the positions that their commits had. Those of a
// released format are never written again.
import { cpSync, writeFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { system } from '../../dist/disk/system.js'
import { openStore } from '../../dist/store/open-store.js'
import { collect } from './async.js'
import { FIXTURES } from './fixtures.js'
import { newDirectory } from './stores.js'
import { everyKindOfValue } from './values.js'

/** History records the real path of its store, which must not be one of the machine that writes this. */
const disk = { ...system.disk, realPath: async (path) => `/fixtures/${basename(path)}` }
const open = (directory, options) => openStore({ ...system, disk }, directory, options)

const values = Object.entries(everyKindOfValue())

async function prepare(db, id) {
  const tx = db.begin()
  await tx.has(`read by ${id}`)
  await collect(tx.range({ prefix: `scanned by ${id}` }))
  await tx.put(id, 'prepared')
  await tx.prepare(id)
}

/** Each step opens the store anew, and so is an epoch. */
const STEPS = [
  async (db) => {
    await Promise.all([
      db.put('deleted', 1),
      db.put('overwritten', 1),
      db.put(Buffer.of(255), 'binary'),
    ])
  },
  async (db) => {
    for (const [name, value] of values) await db.put(`checkpoint:${name}`, value)
    await prepare(db, 'in doubt')
    await db.checkpoint()
  },
  async (db) => {
    for (const [name, value] of values) await db.put(`log:${name}`, value)
    await Promise.all([db.delete('deleted'), db.put('overwritten', 2)])
    await prepare(db, 'committed').then(() => db.commitPrepared('committed'))
    await prepare(db, 'aborted').then(() => db.abortPrepared('aborted'))
  },
]

const positions = {}
for (const [name, options] of Object.entries(FIXTURES)) {
  const directory = newDirectory()
  // The history must outlast any date on which the tests are run.
  const created = await open(directory, { ...options, history: { maxAge: Infinity } })
  positions[name] = [created.position]
  await created.close()
  for (const step of STEPS) {
    const db = await open(directory, options)
    await step(db)
    positions[name].push(db.position)
    await db.close()
  }
  cpSync(directory, join(process.argv[2], name), {
    recursive: true,
    force: false,
    errorOnExist: true,
  })
}
writeFileSync(join(process.argv[2], 'positions-v2.json'), `${JSON.stringify(positions, null, 2)}\n`)
