import { KiB, MiB } from '../../base/limits.js'
import { MAX_FRAME_BYTES } from '../../network/wire-limits.js'
import type { LinkContext } from './link-context.js'
import { PIECE_HEADER_BYTES, type Piece, type Receipt } from './wire.js'

// Fragmentation and flow control. A frame may be far larger than a NATS message, so it travels in
// pieces, which NATS delivers in order or loses. Nothing is retransmitted here: a frame with a gap
// is dropped, and the request that it carried is repeated.

/**
 * The most bytes to one peer that may be unacknowledged. The server cuts off a client that has 64
 * MiB waiting, from all senders together.
 */
const WINDOW_BYTES = 2 * MiB
const BYTES_PER_MARK = WINDOW_BYTES / 4
/**
 * Pieces stay this small even if the server allows more, so others on the connection get a turn.
 */
const MAX_PIECE_BYTES = 256 * KiB
/** A queue that holds fewer bytes than this takes one more frame, of any size. */
const MAX_QUEUED_BYTES = 64 * MiB
const MAX_QUEUED_FRAMES = 4096

/** The most memory for frames that have arrived in part, from all peers together. */
const MAX_RESERVED_BYTES = 2 * MAX_FRAME_BYTES

/**
 * Sends frames to one peer in pieces, no faster than it takes them. NATS keeps one publisher's
 * order, so the receipt for a mark shows that all before the mark has arrived or is lost.
 */
export class PieceSender {
  readonly #context: LinkContext
  readonly #subject: string
  readonly #replySubject: string
  /** The frames that have not been wholly published. `offset` is how much of one has been. */
  #queue: { readonly number: number; readonly bytes: Uint8Array; offset: number }[] = []
  #queuedBytes = 0
  /** The tick at which a piece last left, or at which the backlog began. */
  #movedAt = 0
  /** The bytes published to the peer so far. The next three fields are positions in that stream. */
  #sent = 0
  /** The position of the last mark. */
  #marked = 0
  /** The highest position that a receipt has acknowledged. */
  #received = 0
  /** Where the last large frame ended. */
  #largeFrameEnd = 0

  constructor(context: LinkContext, peer: string) {
    this.#context = context
    this.#subject = context.subjects.to(peer)
    this.#replySubject = context.subjects.from(peer)
  }

  get isEmpty(): boolean {
    return this.#queue.length === 0
  }

  /**
   * True while frames are queued, or a large frame is unacknowledged. Without the second case, the
   * node would repeat a large request that was still on its way.
   */
  get isBacklogged(): boolean {
    return !this.isEmpty || this.#received < this.#largeFrameEnd
  }

  /** Queues a frame, or drops it if the queue is full. */
  send(bytes: Uint8Array): void {
    if (this.#queuedBytes >= MAX_QUEUED_BYTES || this.#queue.length >= MAX_QUEUED_FRAMES) return
    if (!this.isBacklogged) this.#movedAt = this.#context.ticker.ticks
    this.#queue.push({ number: ++this.#context.lastFrameNumber, bytes, offset: 0 })
    this.#queuedBytes += bytes.length
    this.#pump()
  }

  /** Opens the window up to a receipt's position, and skips the rest of a frame that has a gap. */
  acknowledge({ position, brokenFrame }: Receipt): void {
    if (position > this.#sent) return
    this.#received = Math.max(this.#received, position)
    if (this.#queue.at(0)?.number === brokenFrame) this.#dequeue()
    this.#pump()
  }

  /** Drops a queue that has not moved for a timeout, since its requests have failed by now. */
  tick(): void {
    const { ticks, ticksPerTimeout } = this.#context.ticker
    if (ticks - this.#movedAt > ticksPerTimeout) {
      this.#queue = []
      this.#queuedBytes = this.#largeFrameEnd = 0
    }
    this.#pump()
  }

  /** Asks the peer for a receipt for all that has been sent. */
  mark(): void {
    this.#marked = this.#sent
    const mark = { kind: 'mark', position: this.#sent } as const
    this.#context.server.publish(this.#subject, mark, this.#replySubject)
  }

  #pump(): void {
    if (this.#context.sendBlocker() !== undefined) return
    while (!this.isEmpty && this.#sent - this.#received < WINDOW_BYTES) this.#sendPiece()
  }

  #sendPiece(): void {
    const { server, ticker } = this.#context
    const head = this.#queue[0]
    const { number: frame, offset } = head
    const { length } = head.bytes
    const room = Math.min(server.payloadLimit - PIECE_HEADER_BYTES, MAX_PIECE_BYTES)
    const bytes = head.bytes.subarray(offset, offset + room)
    server.publish(this.#subject, { kind: 'piece', frame, length, offset, bytes })
    head.offset += bytes.length
    this.#sent += this.#subject.length + PIECE_HEADER_BYTES + bytes.length
    this.#movedAt = ticker.ticks

    const isLast = head.offset === length
    const endsLargeFrame = isLast && length >= BYTES_PER_MARK
    if (isLast) this.#dequeue()
    if (endsLargeFrame) this.#largeFrameEnd = this.#sent
    if (endsLargeFrame || this.#sent - this.#marked >= BYTES_PER_MARK) this.mark()
  }

  #dequeue(): void {
    this.#queuedBytes -= this.#queue.shift()?.bytes.length ?? 0
  }
}

/**
 * Reassembles the frames of one incarnation of one peer. Pieces come in order, so a gap is a loss.
 */
export class PieceAssembler {
  /**
   * The number of the last frame that had a gap, or 0. Receipts report it, so its sender can stop.
   */
  brokenFrame = 0
  readonly #context: LinkContext
  /** The frame that is arriving, and how many of its bytes have come. */
  #partial: { readonly frame: number; readonly bytes: Buffer; filled: number } | undefined
  #grewAt = 0

  constructor(context: LinkContext) {
    this.#context = context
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
    this.#grewAt = this.#context.ticker.ticks
    if (partial.filled < length) return undefined
    this.discard()
    return partial.bytes
  }

  tick(): void {
    const { ticks, ticksPerTimeout } = this.#context.ticker
    if (ticks - this.#grewAt > ticksPerTimeout) this.discard()
  }

  /** Drops the frame that is arriving, if any, and frees its reservation. */
  discard(): void {
    this.#context.reservedBytes -= this.#partial?.bytes.length ?? 0
    this.#partial = undefined
  }

  /**
   * Reserves the frame's whole length at once, so that frames that have begun cannot starve each
   * other.
   */
  #begin(frame: number, length: number): void {
    if (this.#context.reservedBytes + length > MAX_RESERVED_BYTES) {
      return this.#context.warn('A frame was dropped, since too many large ones arrive at once.')
    }
    this.#partial = { frame, bytes: Buffer.allocUnsafeSlow(length), filled: 0 }
    this.#context.reservedBytes += length
  }
}
