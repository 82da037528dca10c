import type { RangeOptions } from '../../api/options.js'
import {
  decodeKeyOf,
  encodeRange,
  type Cursor,
  type StoreStream,
  type ValueCodec,
} from '../../engine/index.js'
import { showProgress } from '../progress.js'

const PROGRESS_STEP = 256

/** An export's one pass through a range. */
export class Walk {
  /** How many have been handed on. */
  records = 0
  readonly #cursor: Cursor
  readonly #codec: ValueCodec
  readonly #limit: number
  readonly #total: number | undefined
  readonly #showsProgress: boolean

  constructor(store: StoreStream, codec: ValueCodec, range: RangeOptions, showsProgress: boolean) {
    this.#cursor = store.cursor(encodeRange(range), range.reverse ?? false)
    this.#codec = codec
    this.#limit = range.limit ?? Infinity
    this.#total = Object.keys(range).length === 0 ? store.mostObjects : undefined
    this.#showsProgress = showsProgress
  }

  *map<T>(convert: (key: Uint8Array, value: unknown) => T, signal?: AbortSignal): Generator<T> {
    while (this.records < this.#limit) {
      const version = this.#cursor.next()
      if (version === undefined) return
      signal?.throwIfAborted()
      yield convert(decodeKeyOf(version, 'bytes') as Buffer, this.#codec.decode(version))
      if (++this.records % PROGRESS_STEP === 0 && this.#showsProgress) {
        showProgress('export', this.records, this.#total, 'records')
      }
    }
  }
}
