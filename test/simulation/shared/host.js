// One simulated machine, whose processes share a file system, its locks and its sockets.
//
// A *step* is a place in a process where a kill may fall: at a message, or at a call to the disk. The
// host numbers the steps of all processes in one series, which the seed determines. A killed process
// may still be in the middle of a callback, but nothing that it does from then on has any effect.
import { PactError } from '../../../dist/errors.js'
import { systemError } from '../../support/faulty-disk.js'
import { randomSource } from '../../support/seeds.js'
import { SimulatedClock } from '../../support/simulated-clock.js'
import { SimulatedDisk } from '../../support/simulated-disk.js'
import { SimulatedSockets } from '../../support/simulated-sockets.js'
import { SimulatedStorage } from '../../support/simulated-storage.js'

const SIZES = { page: 256, cache: 16 * 1024, slice: 1000, file: 6000, preallocation: 1600 }
/** A kill before a call that changes nothing leaves what a kill after it does. */
const READING_CALL = /^before call \d+, (open|list|size|read|close) /

/** Time stands still while a process polls, so it would poll for ever. */
const MAX_TIMERS_AT_ONCE = 10_000

export class Host {
  storage = new SimulatedStorage()
  boots = 0
  steps = 0
  /** Each locked directory, to the process that has it. */
  locks = new Map()
  /** The processes that live. */
  processes = new Set()
  /** Called at each step, and may kill the process. */
  onStep = () => undefined
  onLock = () => undefined
  /** May give the code of an error with which to fail a process's call to the disk. */
  faultOf = () => undefined
  #trace
  #instant = { time: 0, timers: 0 }

  constructor(seed, trace) {
    this.random = randomSource(seed)
    this.clock = new SimulatedClock(this.random)
    this.sockets = new SimulatedSockets(this.clock, this.random)
    this.#trace = trace
  }

  trace(name, text) {
    this.#trace?.(`${this.clock.now().toFixed(0).padStart(6)} ms  ${name}: ${text}`)
  }

  /** Counts a timer of a process, and throws if too many have fired with no time between them. */
  noteTimer({ name }) {
    const time = this.clock.now()
    if (time !== this.#instant.time) this.#instant = { time, timers: 0 }
    if (++this.#instant.timers > MAX_TIMERS_AT_ONCE)
      throw new Error(`It spins: ${name} never waits`)
  }

  spawn(name) {
    const process = new Process(this, name)
    this.processes.add(process)
    return process
  }

  losePower() {
    for (const process of this.processes) process.kill()
    this.storage = this.storage.afterPowerLoss(this.random)
    this.boots++
  }
}

class Process {
  isAlive = true
  /** Resolves when the process is killed. */
  killed
  #onKilled
  #host
  #stoppedUntil = 0
  #timers = new Set()
  /** True from a synchronous read until the end of its callback. */
  #hasRead = false

  constructor(host, name) {
    const { storage, random, boots } = host
    this.#host = host
    this.name = name
    this.storage = storage
    this.killed = new Promise((resolve) => (this.#onKilled = resolve))
    this.clock = this.#newClock()
    this.disk = new SimulatedDisk({
      storage,
      random,
      clock: this.clock,
      sharesSyncErrors: true,
      takeLock: (directory) => this.#takeLock(directory),
      onMoment: (moment) => {
        // The error keeps the rest of the call from taking effect.
        if (!READING_CALL.test(moment) && !this.step(moment)) throw systemError('ESRCH')
      },
      faultOf: (_, call) => {
        if (call.startsWith('read ')) this.#stepAtFirstRead(call)
        return this.isAlive ? host.faultOf(this, call) : undefined
      },
    })
    this.environment = {
      disk: this.disk,
      clock: this.clock,
      sockets: host.sockets.of(this),
      sizes: SIZES,
      bootId: async () => `boot ${boots}`,
    }
  }

  /** Returns false if the process is dead, as it may be from this step on. */
  step(text) {
    if (!this.isAlive) return false
    const host = this.#host
    host.trace(this.name, `step ${host.steps}, ${text}`)
    host.onStep(this, host.steps++, text)
    return this.isAlive
  }

  /** Runs nothing for a time, like a process that is stopped or busy. */
  stop(duration) {
    this.#host.trace(this.name, `stopped for ${duration} ms`)
    this.#stoppedUntil = Math.max(this.#stoppedUntil, this.#host.clock.now() + duration)
  }

  kill() {
    if (!this.isAlive) return
    const { locks, sockets, processes } = this.#host
    this.#host.trace(this.name, 'ends')
    this.isAlive = false
    processes.delete(this)
    for (const [directory, holder] of locks) if (holder === this) locks.delete(directory)
    sockets.closeAllOf(this)
    this.#onKilled()
  }

  /** Names what the process still has open. */
  leftovers() {
    const { locks, sockets } = this.#host
    const counts = {
      files: this.disk.openFiles,
      sockets: sockets.countOf(this),
      locks: [...locks.values()].filter((holder) => holder === this).length,
      timers: this.#timers.size,
    }
    return Object.entries(counts).flatMap(([what, count]) => (count ? `${count} ${what}` : []))
  }

  /** Other processes cannot tell the synchronous reads of one callback apart, so they are one step. */
  #stepAtFirstRead(call) {
    if (this.#hasRead) return
    this.#hasRead = true
    this.clock.afterMicrotasks(() => (this.#hasRead = false))
    this.step(call)
  }

  #takeLock(directory) {
    const { locks, onLock } = this.#host
    if (locks.has(directory)) throw new PactError('PACT_LOCKED', `${directory} is locked.`)
    locks.set(directory, this)
    onLock(this)
    let isHeld = true
    const release = async () => {
      await this.clock.sleep(1)
      if (isHeld) locks.delete(directory)
      isHeld = false
    }
    return { lost: () => undefined, release }
  }

  #newClock() {
    const { clock } = this.#host
    const after = (delay, callback) => {
      const fire = () => {
        if (!this.isAlive) return
        const wait = this.#stoppedUntil - clock.now()
        if (wait > 0) return void (cancel = clock.after(wait, fire))
        this.#timers.delete(fire)
        this.#host.noteTimer(this)
        callback()
      }
      let cancel = clock.after(delay, fire)
      if (delay !== Infinity) this.#timers.add(fire)
      return () => this.#timers.delete(fire) && cancel()
    }
    return {
      now: clock.now,
      date: clock.date,
      randomBytes: clock.randomBytes,
      after,
      sleep: (delay) => new Promise((resolve) => after(delay, resolve)),
      nextTurn: (callback) => void after(0, callback),
      afterMicrotasks: (callback) => clock.afterMicrotasks(() => this.isAlive && callback()),
      every(interval, callback) {
        const again = () => {
          cancel = after(interval, again)
          callback()
        }
        let cancel = after(interval, again)
        return () => cancel()
      },
    }
  }
}
