import type { RecoveryMethod } from '../../api/options.js'
import type { Key } from '../../codec/keys.js'
import type { Shape } from '../../codec/shapes.js'
import { codeOf, diagnosisOf, isExhaustion, PactError } from '../../errors.js'
import type { Outcome, ReadSet } from '../entry.js'
import type { Root } from '../shadow/root.js'

export type Write =
  | { readonly kind: 'put'; readonly key: Key; readonly value: unknown }
  | { readonly kind: 'delete' | 'undecodable'; readonly key: Key }

/** An entry of a log, or of the statuses of a version store. */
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

export interface Damage {
  readonly kind: 'damage'
  readonly file: string
  readonly offset: number
  readonly problem: string
}

/** A span of a file. */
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
  /** A status has no offset. */
  | (EntryFinding & { readonly offset?: number })
  | {
      readonly kind: 'root'
      /** None for a root that lies beyond both slots. */
      readonly slot: number | undefined
      /** Where its commit ends in the newest file. */
      readonly end: number
      readonly root: Root
      readonly isCurrent: boolean
    }
  | { readonly kind: 'unreadable-slot'; readonly slot: number }
  | ({ readonly kind: 'torn-tail'; readonly file: string } & Extent)
  | Damage

/** It holds the store's files open, so that a live writer cannot take them away. */
export interface Inspection {
  /** What is known at once. */
  readonly first: readonly Finding[]
  readonly rest?: () => AsyncGenerator<Finding>
  readonly close?: () => Promise<void>
}

export function damageAt(file: string, offset: number, problem: string): Damage {
  return { kind: 'damage', file, offset, problem }
}

/** Without the advice, which would be the same for each. Any other error is thrown again. */
export function damageFrom(error: unknown): Damage {
  if (!(error instanceof PactError) || error.file === undefined) throw error
  return damageAt(error.file, error.offset ?? 0, diagnosisOf(error)?.damage ?? error.message)
}

/** `undefined` if the step meets damage. A failure of the machine is none. */
export function unlessMalformed<T>(parse: () => T): T | undefined {
  try {
    return parse()
  } catch (error) {
    if (isExhaustion(error) || codeOf(error) === 'PACT_IO') throw error
    return undefined
  }
}
