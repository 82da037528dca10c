import type { OpenOptions } from '../api/options.js'
import { makeWarning, type Warn } from '../base/warnings.js'
import type { Environment } from '../disk/disk.js'
import { messageOf } from '../errors.js'
import type { RecoveryContext } from '../recovery/recovery-manager.js'
import { directoryOf } from './locations.js'

/** The user's callbacks for warnings and progress. */
export type Listeners = Pick<OpenOptions, 'onWarning' | 'onProgress'>

/** Builds what the recovery layer needs from a user's location and listeners. */
export function contextFor(
  environment: Environment,
  location: unknown,
  listeners: Listeners,
): RecoveryContext {
  const onProgress = listeners.onProgress && catchingErrors(listeners.onProgress)
  return {
    ...environment,
    directory: directoryOf(location),
    warn: warnerFor(listeners),
    progress: (task, done, total) => onProgress?.({ task, done, total }),
  }
}

/** Returns a function that sends a warning to `onWarning`, or else to `process.emitWarning`. */
export function warnerFor({ onWarning }: Listeners): Warn {
  const send = catchingErrors(onWarning ?? ((warning) => process.emitWarning(warning)))
  return (...warning) => send(makeWarning(...warning))
}

/** Wraps a user's listener, so that its failure cannot interrupt the engine's work. */
function catchingErrors<T>(listener: (event: T) => unknown): (event: T) => void {
  const report = (error: unknown): void =>
    process.emitWarning(`A pactdb listener failed: ${messageOf(error)}`)
  return (event) => {
    try {
      Promise.resolve(listener(event)).catch(report)
    } catch (error) {
      report(error)
    }
  }
}
