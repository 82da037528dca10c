import { KiB, MiB } from '../../base/limits.js'
import type { LocalNode } from './local-node.js'
import { PIECE_HEADER_BYTES, type Receipt } from './wire.js'

/** The server cuts off a client that has 64 MiB waiting, from all senders together. */
const WINDOW = 2 * MiB
const MARK_EVERY = WINDOW / 4
/** Even where the server allows more, so that others who share the connection get a turn. */
const MAX_PIECE_BYTES = 256 * KiB
/** A queue that holds less takes one more frame, of any size. */
const MAX_QUEUED_BYTES = 64 * MiB
const MAX_QUEUED_FRAMES = 4096

/**
 * Sends frames to one peer in pieces, no faster than it takes them. NATS keeps one publisher's
 * order, so the receipt for a mark shows that all before the mark has arrived or is lost.
 */
export class Outflow {
  readonly #local: LocalNode
  readonly #subject: string
  readonly #replySubject: string
  #queue: { readonly number: number; readonly bytes: Uint8Array; offset: number }[] = []
  #queuedBytes = 0
  #movedAt = 0
  // Positions in all that has been published to the peer.
  #sent = 0
  #marked = 0
  #received = 0
  #largeFrameEnd = 0

  constructor(local: LocalNode, peer: string) {
    this.#local = local
    this.#subject = local.subjects.to(peer)
    this.#replySubject = local.subjects.from(peer)
  }

  get isEmpty(): boolean {
    return this.#queue.length === 0
  }

  /** A large frame counts until it has arrived, or the node would repeat it just before that. */
  get isBacklogged(): boolean {
    return !this.isEmpty || this.#received < this.#largeFrameEnd
  }

  send(bytes: Uint8Array): void {
    if (this.#queuedBytes >= MAX_QUEUED_BYTES || this.#queue.length >= MAX_QUEUED_FRAMES) return
    if (!this.isBacklogged) this.#movedAt = this.#local.ticker.ticks
    this.#queue.push({ number: ++this.#local.frames, bytes, offset: 0 })
    this.#queuedBytes += bytes.length
    this.#pump()
  }

  acknowledge({ position, brokenFrame }: Receipt): void {
    if (position > this.#sent) return
    this.#received = Math.max(this.#received, position)
    if (this.#queue.at(0)?.number === brokenFrame) this.#dequeue()
    this.#pump()
  }

  /** What has not moved for a timeout has been given up on by now. */
  tick(): void {
    const { ticks, ticksPerTimeout } = this.#local.ticker
    if (ticks - this.#movedAt > ticksPerTimeout) {
      this.#queue = []
      this.#queuedBytes = this.#largeFrameEnd = 0
    }
    this.#pump()
  }

  mark(): void {
    this.#marked = this.#sent
    const mark = { kind: 'mark', position: this.#sent } as const
    this.#local.server.publish(this.#subject, mark, this.#replySubject)
  }

  #pump(): void {
    if (this.#local.obstacle() !== undefined) return
    while (!this.isEmpty && this.#sent - this.#received < WINDOW) this.#sendPiece()
  }

  #sendPiece(): void {
    const { server, ticker } = this.#local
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
    const endsLargeFrame = isLast && length >= MARK_EVERY
    if (isLast) this.#dequeue()
    if (endsLargeFrame) this.#largeFrameEnd = this.#sent
    if (endsLargeFrame || this.#sent - this.#marked >= MARK_EVERY) this.mark()
  }

  #dequeue(): void {
    this.#queuedBytes -= this.#queue.shift()?.bytes.length ?? 0
  }
}
