import type { KeyRange } from '../../codec/key-range.js'
import type { Access } from '../concurrency-control.js'
import type { KeyLock } from './key-lock.js'
import type { Locker } from './locker.js'

export interface KeyRequest {
  readonly kind: 'key'
  readonly locker: Locker
  readonly lock: KeyLock
  readonly access: Access
}

/** Ranges are only ever locked for reading. */
export interface RangeRequest {
  readonly kind: 'range'
  readonly locker: Locker
  readonly range: KeyRange
}

export type Request = KeyRequest | RangeRequest
