import { MiB } from '../base/limits.js'
import type { Arena } from './arena.js'

/** More than the head segment can hold, so that there is always another to empty. */
const SLACK = 3 * MiB

/**
 * Keeps an arena's dead bytes to about half of its live ones. It dooms the emptiest segments, then
 * sweeps through the objects and moves those that lie in them, a stretch for each change.
 */
export class Compactor {
  readonly #arena: Arena
  /** By segment number. Empty between sweeps. */
  #doomed: (Buffer | undefined)[] = []
  #nextId = 0
  #lastDeadBytes = 0

  constructor(arena: Arena) {
    this.#arena = arena
  }

  /** Works in proportion to the bytes that have died since the last call. */
  catchUp(): void {
    const arena = this.#arena
    // A sweep frees at least a sixteenth of the live bytes, so it must be done before as many die.
    let sweeps = (arena.deadBytes - this.#lastDeadBytes) / (arena.liveBytes / 32 + SLACK / 8)
    if (arena.deadBytes > arena.liveBytes + 2 * SLACK) sweeps = Infinity
    while (sweeps > 0 && (this.#doomed.length > 0 || this.#doom())) {
      const end = Math.min(this.#nextId + Math.ceil(sweeps * arena.idLimit), arena.idLimit)
      sweeps -= (end - this.#nextId) / arena.idLimit
      while (this.#nextId < end) arena.rescue(this.#nextId++, this.#doomed)
      if (end === arena.idLimit) this.#doomed = []
    }
    this.#lastDeadBytes = arena.deadBytes
  }

  #doom(): boolean {
    const { deadBytes, liveBytes } = this.#arena
    if (deadBytes <= liveBytes / 2 + SLACK) return false
    const segments = this.#arena.closedSegments()
    segments.sort((a, b) => a.live / a.bytes.length - b.live / b.bytes.length)
    // Until the sweep ends, what it has moved takes room twice.
    let toMove = 0
    for (const { segment, bytes, live } of segments) {
      if (toMove > liveBytes / 8 + SLACK || live > (2 / 3) * bytes.length) break
      this.#doomed[segment] = bytes
      toMove += live
    }
    this.#nextId = 0
    return this.#doomed.length > 0
  }
}
