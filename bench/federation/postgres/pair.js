import assert from 'node:assert/strict'
import { rm } from 'node:fs/promises'
import { startChild } from '../../processes.js'
import { checkBalances, split } from '../shares.js'
import { startServer } from './server.js'

const MODULE = new URL('coordinator-process.js', import.meta.url)

/** Two loaded servers, and a process that coordinates for up to `clients` clients. */
export async function startPostgresPair({ programs, clients, objects, newDirectory }) {
  const directories = [await newDirectory(), await newDirectory(), await newDirectory()]
  const servers = []
  const members = []
  for (const [i, share] of split(objects, 2).entries()) {
    servers[i] = await startServer(programs, directories[i])
    members[i] = { address: servers[i].address, ...share }
  }
  const coordinator = await startChild("PostgreSQL's coordinator", MODULE, [directories[2]])
  // It must go before the servers, or it would report their end as an error.
  process.prependListener('exit', coordinator.kill)
  await coordinator.ask('load', { members, clients })

  return {
    run: (workload, milliseconds) => coordinator.ask('run', { ...workload, milliseconds }),
    async checkAndStop() {
      const audits = await coordinator.ask('audit')
      for (const { prepared } of audits) assert.equal(prepared, 0, 'Nothing may be left prepared')
      const totals = audits.map(({ total }) => total)
      checkBalances(totals, objects)
      await coordinator.kill()
      for (const server of servers) await server.stop()
      for (const directory of directories) await rm(directory, { recursive: true })
    },
  }
}
