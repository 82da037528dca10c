// @ts-check
// One of several processes on a store. Each command that measures resolves with how much it has done.
import { setImmediate as nextTurn } from 'node:timers/promises'
import { randomPair } from '../accounts.js'
import { serve } from '../serve.js'
import { checkBalances, load, readAtRandom, runClients, transferExactly } from '../workloads.js'

const CLIENTS = 16
const READS_PER_TURN = 10

const [name, directory] = process.argv.slice(2)
const { openStore } = await import(`../stores/${name}.js`)
const store = await openStore(directory, { shared: true })

/** @typedef {{ objects: number, seconds: number }} Turn */

/** The clients that run until `stopClients`, and the longest that one of their transfers has taken. */
const background = { clients: /** @type {Promise<void>[]} */ ([]), isStopping: false, longestMs: 0 }

async function transferUntilStopped(/** @type {number} */ objects) {
  while (!background.isStopping) {
    const before = performance.now()
    await store.transfer(...randomPair(objects))
    background.longestMs = Math.max(background.longestMs, performance.now() - before)
  }
}

serve({
  load: (/** @type {Turn} */ turn) => load(store, turn),
  transfer: (/** @type {Turn} */ { objects, seconds }) =>
    runClients(CLIENTS, performance.now() + 1000 * seconds, () =>
      store.transfer(...randomPair(objects)),
    ),
  async read(/** @type {Turn & { mayBeStale?: boolean }} */ { objects, seconds, mayBeStale }) {
    const turns = await runClients(1, performance.now() + 1000 * seconds, () => {
      if (!mayBeStale) store.refresh?.()
      readAtRandom(store, objects, READS_PER_TURN)
      return nextTurn()
    })
    return turns * READS_PER_TURN
  },
  async leaveLog(/** @type {{ objects: number, commits: number }} */ transfers) {
    await store.checkpoint()
    await transferExactly(store, transfers)
  },
  startClients(/** @type {Turn} */ { objects }) {
    background.clients = Array.from({ length: CLIENTS }, () => transferUntilStopped(objects))
  },
  async stopClients() {
    background.isStopping = true
    await Promise.all(background.clients)
    return background.longestMs
  },
  checkBalances: (/** @type {Turn} */ { objects }) => checkBalances(store, objects),
  role: () => store.role(),
  close: () => store.close(),
})
