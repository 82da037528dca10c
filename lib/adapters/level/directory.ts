import {
  destroyStore,
  hasStore,
  holdsLevelDb,
  isLevelDb,
  ShapeTable,
  type Environment,
  type RecoveryContext,
} from '../../engine/index.js'
import { PactError, quote } from '../../errors.js'
import { BareStore } from '../../store/bare-store.js'
import { mirrorOf } from '../../store/locations.js'
import { contextFor } from '../../store/context.js'
import { verifyStore } from '../../store/verify.js'
import type { OpenOptions } from './api.js'
import { storeOptionsIn, warnOfIgnored } from './options.js'

export function checkLocation(location: unknown): asserts location is string {
  if (typeof location === 'string' && location !== '') return
  throw new TypeError('The location must be the path of a directory, as a string')
}

export async function openLevel(environment: Environment, location: string, options: OpenOptions) {
  const { errorIfExists } = options
  const checked = storeOptionsIn(options)
  const { create } = checked
  const context = contextOf(environment, location, checked)
  warnOfIgnored(options, context.warn)
  await refuseLevelDb(context)
  if (errorIfExists || !create) {
    const exists = await hasStore(context, await mirrorOf(context, checked))
    // Programs tell these two by their words, since Level gives them no code.
    if (exists && errorIfExists) {
      throw new PactError('PACT_NOT_A_STORE', `${quote(location)} exists (errorIfExists is true)`)
    }
    if (!exists && !create) {
      const option = options.create === false ? 'create' : 'createIfMissing'
      const message = `${quote(location)} does not exist as a store (${option} is false)`
      throw new PactError('PACT_NOT_A_STORE', message)
    }
  }
  return BareStore.open(environment, location, checked)
}

export async function destroyLevel(environment: Environment, location: unknown): Promise<void> {
  checkLocation(location)
  await destroyStore(contextOf(environment, location))
}

/** Opening mends all that a crash leaves. To mend more is to drop data, which the user decides. */
export async function checkSound(environment: Environment, location: unknown): Promise<void> {
  checkLocation(location)
  const { ok, problems } = await verifyStore(environment, location)
  if (ok) return
  const advice = `To copy what is left to a new store: npx pactdb salvage ${quote(location)} INTO`
  throw new PactError('PACT_CORRUPT', `${problems[0].message} ${advice}`)
}

/** Also with a warning, since a program that never calls `open()` is not told why that failed. */
async function refuseLevelDb({ disk, directory, warn }: RecoveryContext): Promise<void> {
  if (!isLevelDb(await disk.list(directory).catch(() => []))) return
  const refusal = holdsLevelDb(directory)
  warn('PACT_LEVELDB_FOUND', refusal.message)
  throw refusal
}

function contextOf(environment: Environment, location: string, options = {}) {
  return contextFor(environment, location, new ShapeTable(), options)
}
