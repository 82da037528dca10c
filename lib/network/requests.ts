import type { Cancel } from '../base/clock.js'
import { Deque } from '../base/deque.js'
import { HighChurnMap } from '../base/high-churn-map.js'
import { ignore } from '../base/promises.js'
import { PactError, quote } from '../errors.js'
import { ticksToArrive, type Outbox } from './outbox.js'
import type { AnyKind, Exchanges, Message, Protocol, RequestKind } from './protocol.js'
import type { Ticker } from './ticker.js'
import type { TransportLink } from './transport.js'

// The client's side of the request machinery: flow control, repeats (retransmission) and failure
// detection. Each request is in one of these states, and any of them can end in `done`:
//
//     queued ──▶ in flight ──▶ working ⇄ polling
//
// - queued: not sent yet, because its peer's window is full. Queued requests leave by priority, so
//   a peer is given new work only as fast as it completes the old.
// - in flight: sent and not acknowledged. It holds a place in the window, and is repeated.
// - working: the peer has said `working`, so its handler is running. It is not repeated for now.
// - polling: repeated again, in case its reply or its peer has been lost since.
// - done: answered, failed or cancelled.
//
// The window cannot deadlock, because a request keeps its place only until the peer acknowledges
// it. One that blocks there, as for a lock, is answered with `working` and gives its place up. No
// place is ever held by a transaction, or while users' code runs at this node.

/**
 * Once in this many sends, the oldest queued request leaves whatever its priority, so that no
 * priority is starved.
 */
const OLDEST_FIRST_EVERY = 64

/**
 * Up to this many unacknowledged requests are repeated at every tick. That is too few to burden a
 * peer, and it gets them through a link that loses most of its messages. If there are more, they
 * back off, and a tick repeats only this many of those that show no sign of loss. The sign of loss
 * is a reply to a later request.
 */
const FEW_REQUESTS = 16
/** The ticks for which a request stays `working` before it is polled. */
const TICKS_WHILE_WORKING = 4
/** At most this many requests of each priority begin polling in a tick, however many are due. */
const POLLS_PER_TICK = 256
/** A peer that has yet to answer this many polls is not sent more. */
const MAX_POLLING = 1024

/** A request fails after repeats for this long, since a peer that answers others may never get it. */
const TIMEOUTS_UNACKNOWLEDGED = 4
/** A request that may not block fails after this long. Its peer probably has a stalled disk. */
const TIMEOUTS_TO_FINISH = 10

/** A request as its sender gave it, with its number and its bytes. */
interface EncodedRequest<E extends Exchanges> {
  readonly number: number
  readonly kind: RequestKind<E>
  readonly message: Buffer
  readonly startsWork: boolean
  readonly onReply: (reply: never) => void
  readonly onFailure: (error: PactError) => void
}

/** A request that awaits its reply. Times are in ticks. */
interface Pending<E extends Exchanges> {
  readonly request: EncodedRequest<E>
  readonly priority: PriorityClass<E>
  readonly createdAt: number
  state: 'queued' | 'in flight' | 'working' | 'polling' | 'done'
  /** When the request was first sent. */
  sentAt: number
  /**
   * The sequence number of the first copy that was sent since the request was last acknowledged. A
   * reply does not say which copy it answers, so it proves only that this one, or a later, arrived.
   */
  sequence: number
  /** The sequence number of the latest copy. */
  lastSequence: number
  /** When the request is next due to be repeated, or to begin polling. */
  repeatAt: number
  /** The wait that followed the last repeat, or 0 if there was none since the last `working`. */
  backoff: number
  /** The sum of those waits. */
  unacknowledgedFor: number
}

/** One peer's requests of one priority. A `done` request stays in a deque until it is at the front. */
interface PriorityClass<E extends Exchanges> {
  readonly queued: Deque<Pending<E>>
  /** The `working` requests, in the order of their acknowledgements. */
  readonly working: Deque<Pending<E>>
  /** These requests leave only while fewer than this many, of all priorities, are in flight. */
  readonly window: number
}

/** A node's requests to all its peers. */
export class Requests<E extends Exchanges> {
  /** The number of times that a request has been sent again. */
  repeats = 0
  readonly #protocol: Protocol<E>
  readonly #ticker: Ticker
  readonly #outbox: Outbox<AnyKind<E>>
  readonly #peers = new Map<string, PeerRequests<E>>()
  #lastNumber: number
  #isClosed = false

  /** `firstNumber` should be random, so that a reply to an earlier run of the node matches nothing. */
  constructor(
    protocol: Protocol<E>,
    ticker: Ticker,
    outbox: Outbox<AnyKind<E>>,
    firstNumber: number,
  ) {
    this.#protocol = protocol
    this.#ticker = ticker
    this.#outbox = outbox
    this.#lastNumber = firstNumber
  }

