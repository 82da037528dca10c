import { setImmediate as nextTurn } from 'node:timers/promises'

/**
 * `put` and `update` for a store that does not share syncs by itself. Writes that come in one turn
 * of the event loop, or during a commit, go into one atomic batch. Only one batch is under way at a
 * time, and an update sees the writes before it in its own, so the result is serializable.
 */
export function groupCommit(get, writeBatch) {
  let open
  let last
  const commit = async (writes, earlier) => {
    await earlier
    await nextTurn()
    open = undefined
    const values = new Map()
    for (const { key, value, change } of writes) {
      values.set(key, change ? change(values.get(key) ?? get(key)) : value)
    }
    await writeBatch(values)
  }
  const join = (write) => {
    if (!open) last = commit((open = []), last)
    open.push(write)
    return last
  }
  return {
    put: (key, value) => join({ key, value }),
    update: (key, change) => join({ key, change }),
  }
}
