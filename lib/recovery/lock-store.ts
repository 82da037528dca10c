import { backoffDelay, withJitter } from '../base/backoff.js'
import { sleep, type Clock } from '../base/clock.js'
import { Deferred } from '../base/promises.js'
import type { DirectoryLock, Disk } from '../disk/disk.js'
import { codeOf, messageOf, PactError } from '../errors.js'
import type { RecoveryContext } from './recovery-manager.js'

/** What to lock beside the store's own directory, and how long to wait for it. */
export interface LockOptions {
  readonly mirror?: string | undefined
  /** How many milliseconds to go on trying while another writer has either directory. */
  readonly wait?: number | undefined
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
  { mirror, wait = 0 }: LockOptions,
): Promise<DirectoryLock> {
  const { clock, directory, disk } = context
  const tryToLock = () => lockBoth(disk, directory, mirror)
  if (wait === 0) return tryToLock()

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
  disk: Disk,
  directory: string,
  mirror: string | undefined,
): Promise<DirectoryLock> {
  await disk.makeDirectory(directory)
  const first = await disk.lock(directory)
  if (mirror === undefined) return first
  try {
    await disk.makeDirectory(mirror)
    const second = await disk.lock(mirror)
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
