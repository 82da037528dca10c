import { MiB } from '../base/limits.js'
import type { Arena } from './arena.js'

/**
 * The dead bytes that are always tolerated. It exceeds one segment, so there is always a closed
 * segment to empty.
 */
const SLACK = 3 * MiB

/**
 * Keeps an arena's dead bytes to about half of its live ones. It chooses the emptiest segments as
 * victims, and then sweeps through all ids and moves the versions that lie in a victim to the head.
 * The arena drops a segment once nothing in it is live. Each commit does a part of the sweep, so
 * there is no long pause.
 */
export class Compactor {
  readonly #arena: Arena
  /** The victims of the current sweep, by segment number. It is empty between sweeps. */
  #victims: (Buffer | undefined)[] = []
  #nextId = 0
  #lastDeadBytes = 0

  constructor(arena: Arena) {
    this.#arena = arena
  }

  /** Does a share of a sweep, in proportion to the bytes that have died since the last call. */
  catchUp(): void {
    const arena = this.#arena
    // A sweep frees at least a sixteenth of the live bytes, so it must be done before as many die.
    let sweeps = (arena.deadBytes - this.#lastDeadBytes) / (arena.liveBytes / 32 + SLACK / 8)
    if (arena.deadBytes > arena.liveBytes + 2 * SLACK) sweeps = Infinity
    while (sweeps > 0 && (this.#victims.length > 0 || this.#chooseVictims())) {
      const end = Math.min(this.#nextId + Math.ceil(sweeps * arena.idLimit), arena.idLimit)
      sweeps -= (end - this.#nextId) / arena.idLimit
      while (this.#nextId < end) arena.evacuate(this.#nextId++, this.#victims)
      if (end === arena.idLimit) this.#victims = []
    }
    this.#lastDeadBytes = arena.deadBytes
  }

  /** Starts a sweep. Returns false if none is needed. */
  #chooseVictims(): boolean {
    const { deadBytes, liveBytes } = this.#arena
    if (deadBytes <= liveBytes / 2 + SLACK) return false
    const segments = this.#arena.closedSegments()
    segments.sort((a, b) => a.live / a.bytes.length - b.live / b.bytes.length)
    // Until the sweep ends, what it has moved takes room twice.
    let toMove = 0
    for (const { segment, bytes, live } of segments) {
      if (toMove > liveBytes / 8 + SLACK || live > (2 / 3) * bytes.length) break
      this.#victims[segment] = bytes
      toMove += live
    }
    this.#nextId = 0
    return this.#victims.length > 0
  }
}
