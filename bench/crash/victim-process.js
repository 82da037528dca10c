// The process that is killed. It opens a store, reads all of it, and commits until it dies. With
// `after`, it also follows the store's feed from there. With `restoring`, it first makes the store.
import { setTimeout as sleep } from 'node:timers/promises'
import { batches } from '../accounts.js'
import { ENCRYPTION } from '../encryption.js'
import { MAX_BYTES } from './history-auditor.js'
import { tell } from './journal.js'
import { commitOf, entriesOf, readLedger } from './ledger.js'

const task = JSON.parse(process.argv[2])
const { directory, objects, isNew, clients, history, after, restoring } = task
const { openStore, restore } = await import(task.adapter)
const options = {
  encryption: task.isEncrypted ? ENCRYPTION : undefined,
  onWarning: ({ code, message }) => tell('warned', { code, message }),
}

if (restoring) await restore(restoring.from, directory, { ...options, to: restoring.to })
tell('opening')
const store = await openStore(directory, { ...options, history })
tell('opened')
if (after) await resumeFeed()
if (isNew) {
  for (const entries of batches(objects)) await store.load(entries)
  if (store.checkpoint) await checkpoint()
  if (history) tell('created', { position: store.position(), ...store.stats().history })
} else {
  tell('found', { position: store.position?.(), ...(await readLedger(store, objects)) })
}

// If every process died before its retention ended, the base copy would never move on.
if (after) await waitForRetention()

let commits = 0
/** The last two flushes. Clients wait for the older, or they would outrun such small segments. */
let flushes = []
await Promise.all(clients.map(commitForever))
await store.close()

async function commitForever(client) {
  for (let commit = 1; ; commit++) {
    await store.load(entriesOf(client, commit, objects))
    tell('committed', { client, commit })
    if (++commits === task.checkpointAfter) void checkpoint()
    if (task.flushEvery && commits % task.flushEvery === 0) flushes = [flushes[1], flush()]
    if (flushes[0]) await flushes[0]
  }
}

/** Resolves once the feed has caught up with the store, and then follows it in the background. */
async function resumeFeed() {
  const feed = store.changes(after)
  const tellCommit = ({ position, changes }) =>
    tell('fed', { position, ...commitOf(changes, objects) })
  const followLive = async () => {
    for await (const commit of feed) tellCommit(commit)
  }
  while (feed.position < store.position()) tellCommit((await feed.next()).value)
  void followLive()
}

async function checkpoint() {
  tell('checkpointing')
  await store.checkpoint()
  tell('checkpointed')
}

async function flush() {
  const position = store.position()
  await store.flush()
  tell('flushed', { position })
  await waitForRetention()
}

async function waitForRetention() {
  while (store.stats().history.bytes > MAX_BYTES) await sleep(1)
}
