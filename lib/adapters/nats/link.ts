import { sleep, systemClock, type Cancel } from '../../base/clock.js'
import { settlesWithin } from '../../base/timed-wait.js'
import { messageOf, quote, type PactError } from '../../errors.js'
import { limitWarnings } from '../../network/limit-warnings.js'
import { Ticker } from '../../network/ticker.js'
import type { TransportLink, TransportMember } from '../../network/transport.js'
import type { NatsClient, NatsMessage } from './api.js'
import { connectionClosed, notPermitted } from './failures.js'
import type { LinkContext } from './link-context.js'
import { NameClaim } from './name-claim.js'
import { Peer } from './peer.js'
import { saysNoSubscriber, Server } from './server.js'
import { senderOf, Subjects } from './subjects.js'
import { decode, isAboutName, newIncarnation } from './wire.js'

/** However short the node's timeout, a busy machine must be able to claim a name. */
const MIN_JOIN_TIMEOUT_MS = 5000
/** How long `close()` waits for queued frames to leave, and again for the server to take them. */
const CLOSING_STEP_MS = 500
/** How often the server is pinged and the name announced. */
const TICKS_PER_CHECK = 4

/**
 * One node's attachment to the NATS transport. It has one subscription, and routes what arrives
 * there: messages about its own name to the `NameClaim`, and all others to the sender's `Peer`. No
 * frame is sent or accepted unless the name is held.
 */
export class NatsLink implements TransportLink {
  readonly #context: LinkContext
  readonly #claim: NameClaim
  readonly #peers = new Map<string, Peer>()
  readonly #stopTicks: Cancel
  #subscription: { unsubscribe(): void } | undefined
  #state: 'joining' | 'joined' | 'closed' = 'joining'
  /**
   * Set when the link has failed for good and left NATS. Every later send fails with this error.
   */
  #failure: PactError | undefined
  #closing: Promise<void> | undefined

  /**
   * Claims the node's name. If the server is out of reach, this resolves anyway, and the claim goes
   * on in the background.
   */
  static async open(
    member: TransportMember,
    client: NatsClient,
    prefix: string,
  ): Promise<NatsLink> {
    const link = new NatsLink(member, client, prefix)
    const firstOutcome = link.#claim.start(() => link.#listen())
    await settlesWithin(systemClock, firstOutcome, Math.max(member.timeout, MIN_JOIN_TIMEOUT_MS))
    if (link.#failure !== undefined) throw link.#failure
    link.#state = 'joined'
    return link
  }

  private constructor(member: TransportMember, client: NatsClient, prefix: string) {
    const server = new Server(client, newIncarnation(member.store))
    const subjects = new Subjects(prefix, member.name)
    const ticker = new Ticker(member.timeout)
    this.#claim = new NameClaim(member, server, subjects, (error) => this.#fail(error))
    this.#context = {
      member,
      server,
      subjects,
      ticker,
      warn: limitWarnings(member),
      sendBlocker: () =>
        server.outage ?? (this.#claim.isHeld ? undefined : 'this node is still claiming its name'),
      lastFrameNumber: 0,
      reservedBytes: 0,
    }
    this.#stopTicks = systemClock.every(ticker.interval, () => this.#tick())
  }

  send(to: string, frame: Uint8Array): void {
    if (this.#closing !== undefined) return
    const failure =
      this.#failure ?? (this.#context.server.isClosed ? connectionClosed() : undefined)
    // The refusal is reported in a microtask, because the caller of `send` may not be ready for it
    // yet.
    if (failure !== undefined)
      return queueMicrotask(() => this.#context.member.refused(to, failure))
    this.#claim.announceIfReconnected()
    this.#peerNamed(to).send(frame)
  }

  isBacklogged(peer: string): boolean {
    return this.#peers.get(peer)?.pieceSender.isBacklogged ?? false
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#close())
  }

  async #close(): Promise<void> {
    const deadline = systemClock.now() + CLOSING_STEP_MS
    const isSending = (): boolean =>
      this.#context.sendBlocker() === undefined &&
      [...this.#peers.values()].some(({ pieceSender }) => !pieceSender.isEmpty)
    while (isSending() && systemClock.now() < deadline) await sleep(systemClock, 5)
    this.#state = 'closed'
    this.#leave()
    await settlesWithin(systemClock, this.#context.server.roundTrip(), CLOSING_STEP_MS)
  }

  #listen(): void {
    const { server, subjects, warn } = this.#context
    if (server.isClosed) return this.#fail(connectionClosed())
    const callback = (error: Error | null, message: NatsMessage): void => {
      if (error) return this.#fail(notPermitted(subjects, error))
      // An exception here would stop the client from reading, for all who share the connection.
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
      if (received.subject === this.#context.subjects.fromServer) return
      return this.#peers.get(senderOf(received.subject))?.noteAbsence()
    }
    const from = senderOf(received.subject)
    const { sender, message } = decode(received.data)
    const isOwnName = from === this.#context.member.name
    if (isAboutName(message)) {
      if (isOwnName) return this.#claim.receive(sender, message)
      throw new Error("it claims another node's name")
    }
    if (isOwnName) throw new Error("it has this node's own name as its sender")
    if (!this.#claim.isHeld) return
    this.#claim.announceIfReconnected()
    this.#peerNamed(from).receive(sender, message)
  }

  #tick(): void {
    const { server, ticker } = this.#context
    if (server.isClosed) return this.#fail(connectionClosed())
    this.#claim.announceIfReconnected()
    const isCheckDue = ++ticker.ticks % TICKS_PER_CHECK === 0
    server.tick(isCheckDue)
    // The name is announced regularly, because a split cluster heals without any client
    // reconnecting.
    if (isCheckDue && this.#context.sendBlocker() === undefined) this.#claim.announce()
    for (const [name, peer] of this.#peers) {
      peer.tick()
      if (peer.isIdle && !peer.pieceSender.isBacklogged) this.#peers.delete(name)
    }
  }

  #fail(error: PactError): void {
    if (this.#failure !== undefined || this.#state === 'closed') return
    const { member, server } = this.#context
    const failure = (this.#failure = server.isClosed ? connectionClosed() : error)
    const names = [...this.#peers.keys()]
    this.#leave()
    if (this.#state === 'joining') return
    member.warn(failure.message, failure)
    for (const name of names) member.refused(name, failure)
  }

  #leave(): void {
    const { server, subjects } = this.#context
    // Without `leave`, peers would listen to the name's next holder only after this node had been
    // silent for a while.
    if (this.#context.sendBlocker() === undefined) {
      for (const name of this.#peers.keys()) server.publish(subjects.to(name), { kind: 'leave' })
    }
    this.#stopTicks()
    this.#claim.end()
    this.#subscription?.unsubscribe()
    this.#peers.clear()
  }

  #peerNamed(name: string): Peer {
    let peer = this.#peers.get(name)
    if (peer === undefined) this.#peers.set(name, (peer = new Peer(this.#context, name)))
    return peer
  }
}
