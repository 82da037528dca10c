import { MAX_FRAME_BYTES } from '../../network/wire-limits.js'
import type { LocalNode } from './local-node.js'
import type { Piece } from './wire.js'

const MAX_RESERVED_BYTES = 2 * MAX_FRAME_BYTES

/** Joins the pieces of one incarnation of one peer. They come in order, so a gap is a loss. */
export class Assembly {
  /** Its sender is told, and need not send the rest. */
  brokenFrame = 0
  readonly #local: LocalNode
  #partial: { readonly frame: number; readonly bytes: Buffer; filled: number } | undefined
  #grewAt = 0

  constructor(local: LocalNode) {
    this.#local = local
  }

  /** Returns the frame that the piece completes, if any. */
  add({ frame, length, offset, bytes }: Piece): Uint8Array | undefined {
    if (frame !== this.#partial?.frame) {
      this.discard()
      if (bytes.length === length) return Buffer.from(bytes)
      if (offset === 0) this.#begin(frame, length)
    }
    const partial = this.#partial
    if (partial === undefined || partial.bytes.length !== length || offset > partial.filled) {
      this.discard()
      this.brokenFrame = frame
      return undefined
    }
    const isRepeat = offset < partial.filled
    if (isRepeat) return undefined
    partial.bytes.set(bytes, offset)
    partial.filled += bytes.length
    this.#grewAt = this.#local.ticker.ticks
    if (partial.filled < length) return undefined
    this.discard()
    return partial.bytes
  }

  tick(): void {
    const { ticks, ticksPerTimeout } = this.#local.ticker
    if (ticks - this.#grewAt > ticksPerTimeout) this.discard()
  }

  discard(): void {
    this.#local.reservedBytes -= this.#partial?.bytes.length ?? 0
    this.#partial = undefined
  }

  /** All of the room is taken at once, so that frames that have begun cannot starve each other. */
  #begin(frame: number, length: number): void {
    if (this.#local.reservedBytes + length > MAX_RESERVED_BYTES) {
      return this.#local.warn('A frame was dropped, since too many large ones arrive at once.')
    }
    this.#partial = { frame, bytes: Buffer.allocUnsafeSlow(length), filled: 0 }
    this.#local.reservedBytes += length
  }
}
