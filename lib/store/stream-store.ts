import {
  METHODS,
  readStore,
  streamLog,
  type RecoveryContext,
  type SortSpace,
  type StoreStream,
} from '../engine/index.js'

/**
 * Opens a store of any size for reading in key order, in bounded memory. Like a read-only `open`,
 * it changes nothing and works beside a live writer.
 */
export function streamStore(context: RecoveryContext, space: SortSpace): Promise<StoreStream> {
  return readStore(context, {}, async (own, located) => {
    if (located.method === 'log') return streamLog(own, located, space)
    const state = await METHODS[located.method].read(own, located)
    const { method, inDoubt, metadata, objects } = state
    return {
      method,
      inDoubt,
      metadata,
      mostObjects: objects.size,
      mostBytes: objects.bytes,
      cursor: (range, reverse) => objects.cursor(range, reverse),
      close: () => state.close(),
    }
  })
}
