import type { Cancel, Clock } from '../../base/clock.js'
import type { Pulse } from '../pulse.js'
import { MOST_MESSAGES, takeFrame } from './frames.js'
import { MESSAGE_KINDS, type MessageKind } from './protocol.js'

/** Where frames go. */
interface Carrier {
  send(to: string, frame: Buffer): void
  isBacklogged(peer: string): boolean
}

interface Queue {
  messages: Buffer[]
  /** Those that pass users' data if that must wait, or its node would seem to be silent. */
  readonly urgent: Buffer[]
  /** The tick at which a frame last left, or the queue began. */
  movedAt: number
  isHeld: boolean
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
  readonly #pulse: Pulse
  readonly #carrier: Carrier
  #queues = new Map<string, Queue>()
  #isFlushDue = false
  #hasHurried = false
  #cancelRetry: Cancel | undefined

  constructor(clock: Clock, pulse: Pulse, carrier: Carrier) {
    this.#clock = clock
    this.#pulse = pulse
    this.#carrier = carrier
  }

  add(to: string, kind: MessageKind, message: Buffer): void {
    this.counts[kind]++
    const queue = this.#queues.get(to) ?? this.#newQueue(to)
    queue.messages.push(message)
    if (kind !== 'operation' && kind !== 'result') queue.urgent.push(message)
    if (queue.messages.length >= MOST_MESSAGES || !this.expectsMore()) this.#hurry()
    if (this.#isFlushDue) return
    this.#isFlushDue = true
    this.#clock.nextTurn(this.#endTurn)
  }

  /** Takes back a message of this turn, which spares its peer the work and the reply. */
  withdraw(to: string, kind: MessageKind, message: Buffer): void {
    const queue = this.#queues.get(to)
    const place = queue?.isHeld === false ? queue.messages.lastIndexOf(message) : -1
    if (place < 0) return
    queue?.messages.splice(place, 1)
    this.counts[kind]--
  }

  /** Whether earlier messages have yet to leave, so that to repeat one would only add to them. */
  isBacklogged(peer: string): boolean {
    return this.#queues.get(peer)?.isHeld === true || this.#carrier.isBacklogged(peer)
  }

  /** What has not moved for a timeout has been given up on by now. */
  tick(): void {
    const { ticks, ticksPerTimeout } = this.#pulse
    for (const [to, { movedAt }] of this.#queues) {
      if (ticks - movedAt > ticksPerTimeout) this.#queues.delete(to)
    }
    this.#flush()
  }

  close(): void {
    this.#cancelRetry?.()
    for (const [to, { messages }] of this.#queues) {
      while (messages.length > 0) this.#carrier.send(to, takeFrame(messages))
    }
    this.#queues.clear()
  }

  #newQueue(to: string): Queue {
    const queue = { messages: [], urgent: [], movedAt: this.#pulse.ticks, isHeld: false }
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
    const { ticks } = this.#pulse
    let isMoving = false
    const queues = this.#queues
    // Sending to itself may add messages. Those wait for the next flush.
    this.#queues = new Map()
    for (const [to, queue] of queues) {
      if (queue.isHeld) putUrgentFirst(queue)
      while (queue.messages.length > 0 && !this.#carrier.isBacklogged(to)) {
        this.frames++
        queue.movedAt = ticks
        this.#carrier.send(to, takeFrame(queue.messages))
      }
      if (queue.messages.length === 0) continue
      queue.isHeld = true
      const added = this.#queues.get(to)
      for (const message of added?.messages ?? []) queue.messages.push(message)
      for (const message of added?.urgent ?? []) queue.urgent.push(message)
      this.#queues.set(to, queue)
      isMoving ||= ticks - queue.movedAt <= 1
    }
    // A queue that has stood still for longer is left to the ticks.
    this.#cancelRetry?.()
    this.#cancelRetry = isMoving ? this.#clock.after(1, this.#flush) : undefined
  }
}

function putUrgentFirst(queue: Queue): void {
  if (queue.urgent.length === 0) return
  const urgent = new Set(queue.urgent.splice(0))
  const [first, rest] = [true, false].map((isUrgent) =>
    queue.messages.filter((message) => urgent.has(message) === isUrgent),
  )
  queue.messages = first.concat(rest)
}