  /** The number of requests that await their replies. */
  get size(): number {
    return [...this.#peers.values()].reduce((sum, peer) => sum + peer.size, 0)
  }

  /** True if requests are queued for a peer that is answering. */
  get isCongested(): boolean {
    return [...this.#peers.values()].some((peer) => peer.isCongested)
  }

  /**
   * Sends a request, and repeats it until it is answered or fails. Unless it is cancelled, exactly
   * one of the callbacks is called, and never before this returns. `startsWork` marks a request that
   * begins new work, which the protocol may hold back first under load.
   */
  send<K extends RequestKind<E>>(
    to: string,
    kind: K,
    request: E[K]['request'],
    onReply: (reply: E[K]['reply']) => void = ignore,
    onFailure: (error: PactError) => void = ignore,
    startsWork = false,
  ): Cancel {
    const number = ++this.#lastNumber
    let message: Buffer
    try {
      if (this.#isClosed) throw this.#protocol.errors.closed()
      message = this.#protocol.encode(kind, number, request)
    } catch (error) {
      void Promise.resolve(error as PactError).then(onFailure)
      return ignore
    }
    return this.#peerNamed(to).add({ number, kind, message, startsWork, onReply, onFailure })
  }

  /** Like `send`, but returns a promise of the reply, and cannot be cancelled. */
  ask<K extends RequestKind<E>>(
    to: string,
    kind: K,
    request: E[K]['request'],
  ): Promise<E[K]['reply']> {
    return new Promise((resolve, reject) => this.send(to, kind, request, resolve, reject))
  }

  /** Takes in a reply. One that matches no request is ignored. */
  receive(from: string, reply: Message<AnyKind<E>>): void {
    this.#peers.get(from)?.receive(reply)
  }

  /** Records why frames do not reach a peer, to explain a timeout if one follows. */
  noteDelay(name: string, cause: Error): void {
    const peer = this.#peers.get(name)
    if (peer !== undefined) peer.delayCause = cause
  }

  /** Fails every request to one peer. */
  failAll(name: string, error: PactError): void {
    this.#peers.get(name)?.failAll(error)
  }

  tick(link: TransportLink | undefined): void {
    for (const [name, peer] of this.#peers) {
      if (peer.size === 0) this.#peers.delete(name)
      else this.repeats += peer.tick(link)
    }
  }

  /** Fails every request, and all later ones. */
  close(): void {
    this.#isClosed = true
    for (const peer of this.#peers.values()) peer.close()
  }

  #peerNamed(name: string): PeerRequests<E> {
    let peer = this.#peers.get(name)
    if (peer === undefined) {
      peer = new PeerRequests(name, this.#protocol, this.#ticker, this.#outbox)
      this.#peers.set(name, peer)
    }
    return peer
  }
}

/** The requests to one peer: when each is sent, repeated and failed. */
class PeerRequests<E extends Exchanges> {
  /** Why the transport cannot reach the peer, if it has said so since the last reply. */
  delayCause: Error | undefined
  readonly #name: string
  readonly #protocol: Protocol<E>
  readonly #ticker: Ticker
  readonly #outbox: Outbox<AnyKind<E>>
  /** Every request that is not done, by its number, oldest first. */
  readonly #pending = new HighChurnMap<number, Pending<E>>()
  /** The requests that are in flight or polling. Only these are looked at in every tick. */
  readonly #unacknowledged = new HighChurnMap<number, Pending<E>>()
  /** Most urgent first. */
  readonly #priorities: readonly PriorityClass<E>[]
  #inFlight = 0
  #queued = 0
  /** The number of requests that have left the queues, which says when a fair turn is due. */
  #dequeued = 0
  /** Each copy of a request that is sent takes the next sequence number. It does not travel. */
  #lastSequence = 0
  #highestAcknowledged = 0
  /** When the peer last replied to anything, which shows that frames pass both ways. */
  #heardAt = 0

  constructor(name: string, protocol: Protocol<E>, ticker: Ticker, outbox: Outbox<AnyKind<E>>) {
    this.#name = name
    this.#protocol = protocol
    this.#ticker = ticker
    this.#outbox = outbox
    this.#priorities = protocol.windows.map((window) => ({
      queued: new Deque(),
      working: new Deque(),
      window,
    }))
  }

  get size(): number {
    return this.#pending.size
  }

  get isCongested(): boolean {
    return this.#queued > 0 && this.#ticker.ticks - this.#heardAt <= 1
  }

  add(request: EncodedRequest<E>): Cancel {
    const priority = this.#priorities[this.#protocol.priorityOf(request.kind, request.startsWork)]
    const pending: Pending<E> = {
      request,
      priority,
      createdAt: this.#ticker.ticks,
      state: 'queued',
      sentAt: 0,
      sequence: 0,
      lastSequence: 0,
      repeatAt: 0,
      backoff: 0,
      unacknowledgedFor: 0,
    }
    this.#pending.set(request.number, pending)
    if (this.#queued === 0 && this.#inFlight < priority.window) {
      this.#send(pending)
    } else {
      priority.queued.push(pending)
      this.#queued++
      this.#sendQueued()
    }
    return () => this.#cancel(pending)
  }

  receive([kind, number, body]: Message<AnyKind<E>>): void {
    const pending = this.#pending.get(number)
    if (pending === undefined || pending.state === 'queued') return
    this.#heardAt = this.#ticker.ticks
    this.#highestAcknowledged = Math.max(this.#highestAcknowledged, pending.sequence)
    this.delayCause = undefined
    if (kind === 'working') {
      this.#markWorking(pending)
    } else {
      const { request } = pending
      this.#markDone(pending)
      const isAnswer = kind === this.#protocol.replyKinds[request.kind] && body !== undefined
      if (isAnswer) request.onReply(body as never)
      else request.onFailure(misunderstood(this.#name, kind === 'refusal' ? body : undefined))
    }
    this.#sendQueued()
  }

  failAll(error: PactError): void {
    this.#fail([...this.#pending.values()], error)
  }

  /**
   * Queued requests of the top priority are sent once, whatever the window. A peer may need them
   * after this node has gone, as it needs a decision to release a transaction's locks.
   */
  close(): void {
    const [{ queued }] = this.#priorities
    for (let next = firstNotDone(queued); next; next = firstNotDone(queued)) this.#dequeue(next)
    this.failAll(this.#protocol.errors.closed())
  }

  /** Returns how many requests were repeated. */
  tick(link: TransportLink | undefined): number {
    const mayRepeat = !this.#outbox.isBacklogged(this.#name)
    if (mayRepeat) for (const priority of this.#priorities) this.#beginPolling(priority)
    if (this.#failOverdue()) link?.reset?.(this.#name)
    return mayRepeat ? this.#repeatDue() : 0
  }

  /** Returns true if any was overdue. A silent peer fails queued requests as soon as sent ones. */
  #failOverdue(): boolean {
    const { ticks, ticksPerTimeout, timeout } = this.#ticker
    const isSilent = ticks - this.#heardAt > ticksPerTimeout
    const suspects = isSilent ? this.#pending : this.#unacknowledged
    const overdue = [...suspects.values()].filter((pending) => this.#isOverdue(pending))
    if (overdue.length === 0) return false
    this.#fail(overdue, this.#protocol.errors.timedOut(this.#name, timeout, this.delayCause))
    return true
  }

  /** A request's backoff doubles, up to a limit that grows with the number that are unacknowledged. */
  #repeatDue(): number {
    const { ticks, ticksPerTimeout } = this.#ticker
    const forLoad = Math.ceil(this.#unacknowledged.size / FEW_REQUESTS)
    const longest = Math.min(forLoad, Math.ceil(ticksPerTimeout / 4))
    const repeats = this.#chooseRepeats()
    for (const pending of repeats) {
      const { kind, message } = pending.request
      pending.lastSequence = ++this.#lastSequence
      if (awaitsFirstPoll(pending)) pending.sequence = pending.lastSequence
      pending.backoff = Math.min(Math.max(2 * pending.backoff, 2), longest)
      pending.unacknowledgedFor += pending.backoff
      pending.repeatAt = ticks + Math.max(pending.backoff, this.#ticksToArrive(message))
      this.#outbox.add(this.#name, kind, message)
    }
    return repeats.length
  }

  #chooseRepeats(): Pending<E>[] {
    const [needed, perhapsOnlyLate]: Pending<E>[][] = [[], []]
    for (const pending of this.#unacknowledged.values()) {
      if (this.#ticker.ticks < pending.repeatAt) continue
      const isOvertaken = pending.lastSequence < this.#highestAcknowledged
      if (isOvertaken || awaitsFirstPoll(pending)) needed.push(pending)
      else perhapsOnlyLate.push(pending)
    }
    // The newest are chosen, because a reply to one of them overtakes all the rest.
    return needed.concat(perhapsOnlyLate.slice(-FEW_REQUESTS))
  }

  #send(pending: Pending<E>): void {
    const { number, kind, message } = pending.request
    const { ticks } = this.#ticker
    pending.state = 'in flight'
    pending.sentAt = ticks
    pending.sequence = pending.lastSequence = ++this.#lastSequence
    // One tick is added because the current one may be nearly over.
    pending.repeatAt = ticks + 1 + ticksToArrive(message)
    this.#inFlight++
    this.#unacknowledged.set(number, pending)
    this.#outbox.add(this.#name, kind, message)
  }

  #sendQueued(): void {
    while (this.#queued > 0) {
      const next = this.#nextToSend()
      if (next === undefined) return
      this.#dequeue(next)
    }
  }

  #dequeue(pending: Pending<E>): void {
    pending.priority.queued.remove(pending)
    this.#queued--
    this.#dequeued++
    this.#send(pending)
  }

  #nextToSend(): Pending<E> | undefined {
    const isOldestFirst = this.#dequeued % OLDEST_FIRST_EVERY === OLDEST_FIRST_EVERY - 1
    let oldest: Pending<E> | undefined
    for (const { queued, window } of this.#priorities) {
      const first = this.#inFlight < window ? firstNotDone(queued) : undefined
      if (first === undefined) continue
      if (!isOldestFirst) return first
      if (oldest === undefined || first.request.number < oldest.request.number) oldest = first
    }
    return oldest
  }

  #markWorking(pending: Pending<E>): void {
    if (pending.state === 'working') return
    const { ticks, ticksPerTimeout } = this.#ticker
    const pause = Math.min(TICKS_WHILE_WORKING, ticksPerTimeout / 4)
    this.#leaveState(pending)
    pending.state = 'working'
    pending.backoff = pending.unacknowledgedFor = 0
    pending.repeatAt = ticks + Math.max(pause, this.#ticksToArrive(pending.request.message))
    pending.priority.working.push(pending)
  }

  #beginPolling({ working }: PriorityClass<E>): void {
    for (let count = 0; count < POLLS_PER_TICK; count++) {
      if (this.#unacknowledged.size - this.#inFlight >= MAX_POLLING) return
      const pending = firstNotDone(working)
      if (pending === undefined || this.#ticker.ticks < pending.repeatAt) return
      working.remove(pending)
      pending.state = 'polling'
      this.#unacknowledged.set(pending.request.number, pending)
    }
  }

  #markDone(pending: Pending<E>): void {
    this.#leaveState(pending)
    pending.state = 'done'
    this.#pending.delete(pending.request.number)
  }

  #leaveState({ state, request }: Pending<E>): void {
    if (state === 'queued') this.#queued--
    if (state === 'in flight') this.#inFlight--
    this.#unacknowledged.delete(request.number)
  }

  #cancel(pending: Pending<E>): void {
    const { state, request } = pending
    if (state === 'done') return
    this.#markDone(pending)
    if (state !== 'in flight') return
    this.#outbox.withdraw(this.#name, request.kind, request.message)
    this.#sendQueued()
  }

  #fail(failed: readonly Pending<E>[], error: PactError): void {
    for (const pending of failed) {
      // The callback of an earlier request may have cancelled this one.
      if (pending.state === 'done') continue
      this.#markDone(pending)
      pending.request.onFailure(error)
    }
    this.#sendQueued()
  }

