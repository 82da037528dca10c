// The way into a shared store. A thread's shared opens of one directory use one `SharedEngine`, and
// each gets a handle on it. The registry of those engines hangs on `globalThis`, so that a bundler's or
// a hot reloader's copies of this module find each other's.
import { createHash } from 'node:crypto'
import type { OpenOptions, Progress } from '../api/options.js'
import { ignore, Mutex } from '../base/promises.js'
import type { PactWarning } from '../base/warnings.js'
import {
  contextFor,
  liveMembers,
  openEngine,
  progressFor,
  realPathOf,
  system,
  warnerFor,
  wasLastShared,
  withRealPaths,
  type Engine,
  type EngineOptions,
  type Environment,
  type RecoveryContext,
} from '../engine/index.js'
import { codeOf, diagnosisOf, ioError, quote } from '../errors.js'
import { checkAgreement } from './agreed-options.js'
import { EngineHandle } from './engine-handle.js'
import { attach, Member } from './member.js'
import { KeepAlive, SharedEngine } from './shared-engine.js'

/**
 * The package's version. `Engine` is internal, so only copies of one release can use each other's.
 * Another release in the same thread is a member of its own, like another process.
 */
export const RELEASE = '0.1.0'

/** A thread's use of one directory, by writers or by live views. */
interface Slot {
  /** Lets one open, or the last close, go on at a time. */
  readonly mutex: Mutex
  /** The opens that are under way or not yet closed. */
  users: number
  engine: CommonEngine | undefined
}

/** Each environment but the system's stands for a thread of its own, as in a simulation. */
const registries = new WeakMap<Environment, Map<string, Slot>>()

function registryOf(environment: Environment): Map<string, Slot> {
  if (environment === system) {
    const global = globalThis as Record<symbol, Map<string, Slot> | undefined>
    return (global[Symbol.for(`pactdb.shared.${RELEASE}`)] ??= new Map<string, Slot>())
  }
  const registry = registries.get(environment) ?? new Map<string, Slot>()
  registries.set(environment, registry)
  return registry
}

/** Opens a shared store, or with `readOnly` a live view. The options are checked, and the engine's to keep. */
export async function openSharedEngine(
  environment: Environment,
  location: string,
  given: EngineOptions,
): Promise<Engine> {
  const registry = registryOf(environment)
  const { directory, options } = await resolveLinks(environment, location, given)
  const key = JSON.stringify([directory, viewKeyOf(options)])
  const slot = registry.get(key) ?? { mutex: new Mutex(), users: 0, engine: undefined }
  registry.set(key, slot)
  slot.users++
  const leave = (): void => {
    if (--slot.users === 0) registry.delete(key)
  }
  try {
    return await slot.mutex.runExclusive(async () => {
      const reused = await slot.engine?.reuse(directory, options, leave)
      if (reused !== undefined) return reused
      slot.engine = await CommonEngine.open(environment, directory, options, false)
      return slot.engine.handleFor(options, leave)
    })
  } catch (error) {
    leave()
    throw ioError(`${quote(directory)} could not be opened`, error)
  }
}

/**
 * Opens a store for a short task, such as the command's. If the store is shared, or its last writer
 * shared it, this is a guest, which never takes over for others. Otherwise it is a plain writer.
 */
export async function openGuestEngine(
  environment: Environment,
  location: string,
  given: EngineOptions,
): Promise<Engine> {
  const { directory, options } = await resolveLinks(environment, location, given)
  const members = await liveMembers({ ...environment, directory }, 'keep dead').catch(() => [])
  const isAlone = !members.some(({ isOwner, hasOptions }) => isOwner || hasOptions)
  if (isAlone && !(await wasLastShared(environment, directory)))
    return openEngine(environment, location, given)
  try {
    const engine = await CommonEngine.open(environment, directory, options, true)
    return engine.handleFor(options, ignore)
  } catch (error) {
    // The files of a shared store may have been copied to a place where sockets do not work.
    if (isAlone && codeOf(error) === 'PACT_IO') return openEngine(environment, location, given)
    throw ioError(`${quote(directory)} could not be opened`, error)
  }
}

/** A shared store works by real paths, since a deploy may remove the link that its owner was given. */
async function resolveLinks(environment: Environment, location: string, given: EngineOptions) {
  const directory = await realPathOf(environment.disk, location)
  const options = await withRealPaths(contextFor(environment, directory, given), given)
  return { directory, options }
}

