import { checkVerifyOptions } from '../api/check-options.js'
import type { Problem, VerifyOptions, VerifyResult } from '../api/verify.js'
import { yieldTurn } from '../base/clock.js'
import { MiB } from '../base/limits.js'
import type { PactWarning } from '../base/warnings.js'
import {
  ALL_KEYS,
  checkLineage,
  isDeletion,
  openForReading,
  ValueCodec,
  versionSize,
  type DurableState,
  type Environment,
  type RecoveryContext,
  type Version,
} from '../engine/index.js'
import { PactError } from '../errors.js'
import { contextFor } from './context.js'

const VALUES_PER_TURN = 8192
const BYTES_PER_TURN = 4 * MiB

export async function verifyStore(
  environment: Environment,
  location: string | URL,
  given?: VerifyOptions,
): Promise<VerifyResult> {
  const problems: Problem[] = []
  const onWarning = ({ code, message }: PactWarning): void => {
    // With the seal damaged, nothing shows that the tail is not damage as well.
    if (code !== 'PACT_TAIL_TRIMMED' || problems.length > 0) problems.push({ message })
  }
  const note = (error: unknown): void => {
    if (!(error instanceof PactError) || error.code !== 'PACT_CORRUPT') throw error
    const { message, file, offset } = error
    problems.push(file === undefined ? { message } : { message, file, offset })
  }

  const codec = new ValueCodec()
  const { onProgress } = checkVerifyOptions(given)
  const context = contextFor(environment, location, codec.shapes, { onWarning, onProgress })
  const state = await openForReading(context, {}).catch(note)
  if (state === undefined) return { ok: false, problems }
  try {
    await checkLineage(context)
    await state.checkFiles?.(note)
    await decodeAll(context, state, codec, note).catch(note)
  } finally {
    await state.close()
  }
  const tornBytes = state.stats().recovery.bytesTrimmed
  return { ok: problems.length === 0, problems, ...(tornBytes > 0 && { tornBytes }) }
}

/** It ends at a page that cannot be read. */
async function decodeAll(
  context: RecoveryContext,
  state: DurableState,
  codec: ValueCodec,
  note: (error: unknown) => void,
): Promise<void> {
  let total = state.objects.size
  for (const { intentions } of state.inDoubt.values()) total += intentions.size
  let [done, bytes] = [0, 0]
  for (const version of versionsIn(state)) {
    try {
      if (!isDeletion(version.bytes, version.at)) codec.decode(version)
    } catch (error) {
      note(error)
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
  for (let version = cursor.next(); version !== undefined; version = cursor.next()) yield version
  for (const { intentions } of inDoubt.values()) yield* intentions.values()
}
