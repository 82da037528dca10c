// Copies a whole store into a new directory: an open store from a snapshot, and a closed one from a
// stream of its files. A copy opens only once it is complete and synced.
import { dirname } from 'node:path'
import type { OpenOptions, RecoveryMethod } from '../api/options.js'
import { ALL_KEYS, DEFINITION_KEYS } from '../codec/key-range.js'
import { compareToKey, isInSecondSpace, type Version } from '../codec/version.js'
import type { Disk, Environment } from '../disk/disk.js'
import { ioError, quote } from '../errors.js'
import type { Cursor } from '../objects/objects.js'
import type { Metadata } from '../recovery/entry.js'
import { readSeal } from '../recovery/files/seal.js'
import {
  contentsOf,
  type Contents,
  type Copy,
  type DurableState,
  type RecoveryContext,
} from '../recovery/recovery-manager.js'
import { checkVacant, writeCopy } from '../recovery/write-copy.js'
import { realPathOf, separateDirectory } from './locations.js'
import { backupContextFor, contextFor, keyringFor } from './recovery-context.js'
import { openStream, type StreamOptions } from './store-directory.js'

/** Writes a new store in `target`, with what `state` holds at the moment of the call. */
export async function backUp(
  context: RecoveryContext,
  state: DurableState,
  target: string,
): Promise<void> {
  await withCopyOf(context, state, (copy) =>
    writeCopy(backupContextFor(context, target), state.method, copy),
  )
  await warnIfInside(context, target)
}

/** Takes a snapshot and calls `write` with it, both in this tick. Releases it when `write` ends. */
export async function withCopyOf(
  context: RecoveryContext,
  state: DurableState,
  write: (copy: Copy) => Promise<void>,
): Promise<void> {
  const snapshot = state.objects.snapshot()
  try {
    const contents = contentsOf(snapshot, state)
    await withProgress(context, 'backup', contents, state.objects.bytes, write)
  } finally {
    snapshot.release?.()
  }
}

/** The options of `copyStore`. */
export interface CopyOptions extends StreamOptions {
  /** Gives the recovery method of the copy, from that of the original. */
  readonly chooseMethod: (original: RecoveryMethod) => RecoveryMethod
  /** The key of the copy, or `false` for a plain copy. By default the copy gets `encryption.key`. */
  readonly newEncryption?: OpenOptions['encryption'] | false
}

/** What `copyStore` has written. */
export interface Copied {
  readonly method: RecoveryMethod
  readonly objects: number
  /** The number of collections and queues. */
  readonly collections: number
  /** The number of prepared transactions, which are in doubt in the copy too. */
  readonly inDoubt: number
  readonly metadata: Metadata
  /** True if the original keeps history, which no copy does. */
  readonly hadHistory: boolean
}

/** Copies a store that is not open in this process, and that need not fit in memory. */
export async function copyStore(
  environment: Environment,
  location: string,
  into: string,
  options: CopyOptions,
): Promise<Copied> {
  const context = contextFor(environment, location, options)
  const { newEncryption = options.encryption } = options
  const keyring = newEncryption === false ? undefined : keyringFor(environment, newEncryption)
  const directory = await separateDirectory(context, into, 'new store')
  const target = { ...context, keyring, directory }
  // The target is checked first, because reading the original may take long.
  await checkVacant(target).catch((error: unknown) => {
    throw ioError(`${quote(target.directory)} could not be written`, error)
  })
  const original = await openStream(context, { ...options.space, keyring })
  try {
    const { inDoubt, metadata, mostBytes } = original
    const method = options.chooseMethod(original.method)
    const cursor = new CountingCursor(original.cursor(ALL_KEYS, false))
    const shapes = original.shapes.all
    const contents = {
      objects: cursor,
      inDoubt: [...inDoubt.values()],
      metadata,
      shapes,
      epochEnds: original.timeline.epochEnds,
    }
    await withProgress(context, 'backup', contents, mostBytes, (copy) =>
      writeCopy(target, method, copy),
    )
    await warnIfInside(context, target.directory)
    const hadHistory = original.settings.history !== undefined
    const { objects, collections } = cursor
    return { method, objects, collections, inDoubt: inDoubt.size, metadata, hadHistory }
  } finally {
    await original.close()
  }
}

/** Passes on a store's objects, and counts the user's own and the collections among them. */
export class CountingCursor implements Cursor {
  objects = 0
  collections = 0
  readonly #cursor: Cursor

  constructor(cursor: Cursor) {
    this.#cursor = cursor
  }

  next(): Version | undefined {
    const version = this.#cursor.next()
    if (version === undefined) return undefined
    const { bytes, at } = version
    const { from, to } = DEFINITION_KEYS
    if (!isInSecondSpace(bytes, at)) this.objects++
    else if (compareToKey(bytes, at, from) >= 0 && compareToKey(bytes, at, to) < 0)
      this.collections++
    return version
  }
}

/** Calls `write` in this tick, and reports how many of the objects' `bytes` it has copied. */
export async function withProgress(
  context: RecoveryContext,
  task: string,
  contents: Contents,
  bytes: number,
  write: (copy: Copy) => Promise<void>,
): Promise<void> {
  // One more unit stands for the final sync, so that the progress is not complete before it.
  const total = bytes + 1
  await write({
    ...contents,
    directory: context.directory,
    onProgress: (copied) => context.progress(task, Math.min(copied, bytes), total),
  })
  context.progress(task, total, total)
}

/** Warns if a finished copy lies within the original. A failure to find out is ignored. */
export async function warnIfInside(context: RecoveryContext, target: string): Promise<void> {
  const around = await ownDirectoryAround(context, target).catch(() => undefined)
  if (around === undefined) return
  const message =
    `The copy in ${quote(target)} is whole, but lies within ${quote(around)}, which holds the ` +
    'store itself or its mirror. Whatever removes that directory takes the copy too. Move it out.'
  context.warn('PACT_BACKUP_INSIDE', message)
}

/**
 * Finds the store's directory or its mirror's among the ancestors of `path`. Comparing store ids
 * finds either one, even through another mount, or when the caller does not know of the mirror.
 */
async function ownDirectoryAround(
  { disk, directory }: RecoveryContext,
  path: string,
): Promise<string | undefined> {
  const own = await realPathOf(disk, directory)
  const id = await sealedStoreId(disk, directory)
  for (let child = await realPathOf(disk, path); dirname(child) !== child; child = dirname(child)) {
    const parent = dirname(child)
    if (parent === own || (id !== undefined && id === (await sealedStoreId(disk, parent))))
      return parent
  }
  return undefined
}

/** Reads the store id from a directory's seal. An unreadable directory counts as holding none. */
async function sealedStoreId(disk: Disk, directory: string): Promise<string | undefined> {
  const seal = await readSeal(disk, directory).catch(() => 'missing' as const)
  return typeof seal === 'string' ? undefined : seal.storeId.toString('hex')
}
