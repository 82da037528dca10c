// The process that is killed. It opens a store, reads all of it, and commits until it dies.
import { writeSync } from 'node:fs'
import { batches } from '../accounts.js'
import { entriesOf, readLedger } from './ledger.js'

const JOURNAL = 3
const { adapter, directory, objects, isNew, clients, checkpointAfter } = JSON.parse(process.argv[2])
const { openStore } = await import(adapter)

tell('opening')
const store = await openStore(directory)
tell('opened')
if (isNew) {
  for (const entries of batches(objects)) await store.load(entries)
  if (store.checkpoint) await checkpoint()
} else {
  tell('found', await readLedger(store, objects))
}

let commits = 0
await Promise.all(clients.map(commitForever))
await store.close()

async function commitForever(client) {
  for (let commit = 1; ; commit++) {
    await store.load(entriesOf(client, commit, objects))
    tell('committed', { client, commit })
    if (++commits === checkpointAfter) void checkpoint()
  }
}

async function checkpoint() {
  tell('checkpointing')
  await store.checkpoint()
  tell('checkpointed')
}

/** The line is with the kernel when this returns, where SIGKILL cannot take it back. */
function tell(event, details) {
  const line = Buffer.from(`${JSON.stringify({ event, at: performance.now(), ...details })}\n`)
  for (let done = 0; done < line.length;) done += writeSync(JOURNAL, line, done)
}
