import { describeKey, type Key } from '../../engine/index.js'
import { BadRecord, type InputRecord } from './records.js'

export const DUPLICATE_RULES = ['error', 'replace', 'skip'] as const
export type DuplicateRule = (typeof DUPLICATE_RULES)[number]

export interface DuplicateOptions {
  readonly onDuplicate: DuplicateRule
  /** The key field, if the records are documents. Two different ids in it may give one key. */
  readonly key?: string
}

/** It has no advice, since that depends on how far the import got. */
export class DuplicateKey extends BadRecord {
  /** True if the two records are documents with different ids. */
  readonly isCollision: boolean

  constructor(record: InputRecord, key: Key, where: 'store' | 'input', collision?: string) {
    const problem = where === 'store' ? 'is already in the store' : 'came earlier in the input'
    super(record.place(), `The key ${describeKey(key)} ${problem}. ${collision ?? ''}`.trimEnd())
    this.isCollision = collision !== undefined
  }
}
