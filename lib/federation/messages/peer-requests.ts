import type { Cancel } from '../../base/clock.js'
import { Deque } from '../../base/deque.js'
import { HighChurnMap } from '../../base/high-churn-map.js'
import { PactError, quote } from '../../errors.js'
import type { Ticker } from '../../network/ticker.js'
import type { TransportLink } from '../../network/transport.js'
import { nodeClosed, silent } from '../failures.js'
import { ticksToArrive, type Message } from './frames.js'
import type { Outbox } from './outbox.js'
import { PROTOCOL, type Kind } from './protocol.js'

// Flow control, retransmission and failure detection for the requests to one peer.
//
//     queued ──▶ in flight ──▶ working ⇄ asked again        (any state can end in `done`)
//
// Only a window of requests is in flight. The rest are queued, and those that finish a transaction
// leave before those that start one, so a peer is given new work only as fast as it completes the old.
//
// The window cannot deadlock, because a request keeps its place only until the peer acknowledges
// it. One that waits there, for a lock or in a procedure, is answered with `working` and gives its
// place up. No place is ever held by a transaction, or while users' code runs at this node.

/** The most operations that are in flight. */
const WINDOW = 1024
/** Other requests have this many further places, so that operations never hold up a commit. */
const RESERVED_PLACES = 256
/** One place in so many goes to the oldest queued request, so that no stage is starved. */
const FAIR_TURN = 64

/**
 * Up to so many unacknowledged requests are repeated at every tick. That is too few to burden a
 * peer, and it gets them through a link that loses most of its messages. More than that back off,
 * and only so many are repeated in a tick without a sign of loss: a reply to a later request.
 */
const FEW_REQUESTS = 16
/** A request that is being worked on is repeated only in case its reply, or its node, is lost. */
const TICKS_WHILE_WORKING = 4
/** At most so many of those are repeated for each stage in a tick, however many are waiting. */
const WORKING_REPEATS_PER_TICK = 256

/** A peer that answers other requests may still never get this one. */
const TIMEOUTS_UNHEARD = 4
/** Only users' work may take for ever. A vote or a commit that takes longer has a stalled disk. */
const TIMEOUTS_TO_SAVE = 10

export interface NewRequest {
  readonly number: number
  readonly kind: Kind
  readonly message: Buffer
  readonly startsWork: boolean
  readonly onReply: (reply: never) => void
  readonly onFailure: (error: PactError) => void
}

/** A request that awaits its reply. Times are in ticks. */
interface Pending {
  readonly request: NewRequest
  readonly stage: Stage
  readonly askedAt: number
  state: 'queued' | 'in flight' | 'working' | 'asked again' | 'done'
  sentAt: number
  /** Its place in the order of sending, when it last became unacknowledged. */
  sequence: number
  /** The place of its latest repeat. A reply does not say which copy it answers. */
  lastSequence: number
  repeatAt: number
  /** The wait that followed its last repeat, or 0 if it has had none since it was acknowledged. */
  backoff: number
  /** The sum of those waits. */
  unheardFor: number
}

/** The requests of one stage of a transaction. Those that are done stay until they reach the front. */
class Stage {
  readonly queued = new Deque<Pending>()
  /** In the order of their acknowledgements. */
  readonly working = new Deque<Pending>()
  /** Its requests leave only while fewer than this, of all stages, are in flight. */
  readonly window: number

  constructor(window: number) {
    this.window = window
  }
}

export class PeerRequests {
  /** Why the transport cannot reach the peer, if it has said so since the last reply. */
  trouble: Error | undefined
  readonly #name: string
  readonly #ticker: Ticker
  readonly #outbox: Outbox
  /** By number, oldest first. */
  readonly #pending = new HighChurnMap<number, Pending>()
  /** Those that are in flight or asked again. No other is looked at in every tick. */
  readonly #unacknowledged = new HighChurnMap<number, Pending>()
  readonly #starting = new Stage(WINDOW)
  readonly #operating = new Stage(WINDOW)
  readonly #voting = new Stage(WINDOW + RESERVED_PLACES)
  readonly #finishing = new Stage(WINDOW + RESERVED_PLACES)
  /** Most urgent first. */
  readonly #stages = [this.#finishing, this.#voting, this.#operating, this.#starting]
  #inFlight = 0
  #queued = 0
  #dequeued = 0
  #lastSequence = 0
  #highestAcknowledged = 0
  /** When the peer last replied to anything, which shows that frames pass both ways. */
  #heardAt = 0

