import type { RecoveryMethod } from '../../api/options.js'
import type { Key } from '../../codec/keys.js'
import type { Shape } from '../../codec/shapes.js'
import { codeOf, diagnosisOf, isExhaustion, PactError } from '../../errors.js'
import type { Outcome, ReadSet } from '../entry.js'
import type { Root } from '../shadow/root.js'

// What `pactdb log` shows of a store's files. Unlike recovery, inspection does not stop at damage:
// it turns each error into a finding, and goes on.

/**
 * One write of a transaction. It is `undecodable` if its value is malformed, or its shape is lost.
 */
export type Write =
  | { readonly kind: 'put'; readonly key: Key; readonly value: unknown }
  | { readonly kind: 'delete' | 'undecodable'; readonly key: Key }

/**
 * An entry of a log, or of a version store's status map. The command prints each `kind` as it is
 * here, where `'memo'` is a metadata record.
 */
export type EntryFinding =
  | { readonly kind: 'commit'; readonly writes: readonly Write[] }
  | {
      readonly kind: 'prepare'
      readonly id: string
      readonly since: number
      readonly coordinator: string | undefined
      readonly reads: ReadSet
      readonly writes: readonly Write[]
    }
  | { readonly kind: 'decision'; readonly id: string; readonly outcome: Outcome }
  | { readonly kind: 'memo'; readonly id: string; readonly text: string | undefined }
  | { readonly kind: 'shapes'; readonly first: number; readonly shapes: readonly Shape[] }

/** A damaged place in a file. */
export interface Damage {
  readonly kind: 'damage'
  readonly file: string
  readonly offset: number
  readonly problem: string
}

/** A stretch of a file. */
interface Extent {
  readonly offset: number
  readonly bytes: number
}

/** One thing that a store's files hold, for an operator to see. */
export type Finding =
  | {
      readonly kind: 'file'
      readonly file: string
      readonly method: RecoveryMethod
      readonly bytes: number
    }
  | ({ readonly kind: 'checkpoint'; readonly objects: number } & Extent)
  /** An entry of a status map has no offset. */
  | (EntryFinding & { readonly offset?: number })
  | {
      readonly kind: 'root'
      /**
       * The root slot that holds the root, or `undefined` for a root that is newer than both slots.
       */
      readonly slot: number | undefined
      /** Where the root's commit ends in the newest file. */
      readonly end: number
      readonly root: Root
      readonly isCurrent: boolean
    }
  | { readonly kind: 'unreadable-slot'; readonly slot: number }
  | ({ readonly kind: 'torn-tail'; readonly file: string } & Extent)
  | Damage

/**
 * An inspection that has begun. It holds the files open, so that a live writer cannot take them
 * away.
 */
export interface Inspection {
  /** The findings that were made while the files were opened. */
  readonly first: readonly Finding[]
  /** Reads the files through, for the other findings. */
  readonly rest?: () => AsyncGenerator<Finding>
  readonly close?: () => Promise<void>
}

/** Makes a finding of damage. */
export function damageAt(file: string, offset: number, problem: string): Damage {
  return { kind: 'damage', file, offset, problem }
}

/**
 * Turns an error about a damaged file into a finding, without the advice, which would be the same
 * for each. Any other error is thrown again.
 */
export function damageFrom(error: unknown): Damage {
  if (!(error instanceof PactError) || error.file === undefined) throw error
  return damageAt(error.file, error.offset ?? 0, diagnosisOf(error)?.damage ?? error.message)
}

/**
 * Returns `undefined` if `parse` meets damage. An I/O error or a lack of memory is no damage, and
 * is thrown.
 */
export function unlessMalformed<T>(parse: () => T): T | undefined {
  try {
    return parse()
  } catch (error) {
    if (isExhaustion(error) || codeOf(error) === 'PACT_IO') throw error
    return undefined
  }
}
