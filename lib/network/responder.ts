import type { Clock } from '../base/clock.js'
import { KiB } from '../base/limits.js'
import { messageOf } from '../errors.js'
import { ticksToArrive, type Outbox } from './outbox.js'
import type { AnyKind, Exchanges, Protocol, RequestKind } from './protocol.js'
import type { Ticker } from './ticker.js'

const LARGE_REPLY_BYTES = 16 * KiB
/** However long its peer stays backlogged, a reply counts as in transit for at most this long. */
const MAX_TIMEOUTS_IN_TRANSIT = 2
/**
 * Once so many of a peer's requests are being worked on, each further one that blocks gets
 * `working` without being repeated. That frees its place in the peer's window a tick sooner.
 */
const MANY_WORKING = 128

/**
 * One handler for each kind of request. Each must be idempotent: a request whose reply was lost or
 * late is handled again, at any later time.
 */
export type Handlers<E extends Exchanges> = {
  readonly [K in RequestKind<E>]: (
    request: E[K]['request'],
    from: string,
  ) => E[K]['reply'] | Promise<E[K]['reply']>
}

/** A large reply that has been sent, and may not have arrived yet. */
interface ReplyInTransit {
  readonly to: string
  readonly number: number
  readonly sentAt: number
  /** The ticks that it still has to arrive. A tick does not count while its peer is backlogged. */
  ticksLeft: number
}

/**
 * The server's side of the request machinery: it runs a handler for each request, and sends the
 * reply. A repeat that arrives while its handler is running gets `working`. Replies are not kept,
 * so a later repeat runs the handler again.
 */
export class Responder<E extends Exchanges> {
  readonly #protocol: Protocol<E>
  readonly #handlers: Handlers<E>
  readonly #outbox: Outbox<AnyKind<E>>
  readonly #ticker: Ticker
  readonly #clock: Clock
  /** For each peer, the numbers of the requests that are being worked on. */
  readonly #working = new Map<string, Set<number>>()
  /** The requests of these replies still count as being worked on, so no repeat sends one twice. */
  readonly #inTransit = new Set<ReplyInTransit>()
  /** The requests that get `working` in the next turn, unless they have been answered by then. */
  #toAcknowledge: [from: string, number: number][] = []

  constructor(
    protocol: Protocol<E>,
    handlers: Handlers<E>,
    outbox: Outbox<AnyKind<E>>,
    ticker: Ticker,
    clock: Clock,
  ) {
    this.#protocol = protocol
    this.#handlers = handlers
    this.#outbox = outbox
    this.#ticker = ticker
    this.#clock = clock
  }

  /** Answers a request. If its body is malformed or its handler fails, the reply is `refusal`. */
  receive(from: string, kind: RequestKind<E>, number: number, body: unknown): void {
    const working = this.#workingFor(from)
    if (working.has(number)) return this.#send(from, 'working', number, {})
    const replyKind = this.#protocol.replyKinds[kind]
    const finish = (as: AnyKind<E>, reply: unknown): void => {
      working.delete(number)
      this.#send(from, as, number, reply)
    }
    const refuse = (error: unknown): void => finish('refusal', messageOf(error))
    try {
      if (body === undefined) throw new Error(`a malformed ${kind}`)
      const reply: unknown = this.#handlers[kind](body, from)
      if (!(reply instanceof Promise)) return finish(replyKind, reply)
      working.add(number)
      if (working.size > MANY_WORKING && this.#protocol.mayBlock(kind)) {
        this.#acknowledgeSoon(from, number)
      }
      reply.then((settled) => finish(replyKind, settled)).catch(refuse)
    } catch (error) {
      refuse(error)
    }
  }

  /** Forgets the large replies that have had time to arrive, so that a lost one is sent again. */
  tick(): void {
    const { ticks, ticksPerTimeout } = this.#ticker
    for (const reply of this.#inTransit) {
      if (!this.#outbox.isBacklogged(reply.to)) reply.ticksLeft--
      const isOverdue = ticks - reply.sentAt > MAX_TIMEOUTS_IN_TRANSIT * ticksPerTimeout
      if (reply.ticksLeft >= 0 && !isOverdue) continue
      this.#inTransit.delete(reply)
      this.#workingFor(reply.to).delete(reply.number)
    }
  }

  /** Waits a turn, because most handlers have finished by then, and their reply is enough. */
  #acknowledgeSoon(from: string, number: number): void {
    if (this.#toAcknowledge.push([from, number]) > 1) return
    this.#clock.nextTurn(() => {
      for (const [to, request] of this.#toAcknowledge.splice(0)) {
        if (this.#workingFor(to).has(request)) this.#send(to, 'working', request, {})
      }
    })
  }

  #send(to: string, kind: AnyKind<E>, number: number, body: unknown): void {
    const message = this.#protocol.encode(kind, number, body)
    this.#outbox.add(to, kind, message)
    if (message.length < LARGE_REPLY_BYTES) return
    this.#workingFor(to).add(number)
    const sentAt = this.#ticker.ticks
    this.#inTransit.add({ to, number, sentAt, ticksLeft: ticksToArrive(message) })
  }

  #workingFor(peer: string): Set<number> {
    let working = this.#working.get(peer)
    if (working === undefined) this.#working.set(peer, (working = new Set()))
    return working
  }
}
