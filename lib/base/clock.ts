import { randomBytes } from 'node:crypto'
import { performance } from 'node:perf_hooks'
import { clearInterval, clearTimeout, setImmediate, setInterval, setTimeout } from 'node:timers'

export type Cancel = () => void

/** Time and chance: with the disk, all that makes one run of the engine differ from another. */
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

// Importing node:process would open the three standard streams.
const nextTick = process.nextTick.bind(process)

/** Node fires a timer with a longer delay at once. */
const LONGEST_TIMER = 2 ** 31 - 1

export const systemClock: Clock = {
  now: () => performance.now(),
  date: () => Date.now(),

  after(delay, callback) {
    if (delay === Infinity) return () => undefined
    let timer: NodeJS.Timeout
    const wait = (left: number): void => {
      timer =
        left > LONGEST_TIMER
          ? setTimeout(wait, LONGEST_TIMER, left - LONGEST_TIMER)
          : setTimeout(callback, left)
    }
    wait(delay)
    return () => {
      clearTimeout(timer)
    }
  },

  every(interval, callback) {
    const timer = setInterval(callback, interval).unref()
    return () => {
      clearInterval(timer)
    }
  },

  nextTurn(callback) {
    setImmediate(callback)
  },

  afterMicrotasks(callback) {
    // Only a tick that is queued from inside a microtask is sure to run after all of them.
    void Promise.resolve().then(() => {
      nextTick(callback)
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
