import type { Cancel } from '../../base/clock.js'
import { ignore } from '../../base/promises.js'
import type { PactError } from '../../errors.js'
import type { Ticker } from '../../network/ticker.js'
import type { TransportLink } from '../../network/transport.js'
import { nodeClosed } from '../failures.js'
import { packMessage, type Message } from './frames.js'
import type { Outbox } from './outbox.js'
import { PeerRequests } from './peer-requests.js'
import type { Kind, Reply, Request } from './protocol.js'

/** A node's requests to all its peers. `PeerRequests` says when each is sent, repeated and failed. */
export class Requests {
  repeats = 0
  readonly #ticker: Ticker
  readonly #outbox: Outbox
  readonly #peers = new Map<string, PeerRequests>()
  #lastNumber: number
  #isClosed = false

  /** Numbers start at random, so that a reply to an earlier incarnation answers nothing. */
  constructor(ticker: Ticker, outbox: Outbox, firstNumber: number) {
    this.#ticker = ticker
    this.#outbox = outbox
    this.#lastNumber = firstNumber
  }

  get size(): number {
    return [...this.#peers.values()].reduce((sum, peer) => sum + peer.size, 0)
  }

  /** Whether requests are queued for a peer that is answering. */
  get isCongested(): boolean {
    return [...this.#peers.values()].some((peer) => peer.isCongested)
  }

  /**
   * Unless the request is cancelled, one of the two callbacks is called, and never before this
   * returns. `startsWork` marks a transaction's first operation on another node, which is the first
   * to be held back under load.
   */
  send<K extends Kind>(
    to: string,
    kind: K,
    request: Request<K>,
    onReply: (reply: Reply<K>) => void = ignore,
    onFailure: (error: PactError) => void = ignore,
    startsWork = false,
  ): Cancel {
    const number = ++this.#lastNumber
    let message: Buffer
    try {
      if (this.#isClosed) throw nodeClosed()
      message = packMessage(kind, number, request)
    } catch (error) {
      void Promise.resolve(error as PactError).then(onFailure)
      return ignore
    }
    return this.#peerNamed(to).add({ number, kind, message, startsWork, onReply, onFailure })
  }

  ask<K extends Kind>(to: string, kind: K, request: Request<K>): Promise<Reply<K>> {
    return new Promise((resolve, reject) => this.send(to, kind, request, resolve, reject))
  }

  receive(from: string, message: Message): void {
    this.#peers.get(from)?.receive(message)
  }

  noteTrouble(name: string, cause: Error): void {
    const peer = this.#peers.get(name)
    if (peer !== undefined) peer.trouble = cause
  }

  failAll(name: string, error: PactError): void {
    this.#peers.get(name)?.failAll(error)
  }

  tick(link: TransportLink | undefined): void {
    for (const [name, peer] of this.#peers) {
      if (peer.size === 0) {
        this.#peers.delete(name)
        continue
      }
      this.repeats += peer.tick(link)
    }
  }

  close(): void {
    this.#isClosed = true
    for (const peer of this.#peers.values()) peer.close()
  }

  #peerNamed(name: string): PeerRequests {
    let peer = this.#peers.get(name)
    if (peer === undefined) {
      peer = new PeerRequests(name, this.#ticker, this.#outbox)
      this.#peers.set(name, peer)
    }
    return peer
  }
}
