import { performance } from 'node:perf_hooks'
import { clearTimeout, clearImmediate, setImmediate, setTimeout } from 'node:timers'
import { MessageChannel } from 'node:worker_threads'
import { ignore } from './promises.js'

// A test of a user's own code may fake the timers, and a commit must not then wait for the test to
// advance them. Fakes that come after this module is loaded are avoided by keeping the real
// functions. If the fakes came first the real ones are out of reach, and others stand in for them.

export interface Timers {
  readonly now: () => number
  /** Returns what cancels it. */
  readonly start: (delay: number, callback: () => void, keepsAlive: boolean) => () => void
  readonly nextTurn: (callback: () => void) => void
  readonly nextTick: (callback: () => void) => void
}

function nodeTimers(): Timers {
  // An imported name follows a later fake, if `syncBuiltinESMExports` is called.
  const real = { setTimeout, clearTimeout, setImmediate }
  return {
    now: performance.now.bind(performance),
    start(delay, callback, keepsAlive) {
      const timer = real.setTimeout(callback, delay)
      if (!keepsAlive) timer.unref()
      return () => real.clearTimeout(timer)
    },
    nextTurn: (callback) => void real.setImmediate(callback),
    // Importing node:process would open the three standard streams.
    nextTick: process.nextTick.bind(process),
  }
}

/** The type of `Atomics.waitAsync`, which the compiler's ES2023 library lacks. */
interface WaitingAtomics {
  waitAsync(cell: Int32Array, index: number, value: number, ms: number): { value: unknown }
}

/** Slower, but built on what no library of fake timers replaces. */
const substitutes: Timers = {
  now: () => 1000 * process.uptime(),

  start(delay, callback, keepsAlive) {
    const cell = new Int32Array(new SharedArrayBuffer(4))
    // The wait does not keep the process alive, but a port with a listener does.
    const port = keepsAlive ? new MessageChannel().port1.on('message', ignore) : undefined
    let isCancelled = false
    const { value } = (Atomics as unknown as WaitingAtomics).waitAsync(
      cell,
      0,
      0,
      Math.max(delay, 1),
    )
    void Promise.resolve(value).then(() => {
      port?.close()
      if (!isCancelled) callback()
    })
    return () => {
      isCancelled = true
      Atomics.notify(cell, 0)
    }
  },

  nextTurn(callback) {
    const { port1, port2 } = new MessageChannel()
    port1.once('message', () => {
      port1.close()
      callback()
    })
    port2.postMessage(undefined)
  },

  nextTick: (callback) => substitutes.nextTurn(callback),
}

/** Sinon, which Jest and Vitest use, gives each fake a `clock`. Node's mocks lack Node's fields. */
function areFaked(): boolean {
  const functions = [
    setTimeout,
    setImmediate,
    Reflect.get(process, 'nextTick'),
    Reflect.get(performance, 'now'),
  ]
  if (functions.some((candidate) => 'clock' in candidate)) return true
  const [timeout, immediate] = [setTimeout(ignore, 1), setImmediate(ignore)]
  const areReal = '_onTimeout' in Object(timeout) && '_onImmediate' in Object(immediate)
  clearTimeout(timeout)
  clearImmediate(immediate)
  return !areReal
}

export const realTimers: Timers = areFaked() ? substitutes : nodeTimers()
