import { join } from 'node:path'
import { checkVerifyOptions } from '../api/check-options.js'
import type { Problem, VerifyOptions, VerifyResult } from '../api/verify.js'
import { yieldTurn } from '../base/clock.js'
import { MiB } from '../base/limits.js'
import type { PactWarning } from '../base/warnings.js'
import { ALL_KEYS, COLLECTION_KEYS } from '../codec/key-range.js'
import { ValueCodec } from '../codec/value-codec.js'
import { isDeletion, isInSecondSpace, versionSize, type Version } from '../codec/version.js'
import type { Environment } from '../disk/disk.js'
import { diagnosed, diagnosisOf, PactError } from '../errors.js'
import { rethrowWithHistory } from '../history/damage.js'
import { isHistoryDirectory } from '../history/directory.js'
import { verifyHistory } from '../history/verify-history.js'
import type { CurrentObjects } from '../objects/objects.js'
import { HISTORY_DIRECTORY } from '../recovery/history-files.js'
import { checkEpochHistory } from '../recovery/mirror/epoch-history.js'
import { openForReading } from '../recovery/open-directory.js'
import type { DurableState, RecoveryContext } from '../recovery/recovery-manager.js'
import { contextFor } from './recovery-context.js'

/** The event loop gets a turn after this many values, or this many bytes. */
const VALUES_PER_TURN = 8192
const BYTES_PER_TURN = 4 * MiB

/** One moment of a store, for the check of its collections. */
export interface CheckedStore {
  readonly context: RecoveryContext
  readonly objects: CurrentObjects
  /** Decodes values without users' types. */
  readonly codec: ValueCodec
  report(message: string): void
}

/**
 * Recovers a store read-only, checks all of its files, and decodes every value. Damage goes into
 * the result, and any other failure rejects. It changes nothing, and works beside a live writer.
 * It also checks the history in the store's directory, or a history directory alone.
 *
 * Collections are a higher layer, so their check is passed in. It is called only if there are any.
 */
export async function verifyStore(
  environment: Environment,
  location: string | URL,
  given?: VerifyOptions,
  checkCollections?: (store: CheckedStore) => Promise<void>,
): Promise<VerifyResult> {
  const problems: Problem[] = []
  const onWarning = ({ code, message }: PactWarning): void => {
    // A torn tail alone is no problem. After a damaged seal, though, the tail may be damage too.
    if (code !== 'PACT_TAIL_TRIMMED' || problems.length > 0) problems.push({ message })
  }
  const onDamage = (error: unknown): void => {
    if (!(error instanceof PactError) || error.code !== 'PACT_CORRUPT') throw error
    const { message, file, offset } = error
    const problem = file === undefined ? { message } : { message, file, offset }
    problems.push(diagnosed(problem, diagnosisOf(error)))
  }

  const { onProgress, encryption } = checkVerifyOptions(given)
  const context = contextFor(environment, location, { onWarning, onProgress, encryption })
  if (await isHistoryDirectory(context)) {
    await verifyHistory(context, undefined, onDamage)
    return { ok: problems.length === 0, problems }
  }
  const state = await openForReading(context, {})
    .catch((error: unknown) => rethrowWithHistory(context, error))
    .catch(onDamage)
  if (state === undefined) return { ok: false, problems }
  try {
    await checkEpochHistory(context)
    await state.checkFiles?.(onDamage)
    const { objects } = state
    const codec = new ValueCodec(state.shapes).opaque
    // A page that cannot be read ends both checks, so that it is reported once.
    try {
      await decodeAll(context, state, codec, onDamage)
      if (objects.cursor(COLLECTION_KEYS, false).next() !== undefined) {
        const report = (message: string): void => void problems.push({ message })
        await checkCollections?.({ context, objects, codec, report })
      }
    } catch (error) {
      onDamage(error)
    }
  } finally {
    await state.close()
  }
  const { history } = state.settings
  // An outside directory may not be mounted here, and can be checked by itself.
  if (history !== undefined && history.directory === undefined) {
    const directory = join(context.directory, HISTORY_DIRECTORY)
    await verifyHistory({ ...context, directory }, state.storeId, onDamage)
  }
  const tornBytes = state.stats().recovery.bytesTrimmed
  return { ok: problems.length === 0, problems, ...(tornBytes > 0 && { tornBytes }) }
}

/** Reports each value that does not decode to `onDamage`. Rejects at a page that cannot be read. */
async function decodeAll(
  context: RecoveryContext,
  state: DurableState,
  codec: ValueCodec,
  onDamage: (error: unknown) => void,
): Promise<void> {
  let total = state.objects.size + state.objects.secondSpaceSize
  for (const { intentions } of state.inDoubt.values()) total += intentions.size
  let [done, bytes] = [0, 0]
  for (const version of versionsIn(state)) {
    try {
      if (!isDeletion(version.bytes, version.at)) codec.decode(version)
    } catch (error) {
      onDamage(error)
    }
    bytes += versionSize(version.bytes, version.at)
    if ((++done % VALUES_PER_TURN !== 0 && bytes < BYTES_PER_TURN) || done >= total) continue
    bytes = 0
    context.progress('verify', done, total)
    await yieldTurn(context.clock)
  }
  if (done !== total) {
    throw new PactError('PACT_CORRUPT', `The store counts ${total} objects, but holds ${done}.`)
  }
  context.progress('verify', total, total)
}

function* versionsIn({ objects, inDoubt }: DurableState): Generator<Version> {
  const cursor = objects.cursor(ALL_KEYS, false)
  let inSecondSpace = 0
  for (let version = cursor.next(); version !== undefined; version = cursor.next()) {
    if (isInSecondSpace(version.bytes, version.at)) inSecondSpace++
    yield version
  }
  for (const { intentions } of inDoubt.values()) yield* intentions.values()
  if (inSecondSpace === objects.secondSpaceSize) return
  const message = `The store counts ${objects.secondSpaceSize} internal objects, but holds ${inSecondSpace}.`
  throw new PactError('PACT_CORRUPT', message)
}
