import { quote } from '../../errors.js'
import { PieceAssembler, PieceSender } from './pieces.js'
import type { LinkContext } from './link-context.js'
import { haveSameStore, type Incarnation, type PeerMessage } from './wire.js'

/** A peer that has not answered for this many ticks is sent a mark, and reported as delayed. */
const TICKS_UNTIL_PROBED = 2
/**
 * After this many silent ticks, this node will listen to an incarnation that has the same name and
 * another store.
 */
const TICKS_UNTIL_REPLACED = 4
const TIMEOUTS_UNTIL_FORGOTTEN = 2
/**
 * A peer is remembered for at least this long, so that it is sent `leave` when this node closes.
 * That is longer than any peer, whatever its timeout, keeps listening to a silent incarnation.
 */
const MIN_REMEMBERED_MS = 2000

/** The traffic to and from one name. Only one incarnation of that name is listened to at a time. */
export class Peer {
  readonly pieceSender: PieceSender
  readonly #context: LinkContext
  readonly #name: string
  #assembler: PieceAssembler
  /** The incarnation that is listened to. Messages from any other are dropped. */
  #current: Incarnation | undefined
  #heardAt = 0
  /** The tick at which a frame was last sent to the peer, or a message accepted from it. */
  #usedAt: number
  /** The tick of the first send since the peer was last heard, or `Infinity` if there was none. */
  #awaitedSince = Infinity
  /** True if the server has said, since the peer was last heard, that nobody has its name. */
  #isAbsent = false

  constructor(context: LinkContext, name: string) {
    this.pieceSender = new PieceSender(context, name)
    this.#context = context
    this.#name = name
    this.#assembler = new PieceAssembler(context)
    this.#usedAt = context.ticker.ticks
  }

  /**
   * True if the peer has been unused for so long that nothing is left in its sender or assembler.
   */
  get isIdle(): boolean {
    const { ticks, ticksPerTimeout, interval } = this.#context.ticker
    const unused = ticks - this.#usedAt
    return (
      unused > TIMEOUTS_UNTIL_FORGOTTEN * (ticksPerTimeout + 1) &&
      unused * interval > MIN_REMEMBERED_MS
    )
  }

  send(frame: Uint8Array): void {
    this.#usedAt = this.#context.ticker.ticks
    this.#awaitedSince = Math.min(this.#awaitedSince, this.#usedAt)
    this.pieceSender.send(frame)
  }

  receive(sender: Incarnation, message: PeerMessage): void {
    if (message.kind === 'leave') {
      if (sender === this.#current) this.#switchTo(undefined)
      return
    }
    if (!this.#accepts(sender)) return
    const { member, server, subjects, ticker } = this.#context
    this.#heardAt = this.#usedAt = ticker.ticks
    this.#awaitedSince = Infinity
    this.#isAbsent = false
    if (message.kind === 'piece') {
      const frame = this.#assembler.add(message)
      if (frame !== undefined) member.receive(this.#name, frame)
    } else if (message.kind === 'mark') {
      const { brokenFrame } = this.#assembler
      const receipt = { ...message, kind: 'receipt', brokenFrame, asker: sender } as const
      server.publish(subjects.to(this.#name), receipt)
    } else if (message.asker === server.incarnation) {
      this.pieceSender.acknowledge(message)
    }
  }

  /** Records the server's notice that nobody subscribes to the peer's subjects. */
  noteAbsence(): void {
    this.#isAbsent = true
  }

  tick(): void {
    this.#assembler.tick()
    this.pieceSender.tick()
    const isSilent = this.#context.ticker.ticks - this.#awaitedSince >= TICKS_UNTIL_PROBED
    if (!isSilent && !this.pieceSender.isBacklogged) return
    const blocker = this.#context.sendBlocker()
    // The last mark, or its receipt, may have been lost.
    if (blocker === undefined) this.pieceSender.mark()
    this.#context.member.delayed(this.#name, new Error(blocker ?? this.#whyLate(isSilent)))
  }

  /**
   * Returns whether to listen to an incarnation, and switches to it if so. This does not judge
   * between two that are both talking: they settle that themselves, and the loser sends `leave`.
   */
  #accepts(sender: Incarnation): boolean {
    const current = this.#current
    if (sender === current) return true
    const takesOver =
      current === undefined ||
      haveSameStore(sender, current) ||
      this.#context.ticker.ticks - this.#heardAt > TICKS_UNTIL_REPLACED
    if (takesOver) this.#switchTo(sender)
    return takesOver
  }

  #switchTo(sender: Incarnation | undefined): void {
    this.#current = sender
    this.#assembler.discard()
    this.#assembler = new PieceAssembler(this.#context)
  }

  #whyLate(isSilent: boolean): string {
    if (!isSilent) return 'earlier frames are still on their way to it'
    const where = `under the NATS prefix ${quote(this.#context.subjects.prefix)}`
    if (this.#isAbsent) return `no node has that name ${where}`
    return `nothing comes from that name ${where}: it is stopped, busy, or lacks a permission`
  }
}
