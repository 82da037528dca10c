import type { OpenOptions } from './api/options.js'
import type { Store } from './api/store.js'
import { systemClock } from './base/clock.js'
import { nodeDisk } from './disk/node-disk.js'
import { openStore } from './store/open-store.js'

export type * from './api/options.js'
export type * from './api/stats.js'
export type * from './api/store.js'
export type * from './api/transaction.js'
export type { PactWarning, PactWarningCode } from './base/warnings.js'
export { PactError, type PactErrorCode } from './errors.js'

/**
 * Opens the store in a directory, and makes it, parents too, if it is missing.
 *
 * @example
 * const db = await open<{ balance: number }>('./data')
 * await db.put('account:a', { balance: 100 })
 * await db.close()
 */
export function open<V = unknown>(
  directory: string | URL,
  options?: OpenOptions,
): Promise<Store<V>> {
  return openStore({ disk: nodeDisk, clock: systemClock }, directory, options)
}
