// What the check and the repair of collections share: going through a store that may be damaged.
import { yieldTurn, type Clock } from '../base/clock.js'
import { MiB } from '../base/limits.js'
import { keyOf, versionSize, type Cursor, type Key, type Version } from '../engine/index.js'
import { codeOf } from '../errors.js'

/** The event loop gets a turn after this many versions, or this many bytes. */
const VERSIONS_PER_TURN = 1024
const BYTES_PER_TURN = MiB

/** Goes through cursors, and now and then lets the event loop turn. */
export class Walker {
  /** How many versions have been visited, in all walks. */
  visited = 0
  #bytes = 0
  readonly #clock: Clock
  readonly #onTurn: () => Promise<void> | void

  constructor(clock: Clock, onTurn: () => Promise<void> | void) {
    this.#clock = clock
    this.#onTurn = onTurn
  }

  /** Calls `visit` with each version and its key. */
  async walk(cursor: Cursor, visit: (key: Key, version: Version) => void): Promise<void> {
    for (let version = cursor.next(); version !== undefined; version = cursor.next()) {
      visit(keyOf(version.bytes, version.at), version)
      this.#bytes += versionSize(version.bytes, version.at)
      if (++this.visited % VERSIONS_PER_TURN !== 0 && this.#bytes < BYTES_PER_TURN) continue
      this.#bytes = 0
      await this.#onTurn()
      await yieldTurn(this.#clock)
    }
  }
}

/** Returns what `read` does, or `undefined` if it throws `PACT_CORRUPT`. */
export function unlessCorrupt<T>(read: () => T): T | undefined {
  try {
    return read()
  } catch (error) {
    if (codeOf(error) !== 'PACT_CORRUPT') throw error
    return undefined
  }
}
