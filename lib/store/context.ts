import type { OpenOptions } from '../api/options.js'
import { makeWarning } from '../base/warnings.js'
import type { Environment, RecoveryContext, ShapeTable } from '../engine/index.js'
import { messageOf } from '../errors.js'
import { directoryOf } from './locations.js'

export type Listeners = Pick<OpenOptions, 'onWarning' | 'onProgress'>

/** What the recovery layer needs, from what a user gave. */
export function contextFor(
  environment: Environment,
  location: unknown,
  shapes: ShapeTable,
  options: Listeners,
): RecoveryContext {
  const onWarning = sheltered(options.onWarning ?? ((warning) => process.emitWarning(warning)))
  const onProgress = options.onProgress && sheltered(options.onProgress)
  return {
    ...environment,
    directory: directoryOf(location),
    shapes,
    warn: (code, message, cause) => onWarning(makeWarning(code, message, cause)),
    progress: (task, done, total) => onProgress?.({ task, done, total }),
  }
}

/** A listener that fails must not fail the engine in the midst of its work. */
function sheltered<T>(listener: (event: T) => unknown): (event: T) => void {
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