  constructor(name: string, ticker: Ticker, outbox: Outbox) {
    this.#name = name
    this.#ticker = ticker
    this.#outbox = outbox
  }

  get size(): number {
    return this.#pending.size
  }

  get isCongested(): boolean {
    return this.#queued > 0 && this.#ticker.ticks - this.#heardAt <= 1
  }

  add(request: NewRequest): Cancel {
    const stage = this.#stageOf(request)
    const pending: Pending = {
      request,
      stage,
      askedAt: this.#ticker.ticks,
      state: 'queued',
      sentAt: 0,
      sequence: 0,
      lastSequence: 0,
      repeatAt: 0,
      backoff: 0,
      unheardFor: 0,
    }
    this.#pending.set(request.number, pending)
    if (this.#queued === 0 && this.#inFlight < stage.window) {
      this.#send(pending)
    } else {
      stage.queued.push(pending)
      this.#queued++
      this.#sendQueued()
    }
    return () => this.#cancel(pending)
  }

  receive([kind, number, body]: Message): void {
    const pending = this.#pending.get(number)
    if (pending === undefined || pending.state === 'queued') return
    this.#heardAt = this.#ticker.ticks
    this.#highestAcknowledged = Math.max(this.#highestAcknowledged, pending.sequence)
    this.trouble = undefined
    if (kind === 'working') {
      this.#markWorking(pending)
    } else {
      const { request } = pending
      this.#markDone(pending)
      const isAnswer = kind === PROTOCOL[request.kind].answer && body !== undefined
      if (isAnswer) request.onReply(body as never)
      else request.onFailure(misunderstood(this.#name, kind === 'refusal' ? body : undefined))
    }
    this.#sendQueued()
  }

  failAll(error: PactError): void {
    this.#fail([...this.#pending.values()], error)
  }

  /** Queued decisions leave now, past the window, or their locks would be kept after this node has gone. */
  close(): void {
    const { queued } = this.#finishing
    for (let next = firstNotDone(queued); next; next = firstNotDone(queued)) this.#dequeue(next)
    this.failAll(nodeClosed())
  }

  /** Returns how many requests were repeated. */
  tick(link: TransportLink | undefined): number {
    const mayRepeat = !this.#outbox.isBacklogged(this.#name)
    if (mayRepeat) for (const stage of this.#stages) this.#askAgain(stage)
    if (this.#failOverdue()) link?.reset?.(this.#name)
    return mayRepeat ? this.#repeatDue() : 0
  }

  /** Returns whether any was overdue. Silence fails queued requests as soon as it does sent ones. */
  #failOverdue(): boolean {
    const { ticks, ticksPerTimeout, timeout } = this.#ticker
    const isSilent = ticks - this.#heardAt > ticksPerTimeout
    const suspects = isSilent ? this.#pending : this.#unacknowledged
    const overdue = [...suspects.values()].filter((pending) => this.#isOverdue(pending))
    if (overdue.length === 0) return false
    this.#fail(overdue, silent(this.#name, timeout, this.trouble))
    return true
  }

  #repeatDue(): number {
    const { ticks, ticksPerTimeout } = this.#ticker
    const forLoad = Math.ceil(this.#unacknowledged.size / FEW_REQUESTS)
    const longest = Math.min(forLoad, Math.ceil(ticksPerTimeout / 4))
    const repeats = this.#chooseRepeats()
    for (const pending of repeats) {
      const { kind, message } = pending.request
      pending.lastSequence = ++this.#lastSequence
      if (isNewlyAskedAgain(pending)) pending.sequence = pending.lastSequence
      pending.backoff = Math.min(Math.max(2 * pending.backoff, 2), longest)
      pending.unheardFor += pending.backoff
      pending.repeatAt = ticks + Math.max(pending.backoff, this.#ticksToArrive(message))
      this.#outbox.add(this.#name, kind, message)
    }
    return repeats.length
  }

  #chooseRepeats(): Pending[] {
    const [needed, perhapsOnlyLate]: Pending[][] = [[], []]
    for (const pending of this.#unacknowledged.values()) {
      if (this.#ticker.ticks < pending.repeatAt) continue
      const isOvertaken = pending.lastSequence < this.#highestAcknowledged
      if (isOvertaken || isNewlyAskedAgain(pending)) needed.push(pending)
      else perhapsOnlyLate.push(pending)
    }
    // The newest are chosen, because a reply to one of them overtakes all the rest.
    return needed.concat(perhapsOnlyLate.slice(-FEW_REQUESTS))
  }

  #stageOf({ kind, startsWork }: NewRequest): Stage {
    if (kind === 'operation') return startsWork ? this.#starting : this.#operating
    return kind === 'canCommit' ? this.#voting : this.#finishing
  }

  #send(pending: Pending): void {
    const { number, kind, message } = pending.request
    const { ticks } = this.#ticker
    pending.state = 'in flight'
    pending.sentAt = ticks
    pending.sequence = pending.lastSequence = ++this.#lastSequence
    // The tick that is under way may be nearly over.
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

  #dequeue(pending: Pending): void {
    pending.stage.queued.remove(pending)
    this.#queued--
    this.#dequeued++
    this.#send(pending)
  }

  #nextToSend(): Pending | undefined {
    const isFairTurn = this.#dequeued % FAIR_TURN === FAIR_TURN - 1
    let oldest: Pending | undefined
    for (const { queued, window } of this.#stages) {
      const first = this.#inFlight < window ? firstNotDone(queued) : undefined
      if (first === undefined) continue
      if (!isFairTurn) return first
      if (oldest === undefined || first.request.number < oldest.request.number) oldest = first
    }
    return oldest
  }

  #markWorking(pending: Pending): void {
    if (pending.state === 'working') return
    const { ticks, ticksPerTimeout } = this.#ticker
    const pause = Math.min(TICKS_WHILE_WORKING, ticksPerTimeout / 4)
    this.#leaveState(pending)
    pending.state = 'working'
    pending.backoff = pending.unheardFor = 0
    pending.repeatAt = ticks + Math.max(pause, this.#ticksToArrive(pending.request.message))
    pending.stage.working.push(pending)
  }

  #askAgain({ working }: Stage): void {
    for (let count = 0; count < WORKING_REPEATS_PER_TICK; count++) {
      // A peer that is behind with its answers is not asked still more.
      if (this.#unacknowledged.size - this.#inFlight >= WINDOW) return
      const pending = firstNotDone(working)
      if (pending === undefined || this.#ticker.ticks < pending.repeatAt) return
      working.remove(pending)
      pending.state = 'asked again'
      this.#unacknowledged.set(pending.request.number, pending)
    }
  }

  #markDone(pending: Pending): void {
    this.#leaveState(pending)
    pending.state = 'done'
    this.#pending.delete(pending.request.number)
  }

  #leaveState({ state, request }: Pending): void {
    if (state === 'queued') this.#queued--
    if (state === 'in flight') this.#inFlight--
    this.#unacknowledged.delete(request.number)
  }

  #cancel(pending: Pending): void {
    const { state, request } = pending
    if (state === 'done') return
    this.#markDone(pending)
    if (state !== 'in flight') return
    this.#outbox.withdraw(this.#name, request.kind, request.message)
    this.#sendQueued()
  }