/** Views have no agreed options, so two share an engine only if they open the files in the same way. */
function viewKeyOf({ readOnly, recovery, mirror, encryption }: OpenOptions): unknown {
  if (readOnly !== true) return undefined
  const keys = createHash('sha256')
  for (const key of encryption ? [encryption.key, ...(encryption.previous ?? [])] : [])
    keys.update(key)
  return [recovery, mirror, keys.digest('hex')]
}

/** A member, or a live view. */
interface Source {
  readonly shared: SharedEngine
  /** False if a new open must have an engine of its own, as when the directory was made again. */
  isUsable(): boolean | Promise<boolean>
  close(): Promise<void>
}

/** An engine and the opens that use it. It closes with the last of them. */
class CommonEngine {
  readonly #environment: Environment
  readonly #source: Source
  /** The options of each open, for their listeners. */
  readonly #opens: Set<OpenOptions>
  readonly #handles = new Set<EngineHandle>()
  #closing: Promise<void> | undefined

  private constructor(environment: Environment, source: Source, opens: Set<OpenOptions>) {
    this.#environment = environment
    this.#source = source
    this.#opens = opens
  }

  static async open(
    environment: Environment,
    directory: string,
    first: EngineOptions,
    isGuest: boolean,
  ): Promise<CommonEngine> {
    const opens = new Set([first])
    // The engine has no types, because each open's handle has its own.
    const options = { ...first, ...listenersOfAll(opens), typeTable: undefined }
    const context = contextFor(environment, directory, options)
    const source = await (options.readOnly
      ? openView(context, options)
      : Member.open(context, options, isGuest))
    return new CommonEngine(environment, source, opens)
  }

  /** Gives another open a handle, or resolves with `undefined` if this engine cannot serve it. */
  async reuse(
    directory: string,
    options: EngineOptions,
    onClosed: () => void,
  ): Promise<Engine | undefined> {
    const source = this.#source
    const isUsable = this.#closing === undefined && (await source.isUsable())
    if (isUsable && source instanceof Member) {
      const context = contextFor(this.#environment, directory, options)
      await checkAgreement(context, source.agreed, options).catch(async (error: unknown) => {
        // Options are free again once the opens that are closing have closed.
        const closings = [...this.#handles].flatMap(({ closing }) => closing ?? [])
        if (closings.length < this.#handles.size) throw error
        await Promise.allSettled(closings)
      })
    }
    if (isUsable && this.#closing === undefined) return this.handleFor(options, onClosed)
    await this.#closing?.catch(ignore)
    return undefined
  }

  handleFor(options: EngineOptions, onClosed: () => void): Engine {
    this.#opens.add(options)
    const handle = new EngineHandle(
      this.#source.shared,
      warnerFor(options),
      options.typeTable,
      async () => {
        this.#handles.delete(handle)
        // The last open stays a listener, for the warnings of the engine's own close.
        if (this.#handles.size > 0) this.#opens.delete(options)
        else this.#closing = this.#source.close()
        try {
          await this.#closing
        } finally {
          onClosed()
        }
      },
    )
    this.#handles.add(handle)
    return handle
  }
}

/** Returns listeners that pass each event on to those of the opens, once to each function. */
function listenersOfAll(opens: Set<OpenOptions>): Pick<OpenOptions, 'onWarning' | 'onProgress'> {
  return {
    onWarning(warning: PactWarning) {
      const { code, message, cause } = warning
      for (const onWarning of new Set([...opens].map((open) => open.onWarning)))
        warnerFor({ onWarning })(code, message, cause, diagnosisOf(warning))
    },
    onProgress({ task, done, total }: Progress) {
      for (const onProgress of new Set([...opens].map((open) => open.onProgress)))
        progressFor({ onProgress })(task, done, total)
    },
  }
}

/** A live view is an attached engine that never gets a link, so it needs only to read the files. */
async function openView(context: RecoveryContext, options: OpenOptions): Promise<Source> {
  const identify = async () => context.disk.directoryId?.(context.directory).catch(ignore)
  const id = await identify()
  const keepAlive = new KeepAlive(context.clock)
  const role = await attach(context, options, keepAlive)
  try {
    const shared = new SharedEngine(role, options, keepAlive)
    return {
      shared,
      isUsable: async () => (await identify()) === id,
      close: () => shared.closeEarlierRoles().then(() => role.engine.close()),
    }
  } catch (error) {
    // A shared engine reads the files as it starts, which can fail.
    await role.engine.close().catch(ignore)
    throw error
  }
}
