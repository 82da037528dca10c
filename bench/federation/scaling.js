import { median, rounded, say, table } from '../report.js'
import { rate } from '../workloads.js'
import { startNodes } from './pactdb-nodes.js'
import { interleave } from './rounds.js'
import { sum } from './shares.js'

const NODE_COUNTS = [2, 4, 8, 16]
const CLIENTS = 32
const WORKLOADS = {
  [`transfers between two nodes, ${CLIENTS} clients`]: { kind: 'readThenWrite', clients: CLIENTS },
  [`writes on every node, ${CLIENTS} clients`]: { kind: 'everywhere', clients: CLIENTS },
}

/** What is counted for each transaction, from one node's stats. */
const COUNTS = {
  'messages for each': ({ messages }) => sum(Object.values(messages)),
  'canCommit, vote and doCommit for each': ({ messages }) =>
    messages.canCommit + messages.vote + messages.doCommit,
  'repeated requests for each': ({ repeats }) => repeats,
  'frames for each': ({ frames }) => frames,
}

export async function measureScaling({ objects, rounds, seconds, newDirectory }) {
  const subjects = {}
  // A node needs at least one account.
  for (const count of NODE_COUNTS.filter((count) => count <= objects)) {
    say(`loading and warming up ${count} pactdb nodes`)
    const settings = { count, coordinators: count, objects, newDirectory }
    const nodes = await startNodes(settings)
    // Each process compiles its own hot code, and with more of them each gets less of the cores.
    for (const workload of Object.values(WORKLOADS))
      await nodes.run(workload, 500 * count * seconds)
    subjects[`${count} nodes`] = nodes
  }
  const results = await interleave(rounds, WORKLOADS, subjects, (nodes, workload) =>
    measure(nodes, workload, seconds),
  )
  for (const nodes of Object.values(subjects)) await nodes.checkAndStop()
  return results
}

async function measure(nodes, workload, seconds) {
  const before = await nodes.settledStats()
  // The stats take in the warm-up, so this does too.
  let transactions = 0
  const perSecond = await rate(seconds, async (until) => {
    const done = await nodes.run(workload, until - performance.now())
    transactions += done
    return done
  })
  const after = await nodes.settledStats()
  const figures = { 'transactions a second': perSecond }
  for (const [name, count] of Object.entries(COUNTS)) {
    figures[name] = (sum(after.map(count)) - sum(before.map(count))) / transactions
  }
  return figures
}

/** One for each workload, with a column for each number of nodes. */
export function scalingTables(results) {
  return Object.entries(results).map(([title, subjects]) => {
    const columns = Object.values(subjects)
    const lines = Object.keys(columns[0][0]).map((name) => [
      name,
      ...columns.map((rounds) => rounded(median(rounds.map((figures) => figures[name])))),
    ])
    return table([title, ...Object.keys(subjects)], lines)
  })
}
