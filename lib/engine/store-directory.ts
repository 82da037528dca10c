// Operations on the directory of a store that is not open in this process. Each takes the disk and
// clock, a location, and options. Only `destroyStore` changes the directory or takes its lock. Like
// a read-only `open`, `overviewOf` and `streamStore` also work beside a live writer.
import { checkSalvageOptions } from '../api/check-options.js'
import type { OpenOptions, RecoveryMethod } from '../api/options.js'
import type { SalvageOptions, SalvageResult } from '../api/salvage.js'
import { MiB } from '../base/limits.js'
import { COLLECTION_KEYS } from '../codec/key-range.js'
import { DEFINITION_KEYS } from '../codec/key-range.js'
import { ValueCodec } from '../codec/value-codec.js'
import type { Environment } from '../disk/disk.js'
import type { PactError } from '../errors.js'
import { sortSpaceIn } from '../history/state-at.js'
import { holdsLevelDb, isLevelDb } from '../recovery/directory.js'
import type { HistorySettings, Metadata } from '../recovery/entry.js'
import { fileHeaderOf } from '../recovery/files/file-header.js'
import {
  dataNames,
  EPOCH_HISTORY_NAME,
  PARTIAL_NAME,
  PUBLISHED_NAME,
} from '../recovery/files/file-names.js'
import { hasCurrentKey } from '../recovery/files/framed-file.js'
import type { Finding } from '../recovery/inspect/findings.js'
import { inspectDirectory } from '../recovery/inspect/inspect-directory.js'
import { ExternalSort, type SortSpace } from '../recovery/log/external-sort.js'
import { streamLog, type StoreStream } from '../recovery/log/stream-log.js'
import { hasStore, METHODS, openForReading, readStore } from '../recovery/open-directory.js'
import type { TimedPosition } from '../recovery/position.js'
import type { DiskStats, RecoveryContext } from '../recovery/recovery-manager.js'
import { destroyStore as removeFiles } from '../recovery/remove-store.js'
import type { SalvageContext, SalvagedContents } from '../recovery/salvage/salvage-context.js'
import { salvageDirectory } from '../recovery/salvage/salvage-directory.js'
import { liveBytesOf } from '../recovery/saved-tokens.js'
import { directoryOf, mirrorOf, separateDirectory } from './locations.js'
import { contextFor, type ContextOptions } from './recovery-context.js'

const SORT_MEMORY = 32 * MiB

/** True if the directory or its mirror holds a store. Rejects for a place that `open` refuses. */
export async function storeExists(
  environment: Environment,
  location: string,
  options: ContextOptions & Pick<OpenOptions, 'mirror'>,
): Promise<boolean> {
  const context = contextFor(environment, location, options)
  return hasStore(context, await mirrorOf(context, options))
}

/** If the directory holds a LevelDB database, returns the error that says how to import it. */
export async function levelDbRefusal(
  environment: Environment,
  location: string,
): Promise<PactError | undefined> {
  const names = await namesIn(environment, location)
  return isLevelDb(names) ? holdsLevelDb(directoryOf(location)) : undefined
}

/** True if the store in this directory has ever been opened with a mirror. */
export async function hasHadMirror(environment: Environment, location: string): Promise<boolean> {
  return (await namesIn(environment, location)).includes(EPOCH_HISTORY_NAME)
}

/** True if the last writer that opened this directory, as a store or as a mirror, shared it. */
export async function wasLastShared(environment: Environment, location: string): Promise<boolean> {
  return (await namesIn(environment, location)).includes(PUBLISHED_NAME)
}

/** True if every data file is under `encryption.key`. A file that cannot be read counts as not. */
export async function isUnderKey(
  environment: Environment,
  location: string,
  options: ContextOptions,
): Promise<boolean> {
  const context = contextFor(environment, location, options)
  const names = dataNames(await namesIn(environment, location))
  for (const name of names) {
    const header = await fileHeaderOf(context.disk, context.directory, name).catch(() => undefined)
    if (header === undefined || !hasCurrentKey(context, header)) return false
  }
  return names.length > 0
}

/** True if the directory holds an unfinished copy of a store, which does not open. */
export async function holdsPartialCopy(
  environment: Environment,
  location: string,
): Promise<boolean> {
  return (await namesIn(environment, location)).includes(PARTIAL_NAME)
}

/** Lists a directory. One that is missing or unreadable counts as empty. */
function namesIn({ disk }: Environment, location: string): Promise<string[]> {
  return disk.list(directoryOf(location)).catch(() => [])
}

