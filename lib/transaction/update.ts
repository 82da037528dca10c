import { isPromiseLike, type Settler } from '../base/promises.js'
import type { Key } from '../codec/keys.js'
import type { Version } from '../codec/version.js'
import { overtookUpdate, updatedToNothing, withLabel } from './failures.js'
import type { Transaction } from './transaction.js'

/**
 * Reads, changes and writes an object in one step, so that updates which one transaction starts
 * together do not lose each other. An error from `change` leaves the transaction as it was.
 */
export function update<V>(
  tx: Transaction,
  key: Key,
  change: (version: Version | undefined) => V | PromiseLike<V>,
): Promise<V> {
  const outcome = tx.parts.newOutcome<V>()
  const changed = tx.read(key, 'update', (version) => {
    try {
      const value = change(version)
      if (!isPromiseLike(value)) return [write(tx, key, value)]
      // An async `change` must not hold up the operations that it may itself be awaiting.
      void finishLater(tx, key, value, outcome)
    } catch (error) {
      outcome.reject(error)
    }
    return []
  })
  changed.then(
    (written) => written.forEach(outcome.resolve),
    (error: unknown) => {
      tx.fail(error)
      outcome.reject(error)
    },
  )
  return outcome.promise
}

function write<V>(tx: Transaction, key: Key, value: V): V {
  try {
    tx.checkActive()
    if (tx.state !== 'active') throw tx.finishedError()
    if (value === undefined) throw updatedToNothing(key)
    tx.versions.write(key, tx.engine.codec.encode(key, value))
    return value
  } catch (thrown) {
    const error = withLabel(thrown, tx.label)
    tx.fail(error)
    throw error
  }
}

async function finishLater<V>(
  tx: Transaction,
  key: Key,
  changing: PromiseLike<V>,
  outcome: Settler<V>,
): Promise<void> {
  const before = tx.versions.intentions.get(key)
  const leave = tx.parts.enter()
  try {
    const value = await changing
    tx.checkActive()
    const written = tx.read(key, 'update', () => {
      if (tx.versions.intentions.get(key) !== before) tx.fail(overtookUpdate(key))
      return write(tx, key, value)
    })
    outcome.resolve(await written)
  } catch (error) {
    outcome.reject(error)
  }
  leave()
}
