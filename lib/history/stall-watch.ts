import { ignore } from '../base/promises.js'
import { settlesWithin } from '../base/timed-wait.js'
import type { Disk } from '../disk/disk.js'
import { PactError, quote } from '../errors.js'
import type { RecoveryContext } from '../recovery/recovery-manager.js'

// History's disk must never hold a store up for good, and a slow disk must still get to finish. So
// the work on that disk reports its steps, and a wait is given up once they stop.

/** A wait looks for new steps this often, in milliseconds. */
const CHECK_INTERVAL = 1000
/**
 * A disk has stalled after this many checks in a row find no step. One long timer would not do,
 * because it also runs out while the application blocks the event loop.
 */
const IDLE_CHECKS = 5

/** Tells a slow disk from one that hangs, for all the work in one directory. */
export class StallWatch {
  /**
   * The context's disk, on which each file that is opened or removed is a step. Some work goes
   * through every segment, and would otherwise look like one long wait.
   */
  readonly disk: Disk
  readonly #context: RecoveryContext
  #steps = 0
  /** The count of steps at which a wait was last given up. */
  #stalledAt = -1

  constructor(context: RecoveryContext) {
    this.#context = context
    const { disk } = context
    const step = <T>(result: T): T => {
      this.step()
      return result
    }
    this.disk = {
      open: (...args) => disk.open(...args).then(step),
      remove: (path) => disk.remove(path).then(step),
      openNow: (...args) => disk.openNow(...args),
      listNow: (directory) => disk.listNow(directory),
      rename: (from, to) => disk.rename(from, to),
      list: (directory) => disk.list(directory),
      makeDirectory: (...args) => disk.makeDirectory(...args),
      syncDirectory: (...args) => disk.syncDirectory(...args),
      lock: (directory) => disk.lock(directory),
    }
  }

  /** Call this whenever the disk has answered. */
  step(): void {
    this.#steps++
  }

  /**
   * Settles as `work` does, but rejects if the disk stalls. The work then goes on by itself, and
   * later waits reject at once until there is another step.
   */
  async wait<T>(work: Promise<T>): Promise<T> {
    const { clock, directory } = this.#context
    work.catch(ignore)
    for (let idleChecks = 0; this.#steps !== this.#stalledAt;) {
      const steps = this.#steps
      if (await settlesWithin(clock, work, CHECK_INTERVAL)) return work
      idleChecks = this.#steps === steps ? idleChecks + 1 : 0
      if (idleChecks === IDLE_CHECKS) this.#stalledAt = steps
    }
    const seconds = (IDLE_CHECKS * CHECK_INTERVAL) / 1000
    const message = `The disk of ${quote(directory)} has not answered for ${seconds} seconds.`
    throw new PactError('PACT_IO', message)
  }
}

/** Resolves the links in the path of a history directory, or leaves them if its disk hangs. */
export async function realPathUnlessStalled(context: RecoveryContext): Promise<string> {
  const { disk, directory } = context
  const real = disk.realPath?.(directory)
  return real === undefined ? directory : new StallWatch(context).wait(real).catch(() => directory)
}
