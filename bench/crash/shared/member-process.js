// @ts-check
// One of the processes on a shared store. It takes commands on its input, one on each line, and tells
// its journal what comes of them. It does not wait for one command to end before it begins the next.
import { createInterface } from 'node:readline'
import { isDeepStrictEqual } from 'node:util'
import { account, batches, keyOf } from '../../accounts.js'
import { ENCRYPTION } from '../../encryption.js'
import { tell } from '../journal.js'
import { counterOf, FIRST_KEY, makeCommit } from './counters.js'

/** @typedef {ReturnType<typeof import('../../stores/pactdb-adapter.js').adapt>} Store */

/** No wait for a lock ends by itself, so a lock that is never freed shows as a hang. */
const LOCK_TIMEOUT_MS = 86_400_000
/** So small that history turns its segments over, and drops old ones, during the faults. */
const HISTORY = { maxBytes: 64 * 1024 }
/** A kill may well leave a torn tail, or a mirror that is behind. */
const HARMLESS_WARNINGS = ['PACT_TAIL_TRIMMED', 'PACT_MIRROR_REPAIRED']

const { adapter, directory, objects, clients, hasHistory, isEncrypted } = JSON.parse(
  process.argv[2],
)
const { openStore } = await import(adapter)
/** @type {Store} */
let store
/** @type {Map<number, number>} Each client's last commit. */
const commits = new Map(clients.map((/** @type {number} */ client) => [client, 0]))
let isWorking = false

/** @type {Record<string, (argument: number) => object | void | Promise<object | void>>} */
const commands = {
  async open() {
    store = await openStore(directory, {
      shared: true,
      lockTimeout: LOCK_TIMEOUT_MS,
      history: hasHistory ? HISTORY : undefined,
      encryption: isEncrypted ? ENCRYPTION : undefined,
      onWarning: (/** @type {import('pactdb').PactWarning} */ { code, message }) => {
        if (!HARMLESS_WARNINGS.includes(code)) tell('error', { text: `${code}: ${message}` })
      },
    })
  },
  async load() {
    for (const entries of batches(objects)) await store.load(entries)
  },
  /** Ends after `rest`, once every client's last commit has resolved. */
  async work() {
    isWorking = true
    await Promise.all(clients.map(runClient))
  },
  rest() {
    isWorking = false
  },
  async checkpoint() {
    tell('checkpointing')
    await store.checkpoint()
  },
  read: (client) => ({ count: store.get(counterOf(client)) ?? 0 }),
  readCounters() {
    /** @type {Record<string, number>} */
    const counters = {}
    store.scanFrom(FIRST_KEY, undefined, (/** @type {string} */ key, /** @type {number} */ n) => {
      counters[key] = n
    })
    return { counters }
  },
  countAccounts() {
    let count = 0
    for (let i = 0; i < objects; i++)
      if (isDeepStrictEqual(store.get(keyOf(i)), account(i))) count++
    return { count }
  },
}

/** @param {number} client */
async function runClient(client) {
  do {
    const commit = (commits.get(client) ?? 0) + 1
    await makeCommit(store, client, commit)
    commits.set(client, commit)
    tell('committed', { client, commit, role: store.role() })
  } while (isWorking)
}

const input = createInterface(process.stdin)
input.on('close', () => process.exit())
input.on('line', async (line) => {
  const { id, command, argument } = JSON.parse(line)
  try {
    tell('answer', { id, ...(await commands[command](argument)) })
  } catch (error) {
    const { code, stack } = /** @type {import('pactdb').PactError} */ (error)
    tell('error', { text: `${command} failed with ${code}: ${stack}` })
  }
})
tell('started')
