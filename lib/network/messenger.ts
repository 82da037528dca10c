import type { Clock } from '../base/clock.js'
import { ExpiringMap } from '../base/expiring-map.js'
import { messageOf, quote } from '../errors.js'
import { Outbox } from './outbox.js'
import type { AnyKind, Exchanges, Message, Protocol, RequestKind } from './protocol.js'
import { Requests } from './requests.js'
import { Responder, type Handlers } from './responder.js'
import type { Ticker } from './ticker.js'
import type { Transport, TransportLink } from './transport.js'

const MAX_WARNED_PEERS = 1024

export interface MessengerOptions {
  /** The name by which its peers address this node. */
  readonly name: string
  readonly clock: Clock
  readonly ticker: Ticker
  /** Tells the operator of a connection or a frame that was turned away. */
  readonly warn: (message: string, cause?: unknown) => void
}

/**
 * One node's end of a protocol: it sends requests and answers its peers', over a transport.
 *
 *     requests.send ─▶ Requests ──┐                        ┌─ a reply ───▶ Requests
 *                                 ├─▶ Outbox ─▶ transport ─┤
 *     a handler's reply ─▶ Responder                       └─ a request ─▶ Responder
 *
 * The owner calls `join` and `serve`, and then advances the ticker and calls `tick` at every
 * `ticker.interval`. To shut down, it calls `stopServing` and then `close`. Messages that a node
 * sends to itself take the same path, but need no transport.
 */
export class Messenger<E extends Exchanges> {
  readonly outbox: Outbox<AnyKind<E>>
  readonly requests: Requests<E>
  readonly #protocol: Protocol<E>
  readonly #options: MessengerOptions
  /** The peers whose malformed frames were reported lately, so that each is reported only once. */
  readonly #warnedPeers: ExpiringMap<true>
  #link: TransportLink | undefined
  /** Set only while the node is serving. At other times every frame that arrives is dropped. */
  #responder: Responder<E> | undefined

  constructor(protocol: Protocol<E>, options: MessengerOptions) {
    const { name, clock, ticker } = options
    this.outbox = new Outbox(protocol, clock, ticker, {
      send: (to, frame) => this.#send(to, frame),
      isBacklogged: (peer) => peer !== name && this.#link?.isBacklogged?.(peer) === true,
    })
    // Numbers travel in 48 bits, so this leaves room for 2 ** 47 requests.
    const firstNumber = clock.randomBytes(6).readUIntLE(0, 6) % 2 ** 47
    this.requests = new Requests(protocol, ticker, this.outbox, firstNumber)
    this.#protocol = protocol
    this.#options = options
    this.#warnedPeers = new ExpiringMap({
      lifetime: ticker.timeouts(1),
      capacity: MAX_WARNED_PEERS,
    })
  }

  /** Joins the transport, if there is one. `store` tells this node from another of the same name. */
  async join(transport: Transport | undefined, store: string): Promise<void> {
    const { name, ticker, warn } = this.#options
    this.#link = await transport?.join({
      name,
      store,
      timeout: ticker.timeout,
      receive: (from, frame) => this.#receive(from, frame),
      delayed: (peer, cause) => this.requests.noteDelay(peer, cause),
      refused: (peer, error) => this.requests.failAll(peer, error),
      warn,
    })
  }

  /** Starts to take in frames. Until then, even the replies to this node's requests are dropped. */
  serve(handlers: Handlers<E>): void {
    const { ticker, clock } = this.#options
    this.#responder = new Responder(this.#protocol, handlers, this.outbox, ticker, clock)
  }

  /** Stops taking in frames, and fails this node's requests. Running handlers can still reply. */
  stopServing(): void {
    this.#responder = undefined
    this.requests.close()
  }

  /** Repeats the requests that are due, and fails those that are overdue. */
  tick(): void {
    this.outbox.tick()
    this.requests.tick(this.#link)
    this.#responder?.tick()
    this.#warnedPeers.tick()
  }

  /** Sends whatever is still in the outbox, and leaves the transport. */
  async close(): Promise<void> {
    this.outbox.close()
    const link = this.#link
    this.#link = undefined
    await link?.close()
  }

  #send(to: string, frame: Buffer): void {
    if (to === this.#options.name) return this.#receive(to, frame)
    if (this.#link === undefined) {
      return this.requests.failAll(to, this.#protocol.errors.noTransport(to))
    }
    try {
      this.#link.send(to, frame)
    } catch (error) {
      this.requests.noteDelay(to, new Error(messageOf(error), { cause: error }))
    }
  }

  #receive(from: string, frame: Uint8Array): void {
    const responder = this.#responder
    if (responder === undefined) return
    for (const message of this.#decode(from, frame)) {
      const [kind, number, body] = message
      if (this.#isRequest(kind)) responder.receive(from, kind, number, body)
      else this.requests.receive(from, message)
    }
  }

  #isRequest(kind: string): kind is RequestKind<E> {
    return Object.hasOwn(this.#protocol.replyKinds, kind)
  }

  #decode(from: string, frame: Uint8Array): Message<AnyKind<E>>[] {
    try {
      return this.#protocol.decode(frame)
    } catch (error) {
      if (this.#warnedPeers.get(from) === undefined) {
        this.#warnedPeers.set(from, true)
        const message = `A frame from the node ${quote(from)} was dropped: ${messageOf(error).slice(0, 200)}.`
        this.#options.warn(message, error)
      }
      return []
    }
  }
}
