import { systemClock } from '../base/clock.js'
import type { Environment } from './disk.js'
import { memoryUse } from './memory.js'
import { nodeDisk } from './node-disk.js'

/** The real disk and the real clock, for all that is not a simulation. */
export const system: Environment = { disk: nodeDisk, clock: systemClock, memoryUse }
