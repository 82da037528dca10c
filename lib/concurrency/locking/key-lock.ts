import type { Key } from '../../codec/keys.js'
import { countBefore } from '../../objects/search.js'
import type { Access } from '../concurrency-control.js'
import type { Locker } from './locker.js'
import type { KeyRequest } from './request.js'

// Most locks have one holder and no queue. So lists of fewer than two are shared, and never changed.
const NOBODY: never[] = []

/** Who holds one key, and who waits for it. */
export class KeyLock {
  readonly key: Key
  /** Those that have read the key, whether or not they also write it. */
  readers: Locker[] = NOBODY
  /** More than one only if each is an ancestor of the next. */
  writers: Locker[] = NOBODY
  /** Oldest transaction first, so that none can be overtaken for ever. */
  queue: KeyRequest[] = NOBODY

  constructor(key: Key) {
    this.key = key
  }

  get isUnused(): boolean {
    return this.readers.length + this.writers.length + this.queue.length === 0
  }

  /** Whether nobody but this locker has anything to do with the key. */
  isPrivateTo(locker: Locker): boolean {
    return (
      (this.readers === NOBODY || this.readers === locker.alone) &&
      (this.writers === NOBODY || this.writers === locker.alone) &&
      this.queue.length === 0
    )
  }

  grant(locker: Locker, access: Access): void {
    const reads = this.readers.includes(locker)
    const writes = this.writers.includes(locker)
    if (!reads && !writes) locker.keys.push(this)
    if (!reads && access !== 'write') this.readers = including(this.readers, locker)
    if (!writes && access !== 'read') this.writers = including(this.writers, locker)
  }

  accessOf(locker: Locker): Access {
    if (!this.writers.includes(locker)) return 'read'
    return this.readers.includes(locker) ? 'update' : 'write'
  }

  revoke(locker: Locker): void {
    this.readers = excluding(this.readers, locker)
    this.writers = excluding(this.writers, locker)
  }

  enqueue(request: KeyRequest): void {
    const queue = this.queue === NOBODY ? (this.queue = []) : this.queue
    const place = countBefore(queue.length, (i) => queue[i].locker.isOlderThan(request.locker))
    queue.splice(place, 0, request)
  }

  dequeue(request: KeyRequest): void {
    if (this.queue[0] === request) this.queue.shift()
    else this.queue.splice(this.queue.indexOf(request), 1)
  }
}

function including(holders: Locker[], locker: Locker): Locker[] {
  if (holders.length === 0) return locker.alone
  if (holders.length === 1) return [holders[0], locker]
  holders.push(locker)
  return holders
}

function excluding(holders: Locker[], locker: Locker): Locker[] {
  if (holders.length < 2) return holders === locker.alone ? NOBODY : holders
  const index = holders.indexOf(locker)
  if (index >= 0) holders.splice(index, 1)
  return holders.length === 1 ? holders[0].alone : holders
}
