// @ts-check
// Spreads faults over the whole length of a checkpoint or a takeover. A fault prolongs or ends what it
// hits, so that length is taken from the latest ones that were not disturbed.
import { setTimeout as sleep } from 'node:timers/promises'
import { now } from '../journal.js'

export const THIRDS = ['first', 'middle', 'last']
const LENGTHS_KEPT = 3

/** One kind of work that faults are aimed at. */
export class Phase {
  /** @type {number[]} */
  #lengths = []
  /** @type {Map<string, number>} How many faults of each kind have been aimed. */
  #aimed = new Map()

  get isMeasured() {
    return this.#lengths.length > 0
  }

  /** @param {number} ms */
  noteLength(ms) {
    this.#lengths = [...this.#lengths, ms].slice(-LENGTHS_KEPT)
  }

  /**
   * Gives each third its turn. The last is the easiest to miss, so it has the first turn.
   * @param {string} fault
   * @param {number} share How far into that third the fault is to fall, from 0 up to 1.
   */
  nextDelay(fault, share) {
    const turn = this.#aimed.get(fault) ?? 0
    this.#aimed.set(fault, turn + 1)
    return (THIRDS.length - 1 - (turn % THIRDS.length) + share) * this.#thirdMs
  }

  /**
   * Resolves when the next fault is due, with that time and the third that it really is in.
   * @param {string} fault
   * @param {number} beganAt
   * @param {number} share
   */
  async awaitMoment(fault, beganAt, share) {
    const delay = beganAt + this.nextDelay(fault, share) - now()
    if (delay >= 1) await sleep(delay)
    const at = now()
    return { at, third: THIRDS[Math.floor((at - beganAt) / this.#thirdMs)] ?? 'last' }
  }

  /** A third of the median length. */
  get #thirdMs() {
    const sorted = this.#lengths.toSorted((a, b) => a - b)
    return sorted[Math.floor((sorted.length - 1) / 2)] / THIRDS.length
  }
}
