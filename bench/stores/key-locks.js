import { move } from '../accounts.js'

/** Makes `transfer` wait for any earlier call of it that has one of the same two keys. */
export function withKeyLocks(transfer) {
  const lastHolders = new Map()
  return async (fromKey, toKey, extra) => {
    // Both places are taken in one step, so there is no deadlock.
    const earlier = [lastHolders.get(fromKey), lastHolders.get(toKey)]
    let release
    const held = new Promise((resolve) => (release = resolve))
    lastHolders.set(fromKey, held).set(toKey, held)
    if (earlier[0]) await earlier[0]
    if (earlier[1]) await earlier[1]
    try {
      await transfer(fromKey, toKey, extra)
    } finally {
      for (const key of [fromKey, toKey]) if (lastHolders.get(key) === held) lastHolders.delete(key)
      release()
    }
  }
}

/**
 * Transfers for a store with no concurrent transactions: a lock for each key, and an atomic batch.
 */
export function lockedTransfers(get, writeBatch) {
  return withKeyLocks(async (fromKey, toKey, pause) => {
    const from = get(fromKey)
    const to = get(toKey)
    if (pause) await pause()
    move(from, to)
    await writeBatch([
      [fromKey, from],
      [toKey, to],
    ])
  })
}
