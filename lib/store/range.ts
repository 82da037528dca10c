import { PactError } from '../errors.js'

/** The items of a range, which later commits do not change. No item is `undefined`. */
export interface RangeItems<Item> {
  /** Returns a function that gives each item in turn, from the first, and then `undefined`. */
  start(): () => Item | undefined
  /** Lets go of the versions that the items are made from. */
  release?(): void
}

/**
 * What the synchronous `range()` and `keys()` return. Each iteration starts anew and shows the moment
 * of that call, so reaching the end releases nothing: the range keeps its objects until it is disposed
 * of or is garbage.
 *
 * The public type is a plain `Iterable`. Adding `Disposable` to it would break the programs that
 * implement or mock `Reader`.
 */
export class Range<Item> implements Iterable<Item>, Disposable {
  /** `undefined` once the range has been disposed of. */
  #items: RangeItems<Item> | undefined
  readonly #limit: number
  /** Throws if the store or the snapshot that made this range has been closed. */
  readonly #checkReaderOpen: () => void

  constructor(items: RangeItems<Item>, limit: number, checkReaderOpen: () => void) {
    this.#items = items
    this.#limit = limit
    this.#checkReaderOpen = checkReaderOpen
  }

  [Symbol.iterator](): IterableIterator<Item> {
    let read: (() => Item | undefined) | undefined
    let left = this.#limit
    return {
      next: () => {
        this.#checkReaderOpen()
        if (this.#items === undefined) throw rangeDisposed()
        const value = left-- > 0 ? (read ??= this.#items.start())() : undefined
        return value === undefined ? { done: true, value: undefined } : { done: false, value }
      },
      [Symbol.iterator]() {
        return this
      },
    }
  }

  /** Lets go of the old versions, and ends any iteration that is under way. Safe to repeat. */
  [Symbol.dispose](): void {
    this.#items?.release?.()
    this.#items = undefined
  }
}

function rangeDisposed(): PactError {
  return new PactError('PACT_CLOSED', 'The range has been disposed of. Call range() again.')
}
