import { ignore, isPromiseLike, type Settler } from '../../base/promises.js'
import type { Key } from '../../codec/keys.js'
import { valueOfKey } from '../../codec/value-codec.js'
import { overtookUpdate, updatedToNothing } from '../../transaction/failures.js'
import type { Transaction } from '../../transaction/transaction.js'
import type { Channel } from '../family/channel.js'
import { packValue, unpackValue } from '../messages/payloads.js'

/** As on the node's own store, no other operation of the transaction falls between read and write. */
export function updateAt<V>(
  tx: Transaction,
  channel: Channel,
  key: Key,
  change: (value: V | undefined) => V | PromiseLike<V>,
): Promise<V> {
  const outcome = tx.parts.newOutcome<V>()
  const write = (value: V): Promise<V> => {
    try {
      tx.checkActive()
      if (value === undefined) throw updatedToNothing(key)
      const packed = packValue(value, () => valueOfKey(key))
      return channel.perform({ kind: 'put', key, value: packed }, () => value)
    } catch (error) {
      tx.fail(error)
      throw error
    }
  }
  const read = channel.perform(
    { kind: 'get', key, forUpdate: true },
    (found) => {
      try {
        const value = change(unpackValue(found.value) as V | undefined)
        if (isPromiseLike(value)) void writeLater(tx, channel, key, value, write, outcome)
        else write(value).then(outcome.resolve, outcome.reject)
      } catch (error) {
        outcome.reject(error)
      }
    },
    true,
  )
  read.catch(outcome.reject)
  return outcome.promise
}

/** An async `change` must not hold up the operations that it may itself be awaiting. */
async function writeLater<V>(
  tx: Transaction,
  channel: Channel,
  key: Key,
  changing: PromiseLike<V>,
  write: (value: V) => Promise<V>,
  outcome: Settler<V>,
): Promise<void> {
  const part = { place: -1, cancel: ignore }
  let isOvertaken = false
  const watcher = (written: Key | undefined): void => void (isOvertaken ||= written === key)
  tx.parts.running.add(part)
  channel.watchers.add(watcher)
  try {
    const value = await changing
    tx.checkActive()
    const writeUnlessOvertaken = (): Promise<V> => {
      if (isOvertaken) tx.fail(overtookUpdate(key))
      return write(value)
    }
    // The read is a fence: once it is answered, every earlier write has been sent.
    outcome.resolve(await channel.perform({ kind: 'has', key }, writeUnlessOvertaken, true))
  } catch (error) {
    outcome.reject(error)
  }
  channel.watchers.delete(watcher)
  tx.parts.running.delete(part)
}
