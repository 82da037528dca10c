import type { OpenOptions } from '../api/options.js'
import { DEFAULT_SIZES } from '../base/sizes.js'
import { makeWarning, type Warn } from '../base/warnings.js'
import type { Environment } from '../disk/disk.js'
import { messageOf } from '../errors.js'
import { Keyring } from '../recovery/files/keyring.js'
import { sizesOf, type RecoveryContext } from '../recovery/recovery-manager.js'
import { directoryOf } from './locations.js'

/** The user's callbacks for warnings and progress. */
export type Listeners = Pick<OpenOptions, 'onWarning' | 'onProgress'>

/** What every operation on a store's files may be given: listeners, keys and the cache's size. */
export type ContextOptions = Listeners & Pick<OpenOptions, 'encryption' | 'cacheSize'>

/** Builds what the recovery layer needs from a user's location, listeners and keys. */
export function contextFor(
  environment: Environment,
  location: unknown,
  options: ContextOptions,
): RecoveryContext {
  const { cacheSize: cache } = options
  return {
    ...environment,
    ...(cache !== undefined && { sizes: { ...sizesOf(environment), cache } }),
    directory: directoryOf(location),
    keyring: keyringFor(environment, options.encryption),
    warn: warnerFor(options),
    progress: progressFor(options),
  }
}

/**
 * The context in which a backup of an open store is written. A copy fills a page cache of its own,
 * and gains nothing from a large one.
 */
export function backupContextFor(context: RecoveryContext, directory: string): RecoveryContext {
  const sizes = sizesOf(context)
  const cache = Math.min(sizes.cache, DEFAULT_SIZES.cache)
  return {
    ...context,
    disk: context.backupDisk ?? context.disk,
    directory,
    sizes: { ...sizes, cache },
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
