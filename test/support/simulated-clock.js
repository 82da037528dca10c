import { nextTick } from 'node:process'

export const FIRST_DATE = 1_800_000_000_000

/** Time that jumps from one event to the next, so that a seed decides all that happens. */
export class SimulatedClock {
  #random
  #firstDate
  #now = 0
  #events = []

  constructor(random, firstDate = FIRST_DATE) {
    this.#random = random
    this.#firstDate = firstDate
  }

  now = () => this.#now
  date = () => this.#firstDate + Math.floor(this.#now)
  nextTurn = (callback) => void this.after(0, callback)
  afterMicrotasks = (callback) => void this.#events.unshift({ time: this.#now, callback })
  sleep = (delay) => new Promise((resolve) => this.after(delay, resolve))

  /** Lets time pass within a callback, as work that computes does. Events then come late. */
  advance = (delay) => void (this.#now += delay)

  randomBytes = (length) => {
    const bytes = Buffer.allocUnsafe(length)
    for (let i = 0; i < length; i++) bytes[i] = this.#random(256)
    return bytes
  }

  after = (delay, callback) => {
    const event = { time: this.#now + delay, callback }
    const place = this.#events.findLastIndex(({ time }) => time <= event.time) + 1
    if (delay !== Infinity) this.#events.splice(place, 0, event)
    return () => (this.#events = this.#events.filter((other) => other !== event))
  }

  every = (interval, callback) => {
    const again = () => {
      cancel = this.after(interval, again)
      callback()
    }
    let cancel = this.after(interval, again)
    return () => cancel()
  }

  /** Runs events until the promise settles. To run out of them first is a hang. */
  async run(promise) {
    let isSettled = false
    const settle = () => (isSettled = true)
    promise.then(settle, settle)
    for (;;) {
      await undefined
      await new Promise(nextTick)
      if (isSettled) return promise
      const event = this.#events.shift()
      if (event === undefined) throw new Error('It hangs: nothing is left to happen')
      this.#now = Math.max(this.#now, event.time)
      event.callback()
    }
  }
}
