// The clients of two PostgreSQL servers and their coordinator, in a process of their own.
import { join } from 'node:path'
import { serve } from '../../serve.js'
import { runClients } from '../../workloads.js'
import { randomKey } from '../shares.js'
import { audit, openDatabase } from './database.js'
import { openDecisionFile } from './decision-file.js'
import { KINDS, twoPhaseTransfers } from './two-phase.js'

const [directory] = process.argv.slice(2)
let shares, pools, transfer

serve({
  async load({ members, clients }) {
    shares = members
    pools = await Promise.all(members.map((member) => openDatabase(member, clients)))
    transfer = twoPhaseTransfers(pools, openDecisionFile(join(directory, 'decisions')))
  },
  run: ({ kind, clients, milliseconds }) =>
    runClients(clients, performance.now() + milliseconds, () =>
      transfer(randomKey(shares[0]), randomKey(shares[1]), KINDS[kind]),
    ),
  audit: () => Promise.all(pools.map(audit)),
})
