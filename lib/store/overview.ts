import type { OpenOptions, RecoveryMethod } from '../api/options.js'
import { ValueCodec } from '../codec/value-codec.js'
import type { Environment } from '../disk/environment.js'
import { openForReading } from '../recovery/open-directory.js'
import type { Memos } from '../recovery/entry.js'
import type { DiskStats, DurableState } from '../recovery/recovery-manager.js'
import { checkVacant } from '../recovery/write-copy.js'
import { ioError, quote } from '../errors.js'
import { backUp } from './backup.js'
import { directoryBeside } from './locations.js'
import { contextFor } from './context.js'

type Listeners = Pick<OpenOptions, 'onWarning' | 'onProgress'>

/** What a store holds, with the parts that an open store does not show. */
export interface Overview extends DiskStats {
  readonly method: RecoveryMethod
  readonly objects: number
  readonly liveBytes: number
  readonly memos: Memos
}

/** Like a read-only `open`, it works beside a live writer. */
export async function overviewOf(
  environment: Environment,
  location: string,
  listeners: Listeners,
): Promise<Overview> {
  const context = contextFor(environment, location, new ValueCodec().shapes, listeners)
  const state = await openForReading(context, {})
  const overview = describe(state)
  await state.close()
  return overview
}

/**
 * Backs up a store that is not open here, with the method that `choose` gives for its own.
 * Resolves with the overview of the original, and that choice.
 */
export async function copyStore(
  environment: Environment,
  location: string,
  into: string,
  choose: (own: RecoveryMethod) => RecoveryMethod,
  listeners: Listeners,
): Promise<{ original: Overview; method: RecoveryMethod }> {
  const context = contextFor(environment, location, new ValueCodec().shapes, listeners)
  const target = await directoryBeside(context, into, 'new store')
  // Before the original is read, which may take long.
  await checkVacant({ ...context, directory: target }).catch((error: unknown) => {
    throw ioError(`${quote(target)} could not be written`, error)
  })
  const state = await openForReading(context, {})
  try {
    const method = choose(state.method)
    await backUp(context, state, target, method)
    return { original: describe(state), method }
  } finally {
    await state.close()
  }
}

function describe(state: DurableState): Overview {
  const { method, objects, memos } = state
  return { ...state.stats(), method, objects: objects.size, liveBytes: objects.bytes, memos }
}
