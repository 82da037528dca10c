import { systemClock } from '../../base/clock.js'
import { MiB } from '../../base/limits.js'

/** A queue that holds less takes one more frame, of any size. */
export const MAX_QUEUED_BYTES = 64 * MiB
const MAX_WAITING_FRAMES = 4096

/** Frames that wait for a connection. The oldest make room, as the least likely to be wanted. */
export class WaitingFrames {
  #entries: { readonly frame: Uint8Array; readonly since: number }[] = []
  #bytes = 0

  get isEmpty(): boolean {
    return this.#entries.length === 0
  }

  add(frame: Uint8Array): void {
    while (this.#bytes >= MAX_QUEUED_BYTES || this.#entries.length >= MAX_WAITING_FRAMES) {
      this.#dropOldest()
    }
    this.#entries.push({ frame, since: systemClock.now() })
    this.#bytes += frame.length
  }

  dropOlderThan(age: number): void {
    const earliest = systemClock.now() - age
    while (this.#entries.length > 0 && this.#entries[0].since < earliest) this.#dropOldest()
  }

  takeAll(): Uint8Array[] {
    const frames = this.#entries.map(({ frame }) => frame)
    this.clear()
    return frames
  }

  clear(): void {
    this.#entries = []
    this.#bytes = 0
  }

  #dropOldest(): void {
    this.#bytes -= this.#entries.shift()?.frame.length ?? 0
  }
}
