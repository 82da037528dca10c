import { uptime } from 'node:os'
import { systemClock } from '../base/clock.js'
import type { Environment } from './disk.js'
import { seemsLocked } from './lock/directory-lock.js'
import { bootId } from './lock/holder.js'
import { memoryUse } from './memory.js'
import { nodeDisk } from './node-disk.js'
import { nodeSockets } from './node-sockets.js'

/** The real disk, clock, sockets and memory, which everything but tests and simulations uses. */
export const system: Environment = {
  disk: nodeDisk,
  clock: systemClock,
  bootId: bootIdOrTime,
  sockets: nodeSockets,
  seemsLocked,
  memoryUse,
}

/** Only Linux has a boot id. Elsewhere the minute of the start serves, which is seldom in doubt. */
async function bootIdOrTime(): Promise<string> {
  return (await bootId()) ?? String(Math.round((systemClock.date() / 1000 - uptime()) / 60))
}
