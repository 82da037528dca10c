// Reaches what is saved of collections and queues, where the public API shows nothing.
import { definitionsIn, sourceOf } from '../../../dist/cli/collections/saved-collection.js'
import { Binding } from '../../../dist/collections/binding.js'
import { StoreCollection } from '../../../dist/collections/collection.js'
import { accessOf } from '../../../dist/store/access.js'

/** The definitions of a store's collections and queues, in any state. */
export const listCollections = (db) => definitionsIn(sourceOf(db))

/** A queue as the collection that it is stored in, which has two records for each job. */
export function recordsOfQueue(db, name) {
  const binding = new Binding(listCollections(db).find((it) => it.name === name))
  return new StoreCollection(accessOf(db), binding, { keyIsArray: true, indexes: [] })
}
