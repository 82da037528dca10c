import { randomBytes } from 'node:crypto'
import { realTimers } from './real-timers.js'

export type Cancel = () => void

/**
 * Time and randomness. With the disk, they are all that makes one run of the engine differ from
 * another, so a simulation that replaces both is deterministic.
 */
export interface Clock {
  /** Milliseconds on a clock that never steps. */
  now(): number
  /** Milliseconds since 1970. Nothing is unsafe if it is wrong, or steps. */
  date(): number
  /**
   * Calls back after `delay` ms, which may be `Infinity`, and keeps the process alive till then.
   */
  after(delay: number, callback: () => void): Cancel
  /** Calls back again and again, but does not keep the process alive. */
  every(interval: number, callback: () => void): Cancel
  /** Calls back in the event loop's next turn. */
  nextTurn(callback: () => void): void
  /** Calls back once every promise reaction has run, before any timer or I/O. */
  afterMicrotasks(callback: () => void): void
  randomBytes(length: number): Buffer
}

/** Node fires a timer with a longer delay at once. */
const LONGEST_TIMER = 2 ** 31 - 1

/** The real clock. Fake timers affect only its `date`. */
export const systemClock: Clock = {
  now: realTimers.now,
  date: () => Date.now(),

  after(delay, callback) {
    if (delay === Infinity) return () => undefined
    if (delay <= LONGEST_TIMER) return realTimers.start(delay, callback, true)
    const goOn = (): void => {
      cancel = systemClock.after(delay - LONGEST_TIMER, callback)
    }
    let cancel = realTimers.start(LONGEST_TIMER, goOn, true)
    return () => cancel()
  },

  every(interval, callback) {
    const repeat = (): void => {
      cancel = realTimers.start(interval, repeat, false)
      callback()
    }
    let cancel = realTimers.start(interval, repeat, false)
    return () => cancel()
  },

  nextTurn: realTimers.nextTurn,

  afterMicrotasks(callback) {
    // Only a tick that is queued from inside a microtask is sure to run after all of them.
    void Promise.resolve().then(() => {
      realTimers.nextTick(callback)
    })
  },

  randomBytes,
}

export function sleep(clock: Clock, delay: number): Promise<void> {
  return new Promise((resolve) => clock.after(delay, resolve))
}

export function yieldTurn(clock: Clock): Promise<void> {
  return new Promise((resolve) => {
    clock.nextTurn(resolve)
  })
}
