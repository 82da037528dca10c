// `node test/support/write-fixture.js DIRECTORY METHOD` writes the fixture of a new format version.
// Those of released versions are never written again.
import { open } from 'pactdb'
import { collect } from './async.js'
import { everyKindOfValue } from './values.js'

const db = await open(process.argv[2], { recovery: process.argv[3] })
const values = Object.entries(everyKindOfValue())

async function prepare(id) {
  const tx = db.begin()
  await tx.has(`read by ${id}`)
  await collect(tx.range({ prefix: `scanned by ${id}` }))
  await tx.put(id, 'prepared')
  await tx.prepare(id)
}

await Promise.all([
  db.put('deleted', 1),
  db.put('overwritten', 1),
  db.put(Buffer.of(255), 'binary'),
])
for (const [name, value] of values) await db.put(`checkpoint:${name}`, value)
await prepare('in doubt')
await db.checkpoint()

for (const [name, value] of values) await db.put(`log:${name}`, value)
await Promise.all([db.delete('deleted'), db.put('overwritten', 2)])
await prepare('committed').then(() => db.commitPrepared('committed'))
await prepare('aborted').then(() => db.abortPrepared('aborted'))
await db.close()
