import { checkRangeOptions } from '../api/check-options.js'
import type { TransactionOptions } from '../api/options.js'
import { MAX_SUBTRANSACTION_DEPTH } from '../base/limits.js'
import { handled, rejected } from '../base/promises.js'
import { encodeRange, type KeyRange } from '../codec/key-range.js'
import { decodeKey, encodeKey, type Key } from '../codec/keys.js'
import { PactError } from '../errors.js'
import { queueOf } from './context.js'
import { withLabel } from './failures.js'
import { RetryLoop, within, type Work } from './retry-loop.js'
import type { Transaction } from './transaction.js'
import { watched } from './watched-promise.js'

// What all handles on a transaction do alike, whether they work on this store or on another node.

export function keyToWrite(tx: Transaction, key: unknown): Key {
  tx.checkUsable('write')
  queueOf(tx.engine)
  return encodeKey(key)
}

/**
 * Nobody may be awaiting the write, so its transaction fails. If that has ended, it is a warning.
 */
export function failWrite(tx: Transaction, thrown: unknown): Promise<never> {
  const error = withLabel(thrown, tx.label)
  if (!tx.isEnding) {
    tx.fail(error)
    return handled(rejected(error))
  }
  const failure = watched<never>((promise) => {
    tx.engine.clock.nextTurn(() => {
      if (promise.isAwaited || tx.state === 'aborted') return
      const message = `A write came after the end of ${tx.describe()}, and was not stored.`
      tx.engine.warn('PACT_LATE_WRITE', message, error)
    })
  })
  failure.reject(error)
  return failure.promise
}

export function checkRoomToNest(tx: Transaction): void {
  if (tx.nesting < MAX_SUBTRANSACTION_DEPTH) return
  const message = 'Subtransactions are nested past the limit of 256. Check for endless recursion.'
  throw new PactError('PACT_LIMIT', message)
}

/** `plan` checks the caller's arguments. If it throws, that is the subtransaction's failure. */
export function startChild<T>(tx: Transaction, plan: () => [Work<T>, TransactionOptions]) {
  try {
    tx.checkUsable('write')
    const [work, options] = plan()
    checkRoomToNest(tx)
    return RetryLoop.start(tx.engine, within(tx), work, options)
  } catch (error) {
    if (tx.isEnding) return failWrite(tx, error)
    const outcome = tx.parts.newOutcome<T>()
    outcome.reject(withLabel(error, tx.label))
    return outcome.promise
  }
}

/** One walk through a range, which gives values in some encoded form. */
export interface Walk<Encoded> {
  /** At most `wanted` entries will be asked for, this one among them. */
  next(wanted: number): Promise<readonly [Key, Encoded] | undefined>
  decode(encoded: Encoded): unknown
  close?(): void
}

/** Bad options throw at once. */
export function entriesOf<Encoded>(
  tx: Transaction,
  options: unknown,
  startWalk: (range: KeyRange, reverse: boolean) => Walk<Encoded>,
): AsyncIterable<[string | Uint8Array, unknown]> {
  const checked = checkRangeOptions(options)
  const { reverse = false, limit = Infinity, keyEncoding = 'utf8' } = checked
  const range = encodeRange(checked)
  return {
    async *[Symbol.asyncIterator]() {
      const walk = startWalk(range, reverse)
      try {
        for (let left = limit; left > 0; left--) {
          tx.checkUsable('read')
          const found = await walk.next(left)
          if (found === undefined) return
          yield [decodeKey(found[0], keyEncoding), walk.decode(found[1])]
        }
      } finally {
        walk.close?.()
      }
    },
  }
}
