// One pactdb node in a process of its own, with the clients whose transactions it coordinates.
import { federate, tcp } from '../../dist/federation/index.js'
import { open } from '../../dist/index.js'
import { batches } from '../accounts.js'
import { serve } from '../serve.js'
import { runClients } from '../workloads.js'
import { procedures, transactionsOf } from './transactions.js'

const [name, directory] = process.argv.slice(2)
const db = await open(directory)
let node, own, transactions

serve({
  async join({ members, secret }) {
    const peers = Object.fromEntries(members.map((member) => [member.name, member.address]))
    const transport = tcp({ listen: peers[name], peers, secret })
    node = await federate(db, { name, transport, procedures })
    own = members.find((member) => member.name === name)
    const others = members.filter((member) => member !== own)
    transactions = transactionsOf(node, own, others)
  },
  async load() {
    for (const entries of batches(own.end, own.start)) {
      await db.transaction((tx) => Promise.all(entries.map((entry) => tx.put(...entry))))
    }
    // Or else one that the load began would run on into some other subject's turn.
    await db.checkpoint()
  },
  run: ({ kind, clients, milliseconds }) =>
    runClients(clients, performance.now() + milliseconds, transactions[kind]),
  stats: () => node.stats(),
  total() {
    let total = 0
    for (const [, { balance }] of db.range()) total += balance
    return total
  },
})
