import type { OpenOptions } from '../api/options.js'
import { makeWarning, type Warn } from '../base/warnings.js'
import type { Environment } from '../disk/disk.js'
import { messageOf } from '../errors.js'
import { Keyring } from '../recovery/files/keyring.js'
import type { RecoveryContext } from '../recovery/recovery-manager.js'
import { directoryOf } from './locations.js'

/** The user's callbacks for warnings and progress. */
export type Listeners = Pick<OpenOptions, 'onWarning' | 'onProgress'>

/** What every operation on a store's files may be given: listeners, and the store's keys. */
export type ContextOptions = Listeners & Pick<OpenOptions, 'encryption'>

/** Builds what the recovery layer needs from a user's location, listeners and keys. */
export function contextFor(
  environment: Environment,
  location: unknown,
  options: ContextOptions,
): RecoveryContext {
  return {
    ...environment,
    directory: directoryOf(location),
    keyring: keyringFor(environment, options.encryption),
    warn: warnerFor(options),
    progress: progressFor(options),
  }
}

/** Copies a user's keys into a keyring. A plain store has none. */
export function keyringFor(
  { clock }: Environment,
  encryption: OpenOptions['encryption'],
): Keyring | undefined {
  return encryption && new Keyring(clock, encryption.key, encryption.previous)
}

/** Returns a function that sends a warning to `onWarning`, or else to `process.emitWarning`. */
export function warnerFor({ onWarning }: Listeners): Warn {
  const send = catchingErrors(onWarning ?? ((warning) => process.emitWarning(warning)))
  return (...warning) => send(makeWarning(...warning))
}

/** Returns a function that reports to `onProgress`, if that was given. */
export function progressFor({ onProgress }: Listeners): RecoveryContext['progress'] {
  const send = onProgress && catchingErrors(onProgress)
  return (task, done, total) => send?.({ task, done, total })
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
