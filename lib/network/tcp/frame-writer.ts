import type { Writable } from 'node:stream'
import { systemClock } from '../../base/clock.js'
import { KiB } from '../../base/limits.js'
import { HEADER_BYTES, withHeader } from './framing.js'

const TLS_RECORD_BYTES = 16 * KiB
const SLICE_BYTES = 256 * KiB

/**
 * Writes a small frame at once, and a large one a slice at a time. Given all of it, Node would copy
 * it twice and block while it encrypts, and nothing would show that the frame is making headway.
 */
export class FrameWriter {
  /** When a slice last left with more behind it. That soon stops if the other end is dead. */
  advancedAt = 0
  readonly #socket: Writable
  readonly #pieces: Uint8Array[] = []
  #heldBytes = 0
  #isEnding = false

  constructor(socket: Writable) {
    this.#socket = socket
  }

  get unwrittenBytes(): number {
    return this.#heldBytes + this.#socket.writableLength
  }

  write(kind: number, body: Uint8Array): void {
    const isIdle = this.#pieces.length === 0
    if (HEADER_BYTES + body.length <= TLS_RECORD_BYTES) {
      const whole = withHeader(kind, body.length, body)
      if (isIdle) this.#socket.write(whole)
      else this.#hold(whole)
      return
    }
    this.#hold(withHeader(kind, body.length))
    for (let at = 0; at < body.length; at += SLICE_BYTES) {
      this.#hold(body.subarray(at, at + SLICE_BYTES))
    }
    if (isIdle) this.#writeSlice()
  }

  /** Ends the socket after the last frame. */
  end(): void {
    this.#isEnding = true
    if (this.#pieces.length === 0) this.#socket.end()
  }

  #hold(piece: Uint8Array): void {
    this.#pieces.push(piece)
    this.#heldBytes += piece.length
  }

  /** While pieces are held, exactly one write is due to call this again. */
  #writeSlice(): void {
    let count = 0
    for (let bytes = 0; bytes < SLICE_BYTES && count < this.#pieces.length; count++) {
      bytes += this.#pieces[count].length
    }
    const slice = this.#pieces.splice(0, count)
    const onWritten = this.#pieces.length > 0 ? this.#advance : undefined
    this.#socket.cork()
    for (const [i, piece] of slice.entries()) {
      this.#heldBytes -= piece.length
      this.#socket.write(piece, i === count - 1 ? onWritten : undefined)
    }
    this.#socket.uncork()
    if (this.#isEnding) this.end()
  }

  readonly #advance = (): void => {
    if (!this.#socket.writable) return
    this.advancedAt = systemClock.now()
    this.#writeSlice()
  }
}