  #isOverdue(pending: Pending<E>): boolean {
    const { request, state, createdAt, sentAt, unacknowledgedFor } = pending
    const { ticks, ticksPerTimeout } = this.#ticker
    const hasDeadline = state !== 'queued' && !this.#protocol.mayBlock(request.kind)
    return (
      ticks - Math.max(createdAt, this.#heardAt) > ticksPerTimeout ||
      unacknowledgedFor > TIMEOUTS_UNACKNOWLEDGED * ticksPerTimeout ||
      (hasDeadline && ticks - sentAt > TIMEOUTS_TO_FINISH * ticksPerTimeout)
    )
  }

  /** However large a message is, it is repeated in time to show that its peer is alive. */
  #ticksToArrive(message: Buffer): number {
    return Math.min(ticksToArrive(message), this.#ticker.ticksPerTimeout / 2)
  }
}

function awaitsFirstPoll<E extends Exchanges>({ state, backoff }: Pending<E>): boolean {
  return state === 'polling' && backoff === 0
}

/** Returns the first request of a deque that is not done, and removes those before it. */
function firstNotDone<E extends Exchanges>(deque: Deque<Pending<E>>): Pending<E> | undefined {
  while (deque.length > 0) {
    const first = deque.at(0)
    if (first.state !== 'done') return first
    deque.remove(first)
  }
  return undefined
}

function misunderstood(node: string, refusal: unknown): PactError {
  const what =
    typeof refusal === 'string' ? `refused a message: ${quote(refusal)}` : 'sent a malformed reply'
  const message = `The node ${quote(node)} ${what}. Check that both run the same version of pactdb.`
  return new PactError('PACT_FORMAT', message)
}
