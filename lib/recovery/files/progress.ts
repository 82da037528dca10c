import { MiB } from '../../base/limits.js'
import type { RecoveryContext } from '../recovery-manager.js'

const STEP = 4 * MiB

/** Passes on a count of bytes each time it has risen by a step. Its caller reports the end. */
export function progressInSteps(context: RecoveryContext, task: string, total: number, start = 0) {
  let reported = start
  return (done: number): void => {
    if (done - reported >= STEP && done < total) context.progress(task, (reported = done), total)
  }
}
