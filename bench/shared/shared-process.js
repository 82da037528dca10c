// @ts-check
// One of several processes on a store. Each command that measures resolves with how much it has done.
import { setImmediate as nextTurn } from 'node:timers/promises'
import { randomPair } from '../accounts.js'
import { serve } from '../serve.js'
import { checkBalances, load, readAtRandom, runClients } from '../workloads.js'

const CLIENTS = 16
const READS_PER_TURN = 10

const [name, directory] = process.argv.slice(2)
const { openStore } = await import(`../stores/${name}.js`)
const store = await openStore(directory, { shared: true })

/** @typedef {{ objects: number, seconds: number }} Turn */

serve({
  load: (/** @type {Turn} */ turn) => load(store, turn),
  transfer: (/** @type {Turn} */ { objects, seconds }) =>
    runClients(CLIENTS, performance.now() + 1000 * seconds, () =>
      store.transfer(...randomPair(objects)),
    ),
  async read(/** @type {Turn} */ { objects, seconds }) {
    const turns = await runClients(1, performance.now() + 1000 * seconds, () => {
      readAtRandom(store, objects, READS_PER_TURN)
      return nextTurn()
    })
    return turns * READS_PER_TURN
  },
  transferOnce: (/** @type {Turn} */ { objects }) => store.transfer(...randomPair(objects)),
  checkBalances: (/** @type {Turn} */ { objects }) => checkBalances(store, objects),
  role: () => store.role(),
  close: () => store.close(),
})
