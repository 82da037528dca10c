import type { StandardSchemaV1 } from '@standard-schema/spec'

/**
 * A schema that checks nothing, and only names the type of the records. TypeScript infers no type
 * argument once one is given, so this types keys and indexes more exactly than `collection<R>()`.
 *
 * @example
 * const notes = await collection(db, 'notes', { schema: unchecked<{ id: number }>(), key: 'id' })
 */
export function unchecked<R>(): StandardSchemaV1<R> {
  return {
    '~standard': { version: 1, vendor: 'pactdb', validate: (value) => ({ value: value as R }) },
  }
}
