import { join } from 'node:path'
import { ignore } from '../base/promises.js'
import { listIfPresent, withFile } from '../disk/files.js'
import type { HistorySettings } from '../recovery/entry.js'
import { dataNames } from '../recovery/files/file-names.js'
import { leaveTail } from '../recovery/files/tail.js'
import { HISTORY_DIRECTORY } from '../recovery/history-files.js'
import { skimLog } from '../recovery/log/stream-log.js'
import { METHODS, readStore } from '../recovery/open-directory.js'
import type {
  DurableState,
  FilePosition,
  RecoveryContext,
  RecoveryManager,
} from '../recovery/recovery-manager.js'

// What history needs to know of a store: its branch, its directories, and how far its newest data
// file may be read. Here, the `directory` of a context is the store's.

/** A store without its objects. */
export type StoreSummary = Pick<
  DurableState,
  'method' | 'storeId' | 'timeline' | 'shapes' | 'settings' | 'filePosition'
>

/** A store whose commits are read, by its own writer or by a reader. */
export interface StoreView {
  readonly state: StoreSummary
  /** A context on the plain disk for the store's directory, and one for its mirror. */
  readonly copies: readonly RecoveryContext[]
  /** Resolves with an end of the newest data file, up to which all is synced and `state` is covered. */
  syncedEnd(): Promise<FilePosition>
}

/** The view of a store's own writer. The end is taken in the tick of the call. */
export function writerView(
  context: RecoveryContext,
  mirror: string | undefined,
  manager: RecoveryManager,
): StoreView {
  return {
    state: manager,
    copies: copiesOf(context, mirror),
    async syncedEnd() {
      const end = manager.filePosition
      await manager.flush()
      return end
    },
  }
}

/** The view of a reader, whose `state` stays as it is while a live writer may go on to newer files. */
export function readerView(
  context: RecoveryContext,
  mirror: string | undefined,
  state: StoreSummary,
): StoreView {
  const copies = copiesOf(context, mirror)
  let end = state.filePosition
  return {
    state,
    copies,
    async syncedEnd() {
      const listings = await Promise.all(
        copies.map(({ disk, directory }) => listIfPresent(disk, directory)),
      )
      if (dataNames(listings.flat()).some(({ generation }) => generation > end.generation)) {
        end = (await summarize({ ...context, warn: ignore, progress: ignore }, mirror)).filePosition
      }
      return end
    },
  }
}

/** Recovers a store as a read-only `open` does, but keeps none of its objects in memory. */
export function summarize(context: RecoveryContext, mirror?: string): Promise<StoreSummary> {
  return readStore(context, { mirror }, async (own, located): Promise<StoreSummary> => {
    if (located.method === 'shadow') {
      const state = await METHODS.shadow.read(own, located)
      await state.close()
      return state
    }
    return withFile(own.disk, located.path, async (file) => {
      const { header, tail, bookkeeping } = await skimLog(own, located, file)
      await leaveTail(own, tail)
      const { timeline, shapes, settings } = bookkeeping
      const filePosition = { generation: header.generation, end: tail.tip.end }
      return { method: 'log', storeId: header.storeId, timeline, shapes, settings, filePosition }
    })
  })
}

/** Returns a context for each directory that holds the store's history under these settings. */
export function historyContexts(
  { copies }: StoreView,
  { directory }: HistorySettings,
): RecoveryContext[] {
  if (directory !== undefined) return [{ ...copies[0], directory }]
  return copies.map((copy) => ({ ...copy, directory: join(copy.directory, HISTORY_DIRECTORY) }))
}

/** Returns a context for a store's directory, and one for its mirror. */
export function copiesOf(context: RecoveryContext, mirror: string | undefined): RecoveryContext[] {
  return mirror === undefined ? [context] : [context, { ...context, directory: mirror }]
}
