import { checkInMemoryOptions, checkOpenOptions } from '../api/check-options.js'
import type { InMemoryOptions, OpenOptions } from '../api/options.js'
import type { Store } from '../api/store.js'
import { ignore } from '../base/promises.js'
import {
  directoryOf,
  inMemory,
  OPAQUE,
  openEngine,
  typeTableOf,
  type Engine,
  type EngineOptions,
  type Environment,
} from '../engine/index.js'
import { OpenStore } from './store.js'

/** How to open a store, beyond what users can ask for. */
export interface InternalOptions {
  /** Joins a store that is shared or last was, and never takes over for others. Opens any other as a plain writer. */
  readonly asGuest?: boolean
  /** Reads instances of users' classes as opaque ones, and so needs no `types`. */
  readonly isOpaque?: boolean
}

/** The public `open`, on a given disk and clock. */
export async function openStore<V>(
  environment: Environment,
  location: string | URL,
  options?: OpenOptions,
  internal?: InternalOptions,
): Promise<Store<V>> {
  return storeOn(await openAnyEngine(environment, location, checkOpenOptions(options), internal))
}

/** Each store in memory gets a number, so that messages and diagnostic events tell them apart. */
let storesInMemory = 0

/** The public `openInMemory`. The disk of `environment` takes only backups. */
export async function openMemoryStore<V>(
  environment: Environment,
  options?: InMemoryOptions,
): Promise<Store<V>> {
  const checked = checkInMemoryOptions(options)
  const location = `/in-memory-${++storesInMemory}`
  return storeOn(await openAnyEngine(inMemory(environment), location, checked))
}

/** Makes the store that users hold, or else closes the engine. */
export async function storeOn<V>(engine: Engine): Promise<Store<V>> {
  try {
    return new OpenStore<V>(engine)
  } catch (error) {
    // The store asks for the engine's position at once, and a shared engine may fail to read that.
    await engine.close().catch(ignore)
    throw error
  }
}

/** Opens the engine that checked `options` call for. The code for sharing is loaded only if needed. */
export async function openAnyEngine(
  environment: Environment,
  location: string | URL,
  options: OpenOptions,
  { asGuest = false, isOpaque = false }: InternalOptions = {},
): Promise<Engine> {
  const isGuest = asGuest && options.readOnly !== true
  const typeTable = isOpaque ? OPAQUE : options.types && typeTableOf(options.types)
  if (options.shared !== true && !isGuest)
    return openEngine(
      environment,
      location,
      typeTable ? { ...detached(options), typeTable } : options,
    )
  const directory = directoryOf(location)
  const own: EngineOptions = { ...detached(options), typeTable }
  const { openGuestEngine, openSharedEngine } = await import('../sharing/open-shared.js')
  return (isGuest ? openGuestEngine : openSharedEngine)(environment, directory, own)
}

/** Copies what is needed again at a takeover, by when the caller may have wiped a key or moved. */
export function detached(options: OpenOptions): OpenOptions {
  const { recovery, durability, concurrency, deadlock, lockTimeout, memoryLimit } = options
  const { cacheSize } = options
  const { mirror, history, encryption, readOnly, create, wait, onWarning, onProgress } = options
  return {
    ...{ recovery, durability, concurrency, deadlock, lockTimeout, memoryLimit },
    ...{ cacheSize, history, readOnly, create, wait, onWarning, onProgress },
    mirror: mirror === undefined ? undefined : directoryOf(mirror),
    encryption: encryption && {
      key: Uint8Array.from(encryption.key),
      previous: encryption.previous?.map((key) => Uint8Array.from(key)),
    },
  }
}
