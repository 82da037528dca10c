import { uptime } from 'node:os'
import { systemClock } from '../base/clock.js'
import { DEFAULT_SIZES } from '../base/sizes.js'
import type { Environment } from './disk.js'
import { seemsLocked } from './lock/directory-lock.js'
import { bootId } from './lock/holder.js'
import { MemoryDisk } from './memory-disk.js'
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

/** An environment for one store without files. Only its backups reach the disk of `outer`. */
export function inMemory({ disk, clock }: Environment): Environment {
  // Preallocation makes syncs faster, and here they take no time.
  const sizes = { ...DEFAULT_SIZES, preallocation: 0 }
  return { disk: new MemoryDisk(), backupDisk: disk, clock, sizes }
}

/** Only Linux has a boot id. Elsewhere the minute of the start serves, which is seldom in doubt. */
async function bootIdOrTime(): Promise<string> {
  return (await bootId()) ?? String(Math.round((systemClock.date() / 1000 - uptime()) / 60))
}
