import type { Cancel, Clock } from '../base/clock.js'
import { Deque } from '../base/deque.js'
import { KiB, MiB } from '../base/limits.js'
import type { Ticker } from './ticker.js'

/** A frame takes no further messages once it is this large. */
export const FULL_FRAME_BYTES = 256 * KiB
/**
 * A node answers a frame only after it has handled all of it. If all messages shared one frame, two
 * nodes would take turns to idle. With fewer than this, frames cost more than the overlap gains.
 */
export const MESSAGES_PER_FRAME = 16
/** The speed that is assumed of a link. */
const BYTES_PER_TICK = 4 * MiB

/** The part of a `Protocol` that an outbox needs. */
interface FrameFormat<Kind extends string> {
  readonly kinds: readonly Kind[]
  readonly frameHeader: Buffer
  isUrgent(kind: Kind): boolean
}

/** Where an outbox sends its frames: the transport, or the node itself. */
interface FrameSink {
  send(to: string, frame: Buffer): void
  isBacklogged(peer: string): boolean
}

/** The encoded messages that have yet to leave for one peer. */
interface PeerQueue {
  /** The messages that were added since the last flush, in order. */
  batch: Buffer[]
  /** The urgent messages of `batch`. */
  urgentInBatch: Buffer[]
  /** The messages of earlier batches that the transport had no room for. */
  backlog: Backlog | undefined
}

/** Urgent messages overtake bulk data in a backlog, or their node would seem to be silent. */
interface Backlog {
  readonly urgent: Deque<Buffer>
  readonly bulk: Deque<Buffer>
  /** The tick at which a frame last left the backlog, or at which the backlog began. */
  movedAt: number
}

/**
 * Batches outgoing messages into frames.
 *
 * The messages of one turn of the event loop leave at its end, each peer's together. They leave
 * sooner if they fill a frame, or if no more are expected. Messages that the transport has no room
 * for wait in a backlog, because dropping them would only have them sent again.
 */
export class Outbox<Kind extends string> {
  /** The number of messages of each kind that have been sent, repeats included. */
  readonly counts: Record<Kind, number>
  /** The number of frames that have been sent. */
  frames = 0
  /** The owner's guess at whether more messages will be added in this turn, and are worth the wait. */
  expectsMore = (): boolean => true
  readonly #format: FrameFormat<Kind>
  readonly #clock: Clock
  readonly #ticker: Ticker
  readonly #sink: FrameSink
  /** An empty queue stays until the next tick, which spares a busy peer a new one in each turn. */
  readonly #queues = new Map<string, PeerQueue>()
  /** True once a flush is scheduled for the end of this turn. */
  #isFlushDue = false
  /** True once an early flush has been scheduled in this turn. */
  #hasFlushedEarly = false
  /** Cancels the timer that next offers the backlogs to the transport. */
  #cancelRetry: Cancel | undefined

  constructor(format: FrameFormat<Kind>, clock: Clock, ticker: Ticker, sink: FrameSink) {
    this.counts = Object.fromEntries(format.kinds.map((kind) => [kind, 0])) as Record<Kind, number>
    this.#format = format
    this.#clock = clock
    this.#ticker = ticker
    this.#sink = sink
  }

  /** Queues an encoded message. Nothing is sent before this returns. */
  add(to: string, kind: Kind, message: Buffer): void {
    this.counts[kind]++
    const queue = this.#queues.get(to) ?? this.#newQueue(to)
    queue.batch.push(message)
    if (this.#format.isUrgent(kind)) queue.urgentInBatch.push(message)
    if (queue.batch.length >= MESSAGES_PER_FRAME || !this.expectsMore()) this.#flushEarly()
    if (this.#isFlushDue) return
    this.#isFlushDue = true
    this.#clock.nextTurn(this.#endTurn)
  }

  /** Takes back a message that has not been flushed, which spares its peer the work and the reply. */
  withdraw(to: string, kind: Kind, message: Buffer): void {
    const batch = this.#queues.get(to)?.batch ?? []
    const index = batch.lastIndexOf(message)
    if (index < 0) return
    batch.splice(index, 1)
    this.counts[kind]--
  }

  /** True if earlier messages have yet to leave, so that a repeat would only add to them. */
  isBacklogged(peer: string): boolean {
    return this.#queues.get(peer)?.backlog !== undefined || this.#sink.isBacklogged(peer)
  }

  /** Drops each backlog that has not moved for a timeout, since its requests have failed by now. */
  tick(): void {
    const { ticks, ticksPerTimeout } = this.#ticker
    for (const [to, { batch, backlog }] of this.#queues) {
      const isStale =
        backlog === undefined ? batch.length === 0 : ticks - backlog.movedAt > ticksPerTimeout
      if (isStale) this.#queues.delete(to)
    }
    this.#flush()
  }

  /** Hands every waiting message to the transport, whether or not it has room. */
  close(): void {
    this.#cancelRetry?.()
    for (const [to, queue] of this.#queues) {
      const backlog = this.#addToBacklog(queue, queue.batch, queue.urgentInBatch)
      while (!isEmpty(backlog)) this.#sink.send(to, this.#takeBacklogFrame(backlog))
    }
    this.#queues.clear()
  }

  #newQueue(to: string): PeerQueue {
    const queue = { batch: [], urgentInBatch: [], backlog: undefined }
    this.#queues.set(to, queue)
    return queue
  }

  /** Flushes early at most once a turn, or instant replies could keep the event loop from turning. */
  #flushEarly(): void {
    if (this.#hasFlushedEarly) return
    this.#hasFlushedEarly = true
    this.#clock.afterMicrotasks(this.#flush)
  }

  readonly #endTurn = (): void => {
    this.#isFlushDue = this.#hasFlushedEarly = false
    this.#flush()
  }

