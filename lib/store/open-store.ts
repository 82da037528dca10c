import { resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { checkOpenOptions } from '../api/check-options.js'
import type { OpenOptions } from '../api/options.js'
import type { Store } from '../api/store.js'
import { Roster } from '../base/roster.js'
import { makeWarning, type Warn } from '../base/warnings.js'
import { ValueCodec } from '../codec/value-codec.js'
import { Locking } from '../concurrency/locking/locking.js'
import type { Environment } from '../disk/files.js'
import { messageOf } from '../errors.js'
import { CommitQueue } from '../recovery/commit-queue.js'
import { openForReading, openForWriting } from '../recovery/open-directory.js'
import type { RecoveryContext } from '../recovery/recovery-manager.js'
import { abortReadersOfLostCommits, type Engine } from '../transaction/engine.js'
import { Pacer } from '../transaction/pacer.js'
import { OpenStore } from './store.js'

const DEFAULT_LOCK_TIMEOUT = 10_000

/** Wires the parts of a store together, on a given disk and clock. */
export async function openStore<V>(
  environment: Environment,
  location: string | URL,
  given?: OpenOptions,
): Promise<Store<V>> {
  const directory = directoryOf(location)
  const options = checkOpenOptions(given)
  const { durability, lockTimeout = DEFAULT_LOCK_TIMEOUT, readOnly, create = true } = options
  const { clock } = environment
  const codec = new ValueCodec()
  const onWarning = sheltered(options.onWarning ?? ((warning) => process.emitWarning(warning)))
  const onProgress = options.onProgress && sheltered(options.onProgress)
  const warn: Warn = (code, message, cause) => onWarning(makeWarning(code, message, cause))
  const context: RecoveryContext = {
    ...environment,
    directory,
    shapes: codec.shapes,
    warn,
    progress: (done, total) => onProgress?.({ task: 'recovery', done, total }),
  }

  const recovery = readOnly ? undefined : await openForWriting(context, create)
  const durable = recovery ?? (await openForReading(context))
  const onFailure = (): void => abortReadersOfLostCommits(engine)
  const engine: Engine = {
    clock,
    pacer: new Pacer(clock),
    warn,
    codec,
    durable,
    control: new Locking(clock, lockTimeout),
    queue: recovery && new CommitQueue(recovery, clock, durability !== 'relaxed', onFailure),
    incarnation: clock.randomBytes(12).toString('hex'),
    active: new Roster(),
    counts: { begun: 0, commits: 0, aborts: 0, retries: 0 },
  }
  try {
    return new OpenStore<V>(engine, recovery, lockTimeout)
  } catch (error) {
    await durable.close()
    throw error
  }
}

/** Absolute, so that a later `chdir` does not move the store. */
function directoryOf(location: unknown): string {
  const isUrl =
    location instanceof URL ||
    (typeof location === 'string' && /^[a-z][a-z+]+:\/\//i.test(location))
  const path = isUrl ? fileURLToPath(location) : location
  if (path === ':memory:')
    throw new TypeError('A store is always on disk. Use a temporary directory')
  if (typeof path === 'string' && path !== '' && !path.includes('\0')) return resolve(path)
  throw new TypeError('The location of a store must be the path or the file URL of a directory')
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
