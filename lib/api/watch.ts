import type { Key, RangeOptions } from './options.js'

/** The options of `watch`. A key must meet every bound that is given. */
export interface WatchOptions extends Omit<RangeOptions, 'reverse' | 'limit'> {
  /** Ends the iteration, with no error. */
  signal?: AbortSignal | undefined
}

/** What one commit made of one object. */
export interface Change<V = unknown, K extends Key = string> {
  /** A string, or bytes with `keyEncoding: 'bytes'`. */
  key: K
  /** `undefined` for a delete. */
  value: V | undefined
}
