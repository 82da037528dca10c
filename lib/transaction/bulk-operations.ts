import { show } from '../api/check-options.js'
import { MAX_LOCKED_KEYS, MAX_TRANSACTION_BYTES } from '../base/limits.js'
import { splitAfter, successor, type KeyRange } from '../codec/key-range.js'
import { encodeKey, type Key } from '../codec/keys.js'
import { isDeletion, makeDeletion, versionSize, type Version } from '../codec/version.js'
import type { Access, Isolation, Wait } from '../concurrency/concurrency-control.js'
import { PactError } from '../errors.js'
import type { TransactionContext } from './context.js'
import { tooLarge } from './failures.js'
import type { BulkAccess, Entries, LocalTransaction, RangeCursor } from './local-transaction.js'
import { MergingIterator } from './merging-iterator.js'
import { RangeScan, type OperationOrder } from './range-scan.js'
import type { TentativeVersions } from './tentative-versions.js'

// The operations of a transaction on many keys of its own store: `count`, `keys`, `getMany`,
// `putMany` and `deleteRange`.
//
// Each but `keys` is one step in the order of the transaction's operations, and costs one promise.
// A step is a generator that yields whatever it must wait for: a lock, or the event loop's next turn.
//
// - Later operations queue behind a step until all of it is done.
// - Each key is read or written in the tick in which it is granted.
// - A write that fails halfway aborts the transaction, so no part of it can commit.

/** Keys are locked in groups of this many, and the event loop may turn after each. */
const GROUP = 256

type Step<T> = Generator<Promise<void>, T, void>

/** What bulk operations need of their transaction. */
export interface BulkTransaction extends Pick<LocalTransaction, 'fail'> {
  readonly context: TransactionContext
  readonly versions: TentativeVersions
  readonly isolation: Isolation
}

/** A transaction's operations on many keys of its own store. `BulkAccess` describes each method. */
export class BulkOperations implements BulkAccess<Version> {
  readonly sizeOf = sizeOfVersion
  readonly #tx: BulkTransaction
  readonly #order: OperationOrder

  constructor(tx: BulkTransaction, order: OperationOrder) {
    this.#tx = tx
    this.#order = order
  }

  count(range: KeyRange): Promise<number> {
    const { isolation, versions } = this.#tx
    return this.#order.perform(
      () => (range.from < range.to ? isolation.scan(range) : undefined),
      () => countVisible(versions, range),
    )
  }

  scanKeys(range: KeyRange, reverse: boolean): RangeCursor<unknown> {
    return new RangeScan(this.#tx, this.#order, range, reverse, undefined, true)
  }

  readAll<T>(
    keys: readonly Key[],
    forUpdate: boolean,
    use: (version: Version | undefined) => T,
  ): Promise<T[]> {
    const results: T[] = []
    const read = (i: number): void => void results.push(use(this.#tx.versions.read(keys[i])))
    return this.#perform(this.#forEachKey(keys, forUpdate ? 'update' : 'read', read), () => results)
  }

  writeAll({ keys, values }: Entries<Version>): Promise<void> {
    const write = (i: number): void => this.#tx.versions.write(keys[i], values[i])
    return this.#perform(
      this.#abortOnError(this.#forEachKey(keys, 'write', write)),
      () => undefined,
    )
  }

  deleteRange(range: KeyRange): Promise<number> {
    return this.#perform(this.#abortOnError(this.#deleteRange(range)), (count) => count)
  }

  /** The whole range is locked first, so that no other transaction can add a key to it. */
  *#deleteRange(range: KeyRange): Step<number> {
    const { versions, isolation } = this.#tx
    if (range.from >= range.to) return 0
    for (let wait; (wait = isolation.scan(range));) yield wait
    const iterator = new MergingIterator(versions, false, true)
    let count = 0
    for (let rest = range, isDone = false; !isDone;) {
      const keys: Key[] = []
      while (keys.length < GROUP && !isDone) {
        const key = iterator.seek(rest)
        isDone = key === undefined
        if (key === undefined) break
        const split = splitAfter(rest, key, false)
        rest = split.rest
        // Earlier deletions are skipped from now on, or each repeat of the call would take longer.
        if (iterator.version() === undefined) versions.noteEmpty(split.passed)
        else keys.push(key)
      }
      yield* this.#forEachKey(keys, 'write', (i) => {
        // A subtransaction may have deleted the key during a wait.
        const own = versions.intentions.get(keys[i])
        if (own === undefined || !isDeletion(own.bytes, own.at)) count++
        versions.write(keys[i], makeDeletion(keys[i]))
      })
    }
    return count
  }

  *#forEachKey(keys: readonly Key[], access: Access, act: (index: number) => void): Step<void> {
    const { isolation, context } = this.#tx
    for (let start = 0; start < keys.length; start += GROUP) {
      const end = Math.min(start + GROUP, keys.length)
      const asked = isolation.askAhead?.(keys.slice(start, end), access)
      if (asked !== undefined) yield asked
      for (let i = start; i < end; i++) {
        for (let wait; (wait = isolation.access(keys[i], access));) yield wait
        act(i)
      }
      const pause = end - start === GROUP ? context.pacer.pause() : undefined
      if (pause !== undefined) yield pause
    }
  }

  *#abortOnError<T>(step: Step<T>): Step<T> {
    try {
      return yield* step
    } catch (error) {
      this.#tx.fail(error)
      throw error
    }
  }

  #perform<T, R>(step: Step<T>, finish: (result: T) => R): Promise<R> {
    let result: T
    const advance = (): Wait => {
      const next = step.next()
      if (next.done !== true) return next.value
      result = next.value
      return undefined
    }
    return this.#order.perform(advance, () => finish(result))
  }
}