  readonly #flush = (): void => {
    if (this.#queues.size === 0) return
    const { ticks } = this.#ticker
    let isMoving = false
    for (const [to, queue] of this.#queues) {
      if (queue.batch.length > 0) this.#sendBatch(to, queue)
      const { backlog } = queue
      if (backlog === undefined) continue
      this.#sendBacklog(to, backlog)
      if (isEmpty(backlog)) queue.backlog = undefined
      else isMoving ||= ticks - backlog.movedAt <= 1
    }
    // A backlog that is moving is retried in a millisecond. A stalled one waits for the next tick.
    this.#cancelRetry?.()
    this.#cancelRetry = isMoving ? this.#clock.after(1, this.#flush) : undefined
  }

  #sendBatch(to: string, queue: PeerQueue): void {
    const { batch, urgentInBatch } = queue
    // Sending may add messages, which belong to the next batch.
    queue.batch = []
    queue.urgentInBatch = []
    while (batch.length > 0 && queue.backlog === undefined && !this.#sink.isBacklogged(to)) {
      this.frames++
      this.#sink.send(to, takeFrame(this.#format.frameHeader, batch))
    }
    if (batch.length > 0) this.#addToBacklog(queue, batch, urgentInBatch)
  }

  #sendBacklog(to: string, backlog: Backlog): void {
    while (!isEmpty(backlog) && !this.#sink.isBacklogged(to)) {
      this.frames++
      backlog.movedAt = this.#ticker.ticks
      this.#sink.send(to, this.#takeBacklogFrame(backlog))
    }
  }

  #addToBacklog(queue: PeerQueue, messages: Buffer[], urgentMessages: Buffer[]): Backlog {
    const backlog = (queue.backlog ??= {
      urgent: new Deque(),
      bulk: new Deque(),
      movedAt: this.#ticker.ticks,
    })
    const urgent = new Set(urgentMessages)
    for (const message of messages) {
      if (urgent.has(message)) backlog.urgent.push(message)
      else backlog.bulk.push(message)
    }
    return backlog
  }

  /** Removes one frame's worth of messages. Bulk data is taken only once no urgent message is left. */
  #takeBacklogFrame({ urgent, bulk }: Backlog): Buffer {
    const deques = [urgent, bulk]
    const candidates: Buffer[] = []
    for (const deque of deques) {
      for (let i = 0; i < deque.length && candidates.length < MESSAGES_PER_FRAME; i++) {
        candidates.push(deque.at(i))
      }
    }
    const offered = candidates.length
    const frame = takeFrame(this.#format.frameHeader, candidates)
    let taken = offered - candidates.length
    for (const deque of deques) {
      for (; taken > 0 && deque.length > 0; taken--) deque.remove(deque.at(0))
    }
    return frame
  }
}

function isEmpty({ urgent, bulk }: Backlog): boolean {
  return urgent.length + bulk.length === 0
}

/** Removes as many messages from the front of the list as fit in a frame, and returns that frame. */
export function takeFrame(header: Buffer, messages: Buffer[]): Buffer {
  let [taken, length] = [0, header.length]
  const most = Math.min(messages.length, MESSAGES_PER_FRAME)
  while (taken < most && length < FULL_FRAME_BYTES) length += messages[taken++].length
  return Buffer.concat([header, ...messages.splice(0, taken)], length)
}

/** Returns how many ticks a message is given to arrive. A large one gets longer. */
export function ticksToArrive(message: Buffer): number {
  return Math.ceil(message.length / BYTES_PER_TICK)
}
