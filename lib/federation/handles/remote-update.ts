import { AsyncResource } from 'node:async_hooks'
import { isPromiseLike } from '../../base/promises.js'
import {
  overtookUpdate,
  updatedToNothing,
  valueOfKey,
  type Key,
  type Transaction,
} from '../../engine/index.js'
import { packValue, unpackValue } from '../messages/payloads.js'
import type { Channel } from '../tree/channel.js'

/** As on a node's own store, no other operation of the transaction falls between read and write. */
export function updateAt<V>(
  tx: Transaction,
  channel: Channel,
  key: Key,
  change: (value: V | undefined) => V | PromiseLike<V>,
): Promise<V> {
  const read = <T>(use: (found: Buffer | undefined) => T) =>
    channel.perform({ kind: 'get', key, forUpdate: true }, ({ value }) => use(value), true)

  const write = (value: V): Promise<V> => {
    try {
      if (value === undefined) throw updatedToNothing(key)
      const packed = packValue(value, () => valueOfKey(key))
      tx.checkActive()
      return channel.write({ kind: 'put', key, value: packed }).then(() => value)
    } catch (error) {
      tx.fail(error)
      throw error
    }
  }

  /** An async `change` must not hold up the operations that it may itself be awaiting. */
  const writeLater = async (before: Buffer | undefined, changing: PromiseLike<V>): Promise<V> => {
    const leave = tx.parts.enter()
    try {
      const value = await changing
      tx.checkActive()
      return await read((now) => {
        const isSame = now === undefined ? before === undefined : before?.equals(now)
        if (!isSame) tx.fail(overtookUpdate(key))
        return write(value)
      })
    } catch (error) {
      // In the same step as the part leaves, so that no commit falls between.
      outcome.reject(error)
      throw error
    } finally {
      leave()
    }
  }

  const outcome = tx.parts.newOutcome<V>()
  // The result arrives in the async context of some other transaction's message.
  const context = new AsyncResource('pactdb update')
  const updated = read((before) => {
    try {
      const value = context.runInAsyncScope(change, undefined, unpackValue(before) as V | undefined)
      return isPromiseLike(value) ? writeLater(before, value) : write(value)
    } catch (error) {
      outcome.reject(error)
      throw error
    }
  })
  updated.then(outcome.resolve, outcome.reject)
  return outcome.promise
}
