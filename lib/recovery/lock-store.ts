import { backoffDelay, withJitter } from '../base/backoff.js'
import { sleep, type Clock } from '../base/clock.js'
import { Deferred } from '../base/promises.js'
import type { DirectoryLock } from '../disk/disk.js'
import { liveMembers } from '../disk/lock/members.js'
import { codeOf, diagnosed, diagnosisOf, messageOf, PactError, quote } from '../errors.js'
import type { RecoveryContext } from './recovery-manager.js'

/** What to lock beside the store's own directory, and how long to wait for it. */
export interface LockOptions {
  readonly mirror?: string | undefined
  /** How many milliseconds to go on trying while another writer has either directory. */
  readonly wait?: number | undefined
  /** The lock of the store's own directory, if the caller has won it as a member of a shared store. */
  readonly held?: DirectoryLock | undefined
}

const FIRST_PAUSE_MS = 4
const LONGEST_PAUSE_MS = 100

/** For each store, a promise that resolves when all of this thread's waiters so far are done. */
const queues = new Map<string, Promise<unknown>>()

/**
 * Locks a store's directory and its mirror, as one lock. Waiters take turns in the order of their
 * calls and only the first polls, so that many waiters cost no more each than a few.
 */
export async function lockStore(
  context: RecoveryContext,
  { mirror, wait = 0, held }: LockOptions,
): Promise<DirectoryLock> {
  const { clock, directory } = context
  const tryToLock = () => lockBoth(context, mirror, held)
  if (wait === 0 || held !== undefined) return tryToLock()

  const deadline = clock.now() + wait
  const key = JSON.stringify([directory, mirror])
  const ahead = queues.get(key)
  const done = new Deferred()
  const tail = (ahead ?? Promise.resolve()).then(() => done.promise)
  queues.set(key, tail)
  void tail.then(() => queues.get(key) === tail && queues.delete(key))
  try {
    if (ahead !== undefined) await waitAtMost(clock, wait, ahead)
    return await retryUntil(clock, deadline, tryToLock)
  } catch (error) {
    if (codeOf(error) !== 'PACT_LOCKED') throw error
    throw new PactError('PACT_LOCKED', `${messageOf(error)} This call waited ${wait} ms for it.`)
  } finally {
    done.resolve()
  }
}

function waitAtMost(clock: Clock, delay: number, promise: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const cancel = clock.after(delay, resolve)
    void promise.then(cancel).then(resolve)
  })
}

/**
 * Polls for the lock. The pauses keep the process alive, and the last attempt is at the deadline.
 */
async function retryUntil(
  clock: Clock,
  deadline: number,
  tryToLock: () => Promise<DirectoryLock>,
): Promise<DirectoryLock> {
  for (let step = 0; ; step++) {
    try {
      return await tryToLock()
    } catch (error) {
      const left = deadline - clock.now()
      if (codeOf(error) !== 'PACT_LOCKED' || left <= 0) throw error
      // Without jitter, two writers could go on taking each other's second directory in step.
      const pause = withJitter(backoffDelay(step, FIRST_PAUSE_MS, LONGEST_PAUSE_MS), clock)
      await sleep(clock, Math.min(pause, left))
    }
  }
}

/** Takes both locks or neither, so that writers who name a pair in opposite orders cannot deadlock. */
async function lockBoth(
  context: RecoveryContext,
  mirror: string | undefined,
  held: DirectoryLock | undefined,
): Promise<DirectoryLock> {
  const first = held ?? (await lockUnshared(context))
  if (mirror === undefined) return first
  try {
    const second = await lockUnshared({ ...context, directory: mirror })
    return {
      lost: (lookAfresh) => first.lost(lookAfresh) ?? second.lost(lookAfresh),
      isInPlace: () => first.isInPlace?.() !== false && second.isInPlace?.() !== false,
      release: () => second.release().finally(() => first.release()),
    }
  } catch (error) {
    await first.release()
    throw error
  }
}

/**
 * Locks a directory that no shared writer has open. The lock is free for a moment during a takeover,
 * so its holder looks for members too. A member makes its socket before it asks for the lock, so of
 * a member and this writer at least one sees the other.
 */
async function lockUnshared(context: RecoveryContext): Promise<DirectoryLock> {
  const { disk, directory } = context
  await disk.makeDirectory(directory)
  const lock = await disk.lock(directory).catch(async (error: unknown) => {
    if (codeOf(error) !== 'PACT_LOCKED') throw error
    const members = await liveMembers(context, 'keep dead').catch(() => [])
    if (!members.some(({ isOwner, hasOptions }) => isOwner || hasOptions)) throw error
    throw isShared(diagnosisOf(error)?.problem ?? messageOf(error))
  })
  try {
    if ((await liveMembers(context, 'remove dead')).length === 0) return lock
    throw isShared(`${quote(directory)} is open for writing in this or another process.`)
  } catch (error) {
    await lock.release()
    throw error
  }
}

function isShared(problem: string): PactError {
  const message = `${problem} It is shared, so open it with shared: true here too.`
  return diagnosed(new PactError('PACT_LOCKED', message), { problem, remedy: 'stop-other-writer' })
}
