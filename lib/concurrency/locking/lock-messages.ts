import { END_OF_KEYS, isOpenEnded, PARTICIPANT_LOCK_PREFIX } from '../../codec/key-range.js'
import { describeKey, isSecondSpaceKey, theKey, type Key } from '../../codec/keys.js'
import { diagnosed, PactError, quote } from '../../errors.js'
import type { LockEdge } from './deadlock-detection.js'
import type { Locker, LockRequest } from './lock-graph.js'

// The errors of locking. A timeout names the key and its holder, and says what the user can do.

const DEADLOCK = 'The transaction was the youngest in a deadlock, and was aborted. Run it again.'

export function deadlockError(): PactError {
  return new PactError('PACT_CONFLICT', DEADLOCK)
}

/** True for the error of a deadlock's victim, even after it has come from another process. */
export function isDeadlockError({ message }: Error): boolean {
  return message === DEADLOCK
}

export function lockTimeoutError(
  request: LockRequest,
  { blocked, awaited }: LockEdge,
  timeout: number,
): PactError {
  const held = `${describeTarget(blocked)}. It is held by ${awaited.owner.describe()}.`
  const advice = explain(request, awaited)
  const message = `Gave up, without committing, after waiting ${timeout} ms (lockTimeout) for ${held} ${advice}`
  const { isPrepared, coordinator } = awaited.owner
  return diagnosed(
    new PactError('PACT_TIMEOUT', message),
    isPrepared && coordinator === undefined
      ? { problem: `Cannot change ${held}`, remedy: 'decide-prepared' }
      : { problem: `Cannot change ${held} ${advice}` },
  )
}

/** Says what the holder is doing, and what to do about it. */
function explain(waiting: LockRequest, holder: Locker): string {
  const { isPrepared, coordinator, driver, isEnding } = holder.owner
  if (coordinator !== undefined) return `That ends once the node ${quote(coordinator)} is reached.`
  if (isPrepared) return 'End that with commitPrepared or abortPrepared.'
  const remedy = 'end it sooner, or raise lockTimeout.'
  for (const request of holder.requestsWithin ?? []) {
    return `That one is itself waiting for ${describeTarget(request)}. db.transactions() shows who holds that.`
  }
  if (driver === 'another node') return `That one is run by another node, which must ${remedy}`
  if (isEnding === true) return `That one is waiting to commit. Raise lockTimeout if that is usual.`
  const doing =
    driver === 'caller'
      ? `That one came from ${holder.parent ? 'nest()' : 'begin()'}, and has not been committed or aborted.`
      : "That one's function is still running, and awaits something other than a lock of this store."
  return `${doing} ${selfInflicted(waiting, holder)} Otherwise ${remedy}`
}

/** The engine cannot see what a function awaits, so it can only name the mistake that would fit. */
function selfInflicted(request: LockRequest, holder: Locker): string {
  const waiter = request.locker
  if (waiter.encloses(holder)) {
    return "If it is using its parent's handle, use the subtransaction's own."
  }
  if (waiter.root === holder.root) return 'If it awaits this one, nest this one inside it.'
  if (isSecondSpaceKey(request.kind === 'key' ? request.lock.key : request.range.from)) {
    return 'If it awaits this call on a collection or a queue, make the call through in(tx), with its tx.'
  }
  return waiter.isLoneWrite
    ? 'If it awaits this db.put or db.delete, use its tx for the write.'
    : 'If it awaits this transaction, make this a subtransaction with tx.transaction.'
}

/** Names what a lock stands for. Keys between the two key spaces stand for a scan or a participant. */
export function describeLock(key: Key): string {
  if (key.startsWith(PARTICIPANT_LOCK_PREFIX))
    return `the participant ${quote(key.slice(key.indexOf(' ') + 1))}`
  return key.startsWith(END_OF_KEYS) ? `the range from ${describeKey(key.slice(1))}` : theKey(key)
}

export function describeTarget(request: LockRequest): string {
  if (request.kind === 'key') return describeLock(request.lock.key)
  const { from, to } = request.range
  return `a key from ${describeKey(from)} to ${isOpenEnded(request.range) ? 'the end' : describeKey(to)}`
}
