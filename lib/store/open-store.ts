import { checkOpenOptions } from '../api/check-options.js'
import type { OpenOptions } from '../api/options.js'
import type { Store } from '../api/store.js'
import { openEngine, type Environment } from '../engine/index.js'
import { OpenStore } from './store.js'

/** The public `open`, on a given disk and clock. */
export async function openStore<V>(
  environment: Environment,
  location: string | URL,
  options?: OpenOptions,
): Promise<Store<V>> {
  return new OpenStore<V>(await openEngine(environment, location, checkOpenOptions(options)))
}