/** Removes a store that is not in use, and its directory if that holds nothing else. */
export async function destroyStore(environment: Environment, location: string): Promise<void> {
  await removeFiles(contextFor(environment, location, {}))
}

/** A summary of a store, with the parts that the public `stats()` does not show. */
export interface Overview extends DiskStats {
  readonly method: RecoveryMethod
  readonly objects: number
  /** The number of collections and queues. */
  readonly collections: number
  readonly liveBytes: number
  readonly metadata: Metadata
  readonly position: TimedPosition
  /** The setting that the store remembers, or `undefined` if history is off. */
  readonly history: HistorySettings | undefined
}

/** Recovers a store as a read-only `open` does, and summarizes it. */
export async function overviewOf(
  environment: Environment,
  location: string,
  options: ContextOptions,
): Promise<Overview> {
  const context = contextFor(environment, location, options)
  const state = await openForReading(context, {})
  const { method, objects, metadata, timeline, settings } = state
  const overview = {
    ...state.stats(),
    method,
    objects: objects.size,
    collections: objects.count(DEFINITION_KEYS),
    liveBytes: liveBytesOf(objects),
  }
  await state.close()
  return { ...overview, metadata, position: timeline.position, history: settings.history }
}

/** For reading a store that need not fit in memory. */
export interface StreamOptions extends ContextOptions {
  /** The memory and scratch files in which a log is sorted by key. */
  readonly space: SortSpace
}

/** Opens a store of any size for reading in key order, in bounded memory. */
export async function streamStore(
  environment: Environment,
  location: string,
  options: StreamOptions,
): Promise<{ store: StoreStream; codec: ValueCodec }> {
  const context = contextFor(environment, location, options)
  const store = await openStream(context, options.space)
  return { store, codec: new ValueCodec(store.shapes).opaque }
}

/** Does the work of `streamStore`. A log must be sorted, but a version store is in key order. */
export function openStream(context: RecoveryContext, space: SortSpace): Promise<StoreStream> {
  return readStore(context, {}, async (own, located) => {
    if (located.method === 'log') return streamLog(own, located, space)
    const state = await METHODS[located.method].read(own, located)
    const { method, inDoubt, metadata, objects } = state
    return {
      method,
      inDoubt,
      metadata,
      shapes: state.shapes,
      timeline: state.timeline,
      settings: state.settings,
      mostObjects: objects.size,
      mostBytes: objects.bytes,
      cursor: (range, reverse) => objects.cursor(range, reverse),
      close: () => state.close(),
    }
  })
}

/** Lists the files, frames and entries of a store as they lie on disk, damaged ones included. */
export function inspectStore(
  environment: Environment,
  location: string,
  options: ContextOptions,
): AsyncGenerator<Finding> {
  return inspectDirectory(contextFor(environment, location, options))
}

/** Lets a sort spill into a new store's directory, which is made only when that is needed. */
export function sortSpaceFor(newStore: RecoveryContext, like: string): SortSpace {
  const space = sortSpaceIn(newStore, like, SORT_MEMORY)
  return {
    ...space,
    async createFile() {
      await newStore.disk.makeDirectory(newStore.directory)
      return space.createFile()
    },
  }
}

/**
 * Writes what a damaged store still holds to a new store in `into`, and reports what was lost.
 * Collections are a higher layer, so their repair is passed in. It is called only if there are any,
 * and the sorts that it makes can be read until the new store is written.
 */
export async function salvageStore(
  environment: Environment,
  location: string | URL,
  into: string | URL,
  options?: SalvageOptions,
  repairCollections?: (
    salvage: SalvageContext,
    contents: SalvagedContents,
    newSort: () => ExternalSort,
  ) => Promise<SalvagedContents>,
): Promise<SalvageResult> {
  const context = contextFor(environment, location, checkSalvageOptions(options))
  const directory = await separateDirectory(context, into, 'new store')
  const space = sortSpaceFor({ ...context, directory }, context.directory)
  const sorts: ExternalSort[] = []
  const newSort = (): ExternalSort => {
    const sort = new ExternalSort(context, space, 'oldest first')
    sorts.push(sort)
    return sort
  }
  try {
    return await salvageDirectory(context, directory, async (salvage, contents) => {
      const hasCollections = contents.read(COLLECTION_KEYS).next() !== undefined
      return hasCollections && repairCollections
        ? repairCollections(salvage, contents, newSort)
        : contents
    })
  } finally {
    for (const sort of sorts) await sort.close()
  }
}
