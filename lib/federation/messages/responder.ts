import type { Clock } from '../../base/clock.js'
import { KiB } from '../../base/limits.js'
import { messageOf } from '../../errors.js'
import type { Ticker } from '../../network/ticker.js'
import { packMessage, ticksToArrive } from './frames.js'
import type { Outbox } from './outbox.js'
import { PROTOCOL, type Kind, type MessageKind, type Reply, type Request } from './protocol.js'

const LARGE_REPLY = 16 * KiB
/** However long its peer stays backlogged, a reply that may have been lost is sent again. */
const MOST_TIMEOUTS_UNDER_WAY = 2
/**
 * Once so many of a peer's requests are being worked on, each further operation that has to wait is
 * acknowledged without being repeated. That frees its place in the peer's window a tick sooner.
 */
const MANY_WORKING = 128

/** A handler must do no harm if it is given the same request again, at any later time. */
export type Handlers = {
  readonly [K in Kind]: (request: Request<K>, from: string) => Reply<K> | Promise<Reply<K>>
}

interface LargeReply {
  readonly to: string
  readonly number: number
  readonly sentAt: number
  ticksLeft: number
}

/** Answers other nodes' requests. */
export class Responder {
  readonly #handlers: Handlers
  readonly #outbox: Outbox
  readonly #ticker: Ticker
  readonly #clock: Clock
  /** For each peer, the numbers of the requests that are being worked on. */
  readonly #working = new Map<string, Set<number>>()
  /**
   * These count as being worked on until they have had time to arrive, and so are not sent twice.
   */
  readonly #underWay = new Set<LargeReply>()
  #toAcknowledge: [from: string, number: number][] = []

  constructor(handlers: Handlers, outbox: Outbox, ticker: Ticker, clock: Clock) {
    this.#handlers = handlers
    this.#outbox = outbox
    this.#ticker = ticker
    this.#clock = clock
  }

  receive(from: string, kind: Kind, number: number, body: unknown): void {
    const working = this.#workingFor(from)
    if (working.has(number)) return this.#send(from, 'working', number, {})
    const { answer } = PROTOCOL[kind]
    const finish = (as: MessageKind, reply: unknown): void => {
      working.delete(number)
      this.#send(from, as, number, reply)
    }
    const refuse = (error: unknown): void => finish('refusal', messageOf(error))
    try {
      if (body === undefined) throw new Error(`a malformed ${kind}`)
      const reply: unknown = this.#handlers[kind](body as never, from)
      if (!(reply instanceof Promise)) return finish(answer, reply)
      working.add(number)
      if (kind === 'operation' && working.size > MANY_WORKING) this.#acknowledgeSoon(from, number)
      reply.then((settled) => finish(answer, settled)).catch(refuse)
    } catch (error) {
      refuse(error)
    }
  }

  tick(): void {
    const { ticks, ticksPerTimeout } = this.#ticker
    for (const reply of this.#underWay) {
      if (!this.#outbox.isBacklogged(reply.to)) reply.ticksLeft--
      const isOverdue = ticks - reply.sentAt > MOST_TIMEOUTS_UNDER_WAY * ticksPerTimeout
      if (reply.ticksLeft >= 0 && !isOverdue) continue
      this.#underWay.delete(reply)
      this.#workingFor(reply.to).delete(reply.number)
    }
  }

  /** Most operations are over by the next turn, and need no acknowledgement but their result. */
  #acknowledgeSoon(from: string, number: number): void {
    if (this.#toAcknowledge.push([from, number]) > 1) return
    this.#clock.nextTurn(() => {
      for (const [to, request] of this.#toAcknowledge.splice(0)) {
        if (this.#workingFor(to).has(request)) this.#send(to, 'working', request, {})
      }
    })
  }

  #send(to: string, kind: MessageKind, number: number, body: unknown): void {
    const message = packMessage(kind, number, body)
    this.#outbox.add(to, kind, message)
    if (message.length < LARGE_REPLY) return
    this.#workingFor(to).add(number)
    this.#underWay.add({
      to,
      number,
      sentAt: this.#ticker.ticks,
      ticksLeft: ticksToArrive(message),
    })
  }

  #workingFor(peer: string): Set<number> {
    let working = this.#working.get(peer)
    if (working === undefined) this.#working.set(peer, (working = new Set()))
    return working
  }
}
