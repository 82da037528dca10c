import type { Cancel, Clock } from '../../base/clock.js'
import { Deque } from '../../base/deque.js'
import type { Ticker } from '../../network/ticker.js'
import { MOST_MESSAGES, takeFrame } from './frames.js'
import { MESSAGE_KINDS, type MessageKind } from './protocol.js'

/** Where frames go. */
interface Carrier {
  send(to: string, frame: Buffer): void
  isBacklogged(peer: string): boolean
}

interface Queue {
  /** Added since the last flush, in order. */
  fresh: Buffer[]
  /** Those of `fresh` that are neither operations nor results. */
  freshUrgent: Buffer[]
  /** What the transport had no room for. */
  held: Held | undefined
}

/** Urgent messages pass users' data that must wait, or their node would seem to be silent. */
interface Held {
  readonly urgent: Deque<Buffer>
  readonly data: Deque<Buffer>
  /** The tick at which a frame last left, or the wait began. */
  movedAt: number
}

/**
 * Gathers the messages of one turn of the event loop, and sends each peer its own together. They
 * leave sooner if they fill a frame, or no more are expected. What the transport has no room for
 * waits here, since to drop it would only have it sent again.
 */
export class Outbox {
  readonly counts = Object.fromEntries(MESSAGE_KINDS.map((kind) => [kind, 0])) as Record<
    MessageKind,
    number
  >
  frames = 0
  /** Whether other transactions of this node's may have something to send in the same turn. */
  expectsMore = (): boolean => true
  readonly #clock: Clock
  readonly #ticker: Ticker
  readonly #carrier: Carrier
  /** An empty queue stays until the next tick, which spares a busy peer a new one in each turn. */
  readonly #queues = new Map<string, Queue>()
  #isFlushDue = false
  #hasHurried = false
  #cancelRetry: Cancel | undefined

  constructor(clock: Clock, ticker: Ticker, carrier: Carrier) {
    this.#clock = clock
    this.#ticker = ticker
    this.#carrier = carrier
  }

  add(to: string, kind: MessageKind, message: Buffer): void {
    this.counts[kind]++
    const queue = this.#queues.get(to) ?? this.#newQueue(to)
    queue.fresh.push(message)
    if (kind !== 'operation' && kind !== 'result') queue.freshUrgent.push(message)
    if (queue.fresh.length >= MOST_MESSAGES || !this.expectsMore()) this.#hurry()
    if (this.#isFlushDue) return
    this.#isFlushDue = true
    this.#clock.nextTurn(this.#endTurn)
  }

  /** Takes back a message of this turn, which spares its peer the work and the reply. */
  withdraw(to: string, kind: MessageKind, message: Buffer): void {
    const fresh = this.#queues.get(to)?.fresh ?? []
    const place = fresh.lastIndexOf(message)
    if (place < 0) return
    fresh.splice(place, 1)
    this.counts[kind]--
  }

  /** Whether earlier messages have yet to leave, so that to repeat one would only add to them. */
  isBacklogged(peer: string): boolean {
    return this.#queues.get(peer)?.held !== undefined || this.#carrier.isBacklogged(peer)
  }

  /** What has not moved for a timeout has been given up on by now. */
  tick(): void {
    const { ticks, ticksPerTimeout } = this.#ticker
    for (const [to, { fresh, held }] of this.#queues) {
      const isOver =
        held === undefined ? fresh.length === 0 : ticks - held.movedAt > ticksPerTimeout
      if (isOver) this.#queues.delete(to)
    }
    this.#flush()
  }

  close(): void {
    this.#cancelRetry?.()
    for (const [to, queue] of this.#queues) {
      const held = this.#hold(queue, queue.fresh, queue.freshUrgent)
      while (!isEmpty(held)) this.#carrier.send(to, takeHeldFrame(held))
    }
    this.#queues.clear()
  }

  #newQueue(to: string): Queue {
    const queue = { fresh: [], freshUrgent: [], held: undefined }
    this.#queues.set(to, queue)
    return queue
  }

  /** Only once in a turn, or replies that come at once could keep the event loop from turning. */
  #hurry(): void {
    if (this.#hasHurried) return
    this.#hasHurried = true
    this.#clock.afterMicrotasks(this.#flush)
  }

  readonly #endTurn = (): void => {
    this.#isFlushDue = this.#hasHurried = false
    this.#flush()
  }

  readonly #flush = (): void => {
    if (this.#queues.size === 0) return
    const { ticks } = this.#ticker
    let isMoving = false
    for (const [to, queue] of this.#queues) {
      if (queue.fresh.length > 0) this.#sendFresh(to, queue)
      const { held } = queue
      if (held === undefined) continue
      this.#sendHeld(to, held)
      if (isEmpty(held)) queue.held = undefined
      else isMoving ||= ticks - held.movedAt <= 1
    }
    // A queue that has stood still for longer is left to the ticks.
    this.#cancelRetry?.()
    this.#cancelRetry = isMoving ? this.#clock.after(1, this.#flush) : undefined
  }

  #sendFresh(to: string, queue: Queue): void {
    const { fresh, freshUrgent } = queue
    // Sending may add messages. Those wait for the next flush.
    queue.fresh = []
    queue.freshUrgent = []
    while (fresh.length > 0 && queue.held === undefined && !this.#carrier.isBacklogged(to)) {
      this.frames++
      this.#carrier.send(to, takeFrame(fresh))
    }
    if (fresh.length > 0) this.#hold(queue, fresh, freshUrgent)
  }

  #sendHeld(to: string, held: Held): void {
    while (!isEmpty(held) && !this.#carrier.isBacklogged(to)) {
      this.frames++
      held.movedAt = this.#ticker.ticks
      this.#carrier.send(to, takeHeldFrame(held))
    }
  }

  #hold(queue: Queue, messages: readonly Buffer[], urgentOnes: readonly Buffer[]): Held {
    const held = (queue.held ??= {
      urgent: new Deque(),
      data: new Deque(),
      movedAt: this.#ticker.ticks,
    })
    const urgent = new Set(urgentOnes)
    for (const message of messages) (urgent.has(message) ? held.urgent : held.data).push(message)
    return held
  }
}

function isEmpty({ urgent, data }: Held): boolean {
  return urgent.length + data.length === 0
}

/** A frame has users' data only once no urgent message is left. */
function takeHeldFrame({ urgent, data }: Held): Buffer {
  const lines = [urgent, data]
  const messages: Buffer[] = []
  for (const line of lines) {
    for (let i = 0; i < line.length && messages.length < MOST_MESSAGES; i++)
      messages.push(line.at(i))
  }
  const offered = messages.length
  const frame = takeFrame(messages)
  let taken = offered - messages.length
  for (const line of lines) for (; taken > 0 && line.length > 0; taken--) line.remove(line.at(0))
  return frame
}
