// The entry `pactdb/collections`. docs/internals/collections.md explains the layer.
import type { OpenCollection } from './api.js'
import { openUntyped } from './open.js'

export type * from './api.js'
export type * from './queue/api.js'
export { queue } from './queue/queue.js'
export { unchecked } from './unchecked.js'

/**
 * Opens a collection of records, and creates it if the store has none of that name. The store keeps
 * the definition. A new index is built before this resolves, beside live writers. Another definition
 * under a saved name is `PACT_FORMAT`. Call it at start-up, and not inside a transaction.
 *
 * @example
 * const users = await collection(db, 'users', {
 *   schema: z.object({ id: z.number(), email: z.string() }),
 *   key: 'id',
 *   indexes: { email: { on: 'email', unique: true } },
 * })
 * await users.insert({ id: 1, email: 'ada@example.com' })
 * const ada = users.by.email.get('ada@example.com')
 */
export const collection = openUntyped as unknown as OpenCollection
