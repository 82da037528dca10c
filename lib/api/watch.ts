import type { Key, RangeOptions } from './options.js'

/** The options of `watch`. A key must meet every bound that is given. */
export interface WatchOptions extends Omit<RangeOptions, 'reverse' | 'limit'> {
  /** Ends the iteration, with no error. */
  signal?: AbortSignal | undefined
}

/** One commit's change to one object. */
export interface Change<V = unknown, K extends Key = string> {
  /** A string, or bytes with `keyEncoding: 'bytes'`. */
  key: K
  /** The new value, or `undefined` if the object was deleted. */
  value: V | undefined
}
