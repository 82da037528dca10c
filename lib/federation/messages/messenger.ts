import { ExpiringMap } from '../../base/expiring-map.js'
import { messageOf, quote } from '../../errors.js'
import type { Ticker } from '../../network/ticker.js'
import type { Transport, TransportLink } from '../../network/transport.js'
import type { NodeEngine } from '../../engine/index.js'
import { unknownNode } from '../../network/names.js'
import { messagesIn, type Message } from './frames.js'
import { Outbox } from './outbox.js'
import { isRequest } from './protocol.js'
import { Requests } from './requests.js'
import { Responder, type Handlers } from './responder.js'

/** Joins a node's requests and replies to its transport. Those to itself need none. */
export class Messenger {
  readonly outbox: Outbox
  readonly requests: Requests
  readonly #name: string
  readonly #engine: NodeEngine
  readonly #ticker: Ticker
  readonly #warnedOf: ExpiringMap<true>
  #link: TransportLink | undefined
  /** Without it, whatever arrives is dropped. */
  #responder: Responder | undefined

  constructor(name: string, engine: NodeEngine, ticker: Ticker) {
    const { clock } = engine
    this.outbox = new Outbox(clock, ticker, {
      send: (to, frame) => this.#send(to, frame),
      isBacklogged: (peer) => peer !== name && this.#link?.isBacklogged?.(peer) === true,
    })
    // Numbers travel in 48 bits, so this leaves room for 2 ** 47 requests.
    const firstNumber = clock.randomBytes(6).readUIntLE(0, 6) % 2 ** 47
    this.requests = new Requests(ticker, this.outbox, firstNumber)
    this.#name = name
    this.#engine = engine
    this.#ticker = ticker
    this.#warnedOf = new ExpiringMap({ lifetime: ticker.timeouts(1), capacity: 1024 })
  }

  async join(transport: Transport | undefined, store: string): Promise<void> {
    this.#link = await transport?.join({
      name: this.#name,
      store,
      timeout: this.#ticker.timeout,
      receive: (from, frame) => this.#receive(from, frame),
      delayed: (peer, cause) => this.requests.noteTrouble(peer, cause),
      refused: (peer, error) => this.requests.failAll(peer, error),
      warn: (message, cause) => this.#engine.warn('PACT_PEER_REFUSED', message, cause),
    })
  }

  serve(handlers: Handlers): void {
    this.#responder = new Responder(handlers, this.outbox, this.#ticker, this.#engine.clock)
  }

  stopServing(): void {
    this.#responder = undefined
    this.requests.close()
  }

  tick(): void {
    this.outbox.tick()
    this.requests.tick(this.#link)
    this.#responder?.tick()
    this.#warnedOf.tick()
  }

  async close(): Promise<void> {
    this.outbox.close()
    const link = this.#link
    this.#link = undefined
    await link?.close()
  }

  #send(to: string, frame: Buffer): void {
    if (to === this.#name) return this.#receive(to, frame)
    if (this.#link === undefined) {
      return this.requests.failAll(
        to,
        unknownNode(to, 'Give federate a transport to reach others.'),
      )
    }
    try {
      this.#link.send(to, frame)
    } catch (error) {
      this.requests.noteTrouble(to, new Error(messageOf(error), { cause: error }))
    }
  }

  #receive(from: string, frame: Uint8Array): void {
    const responder = this.#responder
    if (responder === undefined) return
    for (const message of this.#parse(from, frame)) {
      const [kind, number, body] = message
      if (isRequest(kind)) responder.receive(from, kind, number, body)
      else this.requests.receive(from, message)
    }
  }

  #parse(from: string, frame: Uint8Array): Message[] {
    try {
      return messagesIn(frame)
    } catch (error) {
      if (this.#warnedOf.get(from) === undefined) {
        this.#warnedOf.set(from, true)
        const message = `A frame from the node ${quote(from)} was dropped: ${messageOf(error).slice(0, 200)}.`
        this.#engine.warn('PACT_PEER_REFUSED', message, error)
      }
      return []
    }
  }
}
