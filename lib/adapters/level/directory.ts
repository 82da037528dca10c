// Opens, closes, destroys and checks the directory of a `PactLevel`, by Level's rules.
import { ignore } from '../../base/promises.js'
import {
  destroyStore,
  levelDbRefusal,
  storeExists,
  verifyStore,
  warnerFor,
  type BatchWriter,
  type Engine,
  type Environment,
} from '../../engine/index.js'
import { codeOf, messageOf, PactError, quote } from '../../errors.js'
import { openAnyEngine } from '../../store/open-store.js'
import type { OpenOptions } from './api.js'
import { storeOptionsIn, warnOfIgnored } from './options.js'

/** What an open `PactLevel` reads from and writes to. */
export interface OpenLevel {
  readonly engine: Engine
  readonly writer: BatchWriter
}

/** Throws unless the location is a path. Unlike `open`, Level takes no `URL`. */
export function checkLocation(location: unknown): asserts location is string {
  if (typeof location === 'string' && location !== '') return
  throw new TypeError('The location must be the path of a directory, as a string')
}

/** Opens the store, with Level's `createIfMissing` and `errorIfExists`. */
export async function openLevel(
  environment: Environment,
  location: string,
  options: OpenOptions,
): Promise<OpenLevel> {
  const { errorIfExists } = options
  const checked = storeOptionsIn(options)
  const { create } = checked
  const warn = warnerFor(checked)
  warnOfIgnored(options, warn)
  const refusal = await levelDbRefusal(environment, location)
  if (refusal !== undefined) {
    // A program that never calls `open()` would not see the error, so it gets a warning too.
    warn('PACT_LEVELDB_FOUND', refusal.message)
    throw refusal
  }
  if (errorIfExists || !create) {
    const exists = await storeExists(environment, location, checked)
    // Level gives these two errors no code, so programs recognize them by their wording.
    if (exists && errorIfExists) {
      throw new PactError('PACT_NOT_A_STORE', `${quote(location)} exists (errorIfExists is true)`)
    }
    if (!exists && !create) {
      const option = options.create === false ? 'create' : 'createIfMissing'
      const message = `${quote(location)} does not exist as a store (${option} is false)`
      throw new PactError('PACT_NOT_A_STORE', message)
    }
  }
  // Without a limit the engine may advise one, which is of no use to a database that cannot grow.
  const limit = checked.readOnly ? { memoryLimit: Infinity } : {}
  const openWith = (durability: OpenOptions['durability']): Promise<Engine> =>
    openAnyEngine(environment, location, { ...checked, ...limit, durability })
  // Like LevelDB, PactLevel syncs a write only if it is asked to.
  const engine = await openWith(checked.durability ?? 'relaxed').catch((error: unknown) => {
    // That default gives way to what a shared store's writers have agreed on.
    const mayDisagree = checked.shared === true && checked.durability === undefined
    if (mayDisagree && codeOf(error) === 'PACT_FORMAT') return openWith(undefined)
    throw error
  })
  try {
    return { engine, writer: engine.openBatchWriter() }
  } catch (error) {
    await engine.close().catch(ignore)
    throw error
  }
}

/**
 * Finishes the writes under way, and closes the store. A failed last sync only gives a warning: the
 * files are released all the same, and Level would take a rejection to mean "still open".
 */
export function closeLevel({ engine }: OpenLevel): Promise<void> {
  return engine.close().catch((error: unknown) => {
    engine.warn('PACT_SYNC_FAILED', messageOf(error), error)
  })
}

/** Level's `destroy`. */
export async function destroyLevel(environment: Environment, location: unknown): Promise<void> {
  checkLocation(location)
  await destroyStore(environment, location)
}

/**
 * Level's `repair`, which here only checks. Opening already repairs all that a crash leaves. Any
 * further repair would drop data, and that is for the user to decide.
 */
export async function checkIntact(environment: Environment, location: unknown): Promise<void> {
  checkLocation(location)
  const { ok, problems } = await verifyStore(environment, location)
  if (ok) return
  const advice = `To copy what is left to a new store: npx pactdb salvage ${quote(location)} INTO`
  throw new PactError('PACT_CORRUPT', `${problems[0].message} ${advice}`)
}
