import type { RestoreOptions, RestoreResult } from './api/history.js'
import type { InferredTypes, InMemoryOptions, OpenOptions } from './api/options.js'
import type { SalvageOptions, SalvageResult } from './api/salvage.js'
import type { Store } from './api/store.js'
import type { VerifyOptions, VerifyResult } from './api/verify.js'
import { restoreStore, salvageStore, system, verifyStore } from './engine/index.js'
import { openMemoryStore, openStore } from './store/open-store.js'

export type * from './api/diagnostics.js'
export type * from './api/history.js'
export type * from './api/options.js'
export type * from './api/salvage.js'
export type * from './api/stats.js'
export type * from './api/store.js'
export type * from './api/transaction.js'
export type * from './api/verify.js'
export type * from './api/watch.js'
export type {
  PactWarning,
  /** The stable codes of a {@link PactWarning}. docs/reference/errors.md says what each means. */
  PactWarningCode,
} from './base/warnings.js'
export { PactError, type PactErrorCode } from './errors.js'

/**
 * Opens the store in a directory, and makes it, parents too, if it is missing.
 *
 * @example
 * const db = await open<{ balance: number }>('./data')
 * await db.put('account:a', { balance: 100 })
 * await db.close()
 */
export function open<V = unknown, Instances = unknown, Encoded = unknown>(
  directory: string | URL,
  options?: OpenOptions & InferredTypes<Instances, Encoded>,
): Promise<Store<V>> {
  return openStore(system, directory, options)
}

/**
 * Opens a new, empty store that has no files, for tests. It is the same engine as `open` gives, and
 * its contents are gone once it closes. `backup` writes a store on disk.
 *
 * @example
 * await using db = await openInMemory<number>()
 * await db.put('visits', 1)
 */
export function openInMemory<V = unknown, Instances = unknown, Encoded = unknown>(
  options?: InMemoryOptions & InferredTypes<Instances, Encoded>,
): Promise<Store<V>> {
  return openMemoryStore(system, options)
}

/**
 * Reads and checks all of a store, also beside a live writer, and changes nothing. Every index of
 * a collection is checked against the records.
 *
 * @example
 * const { ok, problems } = await verify('./backups/monday')
 */
export function verify(directory: string | URL, options?: VerifyOptions): Promise<VerifyResult> {
  return verifyStore(system, directory, options, async (store) => {
    const { checkCollections } = await import('./indexing/check.js')
    await checkCollections(store)
  })
}

/**
 * Writes what a damaged store still holds to a new store, and says what was lost. It never changes
 * `directory`. The indexes of collections are made to agree with the records that survive.
 *
 * @example
 * const { consistent, lost } = await salvage('./data', './rescued')
 */
export function salvage(
  directory: string | URL,
  into: string | URL,
  options?: SalvageOptions,
): Promise<SalvageResult> {
  return salvageStore(system, directory, into, options, async (...parts) => {
    const { repairCollections } = await import('./indexing/repair.js')
    return repairCollections(...parts)
  })
}

/**
 * Writes a past state of a store to a new store. `from` is the store, live or not, or its history
 * directory alone, and is never changed.
 *
 * @example
 * const { position, time } = await restore('./data', './before', { to: new Date(Date.now() - 60_000) })
 */
export function restore(
  from: string | URL,
  into: string | URL,
  options?: RestoreOptions,
): Promise<RestoreResult> {
  return restoreStore(system, from, into, options)
}
