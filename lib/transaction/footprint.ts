import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import type { Access } from '../concurrency/concurrency-control.js'
import { RangeSet } from '../objects/range-index.js'
import type { ReadSet } from '../recovery/entry.js'
import type { LockRequest } from './forwarding.js'

/** The kinds of use of a key, as bits. An update is both. */
const USES = { read: 1, write: 2, update: 3 } as const
const ACCESSES = ['read', 'read', 'write', 'update'] as const

/** What one request asks the owner to lock. */
export type Locks = Pick<LockRequest, 'keys' | 'accesses' | 'ranges'>

/** Keys and ranges that a forwarded transaction or subtransaction has used, or holds. */
export class Footprint {
  readonly keys = new Map<Key, number>()
  ranges: RangeSet | undefined

  add(key: Key, access: Access): void {
    this.keys.set(key, (this.keys.get(key) ?? 0) | USES[access])
  }

  addRange(range: KeyRange): void {
    ;(this.ranges ??= new RangeSet()).add(range)
  }

  /** Takes in all of another footprint, or only its reads. */
  inherit(other: Footprint, part: 'all' | 'reads'): void {
    for (const [key, uses] of other.keys) {
      if (part === 'all') this.add(key, ACCESSES[uses])
      else if ((uses & USES.read) !== 0) this.add(key, 'read')
    }
    for (const range of other.ranges?.ranges ?? []) this.addRange(range)
  }

  covers(key: Key, access: Access): boolean {
    const uses = (this.keys.get(key) ?? 0) | (this.ranges?.has(key) === true ? USES.read : 0)
    return (uses & USES[access]) === USES[access]
  }

  /** Those who lock in key order meet no deadlock with each other. */
  inKeyOrder(): Locks {
    const keys = [...this.keys.keys()].sort()
    const accesses = keys.map((key) => ACCESSES[this.keys.get(key) ?? 0])
    return { keys, accesses, ranges: this.ranges?.ranges ?? [] }
  }

  reads(): ReadSet {
    const keys: Key[] = []
    for (const [key, uses] of this.keys) if ((uses & USES.read) !== 0) keys.push(key)
    return { keys, ranges: this.ranges?.ranges ?? [] }
  }
}
