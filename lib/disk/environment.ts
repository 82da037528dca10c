import type { Clock } from '../base/clock.js'
import type { Sizes } from '../base/sizes.js'
import type { Disk } from './disk.js'
import type { MemoryUse } from './memory.js'

/** All that the engine takes from outside, so that a simulation can stand in for it. */
export interface Environment {
  readonly disk: Disk
  readonly clock: Clock
  readonly sizes?: Sizes
  readonly memoryUse?: () => MemoryUse | undefined
}
