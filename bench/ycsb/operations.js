import { randomBelow } from '../accounts.js'
import { scrambledZipfian } from './zipfian.js'

const LONGEST_SCAN = 100

/**
 * Each picks a record and prepares its arguments, and returns the call that is to be timed. That
 * checks its answer against the model, and returns a promise only if the store does.
 */
export function operationsOn(store, { keyOf, recordOf, isUniform }, model) {
  const loaded = model.size
  const nextId = isUniform ? () => randomBelow(loaded) : scrambledZipfian(loaded)
  const withKey = (prepare) => () => {
    const id = nextId()
    return prepare(id, keyOf(id))
  }
  return {
    read: withKey((id, key) => () => model.checkRead(id, store.get(key))),
    put: withKey((id, key) => {
      const record = recordOf(id, model.beginPut(id))
      return () => store.put(key, record).then(() => model.endPut(id))
    }),
    increment: withKey(
      (id, key) => () => store.update(key, increment).then(() => model.endIncrement(id)),
    ),
    scan: withKey((first, key) => {
      const limit = 1 + randomBelow(LONGEST_SCAN)
      let id = first
      // Beyond the loaded records, inserts that are under way may leave gaps.
      const visit = (_, record) => id < loaded && model.checkRead(id++, record)
      const checkEnd = () => {
        if (id !== Math.min(first + limit, loaded)) throw new Error('A scan had the wrong length')
      }
      return () => store.scanFrom(key, limit, visit)?.then(checkEnd) ?? checkEnd()
    }),
    insert() {
      const id = model.size++
      const [key, record] = [keyOf(id), recordOf(id, 0)]
      return () => store.put(key, record)
    },
  }
}

function increment(record) {
  record.count++
  return record
}
