import { isPromiseLike, type Settler } from '../base/promises.js'
import type { Key } from '../codec/keys.js'
import { overtookUpdate, updatedToNothing, withLabel } from './failures.js'
import type { ObjectAccess } from './local-transaction.js'
import type { Transaction } from './transaction.js'

// The rule of `tx.update`, for this store and for another node's alike.
//
// - With a synchronous `change`, no other operation of the transaction falls between the read and
//   the write. So updates of one key that are started together do not lose each other.
// - An async `change` must not hold up other operations, since it may be awaiting them. Instead the
//   transaction aborts if it writes the key in the meantime.
// - An error from `change` rejects the update and leaves the transaction as it was. A read or a
//   write that fails aborts the transaction.

/** Reads an object for update, writes what `change` makes of it, and resolves with that value. */
export function update<V, Stored>(
  tx: Transaction,
  objects: ObjectAccess<Stored>,
  key: Key,
  change: (value: V | undefined) => V | PromiseLike<V>,
): Promise<V> {
  const outcome = tx.subtasks.newOutcome<V>()
  // This resolves with the new value, or with `undefined` if `outcome` is settled in another way.
  const written = objects.readForUpdate(key, (stored) => {
    try {
      const value = change(objects.decode(stored) as V | undefined)
      if (!isPromiseLike(value)) return writeBack(tx, objects, key, value)
      void finishLater(tx, objects, key, stored, value, outcome)
    } catch (error) {
      outcome.reject(error)
    }
    return undefined
  })
  written.then(
    (value) => {
      if (value !== undefined) outcome.resolve(value)
    },
    (error: unknown) => {
      tx.fail(error)
      outcome.reject(error)
    },
  )
  return outcome.promise
}

/**
 * Encodes a user's value for `put` or `update`. A getter of the value is the user's code and may
 * abort the transaction. This then throws, since nothing would release a lock taken after that.
 */
export function encodeToWrite<Stored>(
  tx: Transaction,
  objects: ObjectAccess<Stored>,
  key: Key,
  value: unknown,
): Stored {
  const stored = objects.encode(key, value)
  tx.checkActive()
  return stored
}

/** Writes the new value and returns it, or aborts the transaction and throws. */
function writeBack<V, Stored>(
  tx: Transaction,
  objects: ObjectAccess<Stored>,
  key: Key,
  value: V,
): V | Promise<V> {
  try {
    tx.checkActive()
    if (tx.state !== 'active') throw tx.finishedError()
    if (value === undefined) throw updatedToNothing(key)
    const sent = objects.writeBack(key, encodeToWrite(tx, objects, key, value))
    return sent === undefined ? value : sent.then(() => value)
  } catch (thrown) {
    const error = withLabel(thrown, tx.label)
    tx.fail(error)
    throw error
  }
}

/** Awaits an async `change` as a subtask, and then reads the key again to write it. */
async function finishLater<V, Stored>(
  tx: Transaction,
  objects: ObjectAccess<Stored>,
  key: Key,
  before: Stored | undefined,
  changing: PromiseLike<V>,
  outcome: Settler<V>,
): Promise<void> {
  const wasOverwritten = objects.watch(key, before)
  const endSubtask = tx.beginSubtask()
  try {
    const value = await changing
    tx.checkActive()
    const written = objects.readForUpdate(key, (current) => {
      if (wasOverwritten(current)) tx.fail(overtookUpdate(key))
      return writeBack(tx, objects, key, value)
    })
    outcome.resolve(await written)
  } catch (error) {
    outcome.reject(error)
  }
  endSubtask()
}
