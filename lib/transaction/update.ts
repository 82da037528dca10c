import { ignore } from '../base/promises.js'
import { describeKey, type Key } from '../codec/keys.js'
import type { Version } from '../codec/version.js'
import { aborted } from './failures.js'
import type { Transaction } from './transaction.js'

/**
 * Reads, changes and writes an object in one step, so that updates which one transaction starts
 * together do not lose each other. An error from `change` leaves the transaction as it was.
 */
export async function update<V>(
  tx: Transaction,
  key: Key,
  change: (version: Version | undefined) => V | PromiseLike<V>,
): Promise<V> {
  // Boxed, or an awaited `change` would hold up the operations that it may itself be awaiting.
  const [updated] = await tx.read(key, 'update', (version) => {
    const value = change(version)
    return [isPromiseLike(value) ? finishLater(tx, key, value) : writeNow(tx, key, value)]
  })
  return updated
}

function writeNow<V>(tx: Transaction, key: Key, value: V): V {
  try {
    tx.checkActive()
    tx.versions.write(key, tx.engine.codec.encode(key, value))
    return value
  } catch (error) {
    tx.fail(error)
    throw error
  }
}

async function finishLater<V>(tx: Transaction, key: Key, changing: PromiseLike<V>): Promise<V> {
  const before = tx.versions.intentions.get(key)
  const part = { place: -1, cancel: ignore }
  tx.addPart(part)
  try {
    const value = await changing
    tx.checkActive()
    return await tx.read(key, 'update', () => {
      if (tx.versions.intentions.get(key) !== before) {
        tx.fail(
          aborted(`it wrote ${describeKey(key)} while an update of that key was being awaited`),
        )
      }
      return writeNow(tx, key, value)
    })
  } finally {
    tx.removePart(part)
  }
}

function isPromiseLike<V>(value: V | PromiseLike<V>): value is PromiseLike<V> {
  return typeof (value as Partial<PromiseLike<V>> | null | undefined)?.then === 'function'
}
