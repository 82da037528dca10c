import type { Database, DatabaseConstructor } from './api.js'
import { PactLevel as Implementation } from './database.js'

export type {
  BatchOperation,
  BatchOptions,
  ChainedBatch,
  Database,
  DatabaseConstructor,
  DatabaseOptions,
  DelOptions,
  GetManyOptions,
  GetOptions,
  Iterator,
  IteratorOptions,
  KeyIterator,
  KeyIteratorOptions,
  OpenOptions,
  PutOptions,
  ValueIterator,
  ValueIteratorOptions,
} from './api.js'

/** An open or opening database, with keys of the type `K` and values of the type `V`. */
export type PactLevel<K = string, V = string> = Database<K, V>

/**
 * A pactdb store with the API of `level`.
 *
 * @example
 * import { PactLevel as Level } from 'pactdb/level'
 * const db = new Level('./data', { valueEncoding: 'json' })
 * await db.put('alice', { balance: 100 }, { sync: true })
 */
export const PactLevel = Implementation as DatabaseConstructor
