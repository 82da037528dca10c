import { systemClock } from '../base/clock.js'
import type { Environment } from './disk.js'
import { memoryUse } from './memory.js'
import { nodeDisk } from './node-disk.js'

/** The real disk, clock and memory, which everything but tests and simulations uses. */
export const system: Environment = { disk: nodeDisk, clock: systemClock, memoryUse }
