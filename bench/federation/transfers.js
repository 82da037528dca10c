import { say } from '../report.js'
import { rate } from '../workloads.js'
import { startNodes } from './pactdb-nodes.js'
import { startPostgresPair } from './postgres/pair.js'
import { interleave } from './rounds.js'

const CLIENTS = 32
const WORKLOADS = {
  'read then write, 1 client': { kind: 'readThenWrite', clients: 1 },
  [`read then write, ${CLIENTS} clients`]: { kind: 'readThenWrite', clients: CLIENTS },
  'one call or UPDATE, 1 client': { kind: 'inPlace', clients: 1 },
  [`one call or UPDATE, ${CLIENTS} clients`]: { kind: 'inPlace', clients: CLIENTS },
}

/** Transfers a second between two nodes. `postgres` is the folder of its programs, if it runs. */
export async function measureTransfers({ rounds, seconds, pactdb, postgres, ...settings }) {
  const subjects = {}
  if (pactdb) {
    say('loading two pactdb nodes')
    subjects.pactdb = await startNodes({ count: 2, coordinators: 1, ...settings })
  }
  if (postgres) {
    say('loading two PostgreSQL servers')
    subjects.postgres = await startPostgresPair({
      programs: postgres,
      clients: CLIENTS,
      ...settings,
    })
  }
  const rows = await interleave(rounds, WORKLOADS, subjects, (subject, workload) =>
    rate(seconds, (until) => subject.run(workload, until - performance.now())),
  )
  for (const subject of Object.values(subjects)) await subject.checkAndStop()
  return rows
}