/** Looks at each key that has an unsaved version, and lets the saved objects count the rest. */
function countVisible(versions: TentativeVersions, { from, to }: KeyRange): number {
  const { objects } = versions.shared.durable
  let count = 0
  while (from < to) {
    const key = versions.firstUnsavedKey({ from, to })
    count += objects.count({ from, to: key ?? to })
    if (key === undefined) break
    if (versions.read(key) !== undefined) count++
    from = successor(key)
  }
  return count
}

/** The size of a version in bytes, for `encodeEntries`. */
export function sizeOfVersion({ bytes, at }: Version): number {
  return versionSize(bytes, at)
}

/** Checks and encodes the keys of a `getMany`. */
export function encodeKeys(keys: unknown): Key[] {
  checkIterable(keys, 'The keys of getMany must be an iterable of keys, such as an array')
  const encoded: Key[] = []
  for (const key of keys) {
    if (encoded.length === MAX_LOCKED_KEYS) throw tooManyKeys('getMany')
    encoded.push(encodeKey(key))
  }
  return encoded
}

/**
 * Checks and copies the entries of a `putMany`. The limits of a transaction are checked on the way,
 * so that an endless iterable ends in an error before it fills memory.
 */
export function encodeEntries<Stored>(
  entries: unknown,
  encode: (key: Key, value: unknown) => Stored,
  sizeOf: (stored: Stored) => number,
): Entries<Stored> {
  checkIterable(entries, 'The entries of putMany must be an iterable of [key, value]')
  const keys: Key[] = []
  const values: Stored[] = []
  let bytes = 0
  for (const entry of entries) {
    if (!Array.isArray(entry) || entry.length !== 2) {
      throw new TypeError(
        `Entry ${keys.length} of putMany must be [key, value], not ${show(entry)}`,
      )
    }
    if (keys.length === MAX_LOCKED_KEYS) throw tooManyKeys('putMany')
    const key = encodeKey(entry[0])
    const stored = encode(key, entry[1])
    if ((bytes += sizeOf(stored)) > MAX_TRANSACTION_BYTES) throw tooLarge('writes')
    keys.push(key)
    values.push(stored)
  }
  return { keys, values }
}

/** A string and bytes are iterable too, but each is one key. */
function checkIterable(value: unknown, rule: string): asserts value is Iterable<unknown> {
  const isObject = typeof value === 'object' && value !== null && !ArrayBuffer.isView(value)
  if (isObject && Symbol.iterator in value) return
  const isAsync = isObject && Symbol.asyncIterator in value
  const advice = isAsync ? '. Collect an async iterable into arrays, and pass each.' : ''
  throw new TypeError(`${rule}, not ${show(value)}${advice}`)
}

function tooManyKeys(method: string): PactError {
  const message = `${method} was given more than the limit of ${MAX_LOCKED_KEYS} keys. Split them among several transactions.`
  return new PactError('PACT_LIMIT', message)
}
