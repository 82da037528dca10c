import { sleep, systemClock, type Cancel } from '../../base/clock.js'
import { settlesWithin } from '../../base/timed-wait.js'
import { messageOf, quote, type PactError } from '../../errors.js'
import { limitWarnings } from '../../network/limit-warnings.js'
import { Ticker } from '../../network/ticker.js'
import type { TransportLink, TransportMember } from '../../network/transport.js'
import type { NatsClient, NatsMessage } from './api.js'
import { connectionClosed, notPermitted } from './failures.js'
import { newIncarnation } from './incarnation.js'
import type { LocalNode } from './local-node.js'
import { NameClaim } from './name-claim.js'
import { Peer } from './peer.js'
import { saysNoSubscriber, Server } from './server.js'
import { senderOf, Subjects } from './subjects.js'
import { decode, isAboutName } from './wire.js'

/** However short the node's timeout, a busy machine must be able to claim a name. */
const LEAST_PATIENCE = 5000
const CLOSING_STEP = 500
const TICKS_PER_CHECK = 4

export class NatsLink implements TransportLink {
  readonly #local: LocalNode
  readonly #claim: NameClaim
  readonly #peers = new Map<string, Peer>()
  readonly #stopTicks: Cancel
  #subscription: { unsubscribe(): void } | undefined
  #state: 'joining' | 'joined' | 'closed' = 'joining'
  /** It is final: the link has left NATS, and every call fails with this. */
  #failure: PactError | undefined
  #closing: Promise<void> | undefined

  static async open(
    member: TransportMember,
    client: NatsClient,
    prefix: string,
  ): Promise<NatsLink> {
    const link = new NatsLink(member, client, prefix)
    const tried = link.#claim.start(() => link.#listen())
    await settlesWithin(systemClock, tried, Math.max(member.timeout, LEAST_PATIENCE))
    if (link.#failure !== undefined) throw link.#failure
    link.#state = 'joined'
    return link
  }

  private constructor(member: TransportMember, client: NatsClient, prefix: string) {
    const server = new Server(client, newIncarnation(member.store))
    const subjects = new Subjects(prefix, member.name)
    const ticker = new Ticker(member.timeout)
    this.#claim = new NameClaim(member, server, subjects, (error) => this.#fail(error))
    this.#local = {
      member,
      server,
      subjects,
      ticker,
      warn: limitWarnings(member),
      obstacle: () =>
        server.trouble ?? (this.#claim.isHeld ? undefined : 'this node is still claiming its name'),
      frames: 0,
      reservedBytes: 0,
    }
    this.#stopTicks = systemClock.every(ticker.interval, () => this.#tick())
  }

  send(to: string, frame: Uint8Array): void {
    if (this.#closing !== undefined) return
    const failure = this.#failure ?? (this.#local.server.isGone ? connectionClosed() : undefined)
    // The caller of `send` may not be ready for the answer yet.
    if (failure !== undefined) return queueMicrotask(() => this.#local.member.refused(to, failure))
    this.#claim.announceIfReconnected()
    this.#peerNamed(to).send(frame)
  }

  isBacklogged(peer: string): boolean {
    return this.#peers.get(peer)?.outflow.isBacklogged ?? false
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#close())
  }

  async #close(): Promise<void> {
    const deadline = systemClock.now() + CLOSING_STEP
    const isSending = (): boolean =>
      this.#local.obstacle() === undefined &&
      [...this.#peers.values()].some(({ outflow }) => !outflow.isEmpty)
    while (isSending() && systemClock.now() < deadline) await sleep(systemClock, 5)
    this.#state = 'closed'
    this.#leave()
    await settlesWithin(systemClock, this.#local.server.roundTrip(), CLOSING_STEP)
  }

  #listen(): void {
    const { server, subjects, warn } = this.#local
    if (server.isGone) return this.#fail(connectionClosed())
    const callback = (error: Error | null, message: NatsMessage): void => {
      if (error) return this.#fail(notPermitted(subjects, error))
      // To throw would stop the client from reading, for all who share the connection.
      try {
        this.#receive(message)
      } catch (cause) {
        const subject = quote(message.subject)
        warn(`A NATS message on ${subject} was dropped: ${messageOf(cause)}.`, cause)
      }
    }
    this.#subscription = server.connection.subscribe(subjects.incoming, { callback })
  }

  #receive(received: NatsMessage): void {
    if (saysNoSubscriber(received)) {
      if (received.subject === this.#local.subjects.fromServer) return
      return this.#peers.get(senderOf(received.subject))?.noteAbsence()
    }
    const from = senderOf(received.subject)
    const { sender, message } = decode(received.data)
    const isOwnName = from === this.#local.member.name
    if (isAboutName(message)) {
      if (isOwnName) return this.#claim.hear(sender, message)
      throw new Error("it claims another node's name")
    }
    if (isOwnName) throw new Error("it has this node's own name as its sender")
    if (!this.#claim.isHeld) return
    this.#claim.announceIfReconnected()
    this.#peerNamed(from).hear(sender, message)
  }

  #tick(): void {
    const { server, ticker } = this.#local
    if (server.isGone) return this.#fail(connectionClosed())
    this.#claim.announceIfReconnected()
    const isCheckDue = ++ticker.ticks % TICKS_PER_CHECK === 0
    server.tick(isCheckDue)
    // A cluster that was split heals without any client reconnecting.
    if (isCheckDue && this.#local.obstacle() === undefined) this.#claim.announce()
    for (const [name, peer] of this.#peers) {
      peer.tick()
      if (peer.isIdle && !peer.outflow.isBacklogged) this.#peers.delete(name)
    }
  }

  #fail(error: PactError): void {
    if (this.#failure !== undefined || this.#state === 'closed') return
    const { member, server } = this.#local
    const failure = (this.#failure = server.isGone ? connectionClosed() : error)
    const names = [...this.#peers.keys()]
    this.#leave()
    if (this.#state === 'joining') return
    member.warn(failure.message, failure)
    for (const name of names) member.refused(name, failure)
  }

  #leave(): void {
    const { server, subjects } = this.#local
    // Or its peers would wait out its silence before they listen to the name's next holder.
    if (this.#local.obstacle() === undefined) {
      for (const name of this.#peers.keys()) server.publish(subjects.to(name), { kind: 'leave' })
    }
    this.#stopTicks()
    this.#claim.end()
    this.#subscription?.unsubscribe()
    this.#peers.clear()
  }

  #peerNamed(name: string): Peer {
    let peer = this.#peers.get(name)
    if (peer === undefined) this.#peers.set(name, (peer = new Peer(this.#local, name)))
    return peer
  }
}