  #fail(failed: readonly Pending[], error: PactError): void {
    for (const pending of failed) {
      // The callback of an earlier one may have cancelled it.
      if (pending.state === 'done') continue
      this.#markDone(pending)
      pending.request.onFailure(error)
    }
    this.#sendQueued()
  }

  #isOverdue({ request, state, askedAt, sentAt, unheardFor }: Pending): boolean {
    const { ticks, ticksPerTimeout } = this.#ticker
    const isSaving = request.kind !== 'operation' && state !== 'queued'
    return (
      ticks - Math.max(askedAt, this.#heardAt) > ticksPerTimeout ||
      unheardFor > TIMEOUTS_UNHEARD * ticksPerTimeout ||
      (isSaving && ticks - sentAt > TIMEOUTS_TO_SAVE * ticksPerTimeout)
    )
  }

  /** However large a message is, it is repeated in time to show that its peer is alive. */
  #ticksToArrive(message: Buffer): number {
    return Math.min(ticksToArrive(message), this.#ticker.ticksPerTimeout / 2)
  }
}

function isNewlyAskedAgain({ state, backoff }: Pending): boolean {
  return state === 'asked again' && backoff === 0
}

function firstNotDone(line: Deque<Pending>): Pending | undefined {
  while (line.length > 0) {
    const first = line.at(0)
    if (first.state !== 'done') return first
    line.remove(first)
  }
  return undefined
}

function misunderstood(node: string, refusal: unknown): PactError {
  const what =
    typeof refusal === 'string' ? `refused a message: ${quote(refusal)}` : 'sent a malformed reply'
  const message = `The node ${quote(node)} ${what}. Check that both run the same version of pactdb.`
  return new PactError('PACT_FORMAT', message)
}
