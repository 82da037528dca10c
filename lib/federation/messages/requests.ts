import { BusyMap } from '../../base/busy-map.js'
import type { Cancel } from '../../base/clock.js'
import { ignore } from '../../base/promises.js'
import { PactError, quote } from '../../errors.js'
import { nodeClosed, silent } from '../failures.js'
import type { Pulse } from '../pulse.js'
import type { TransportLink } from '../transports/transport.js'
import { packMessage, ticksToArrive, type Message } from './frames.js'
import type { Outbox } from './outbox.js'
import { PROTOCOL, type Kind, type Reply, type Request } from './protocol.js'

/** A request that is being worked on is repeated only in case its reply, or its node, is lost. */
const TICKS_WHILE_WORKING = 4

/** A peer that answers others may still never get this one. Each tick is one more chance. */
const TIMEOUTS_UNHEARD = 4
/** Only users' work may take for ever. A vote or a commit that takes longer has a stalled disk. */
const TIMEOUTS_TO_SAVE = 10

interface Pending {
  readonly kind: Kind
  readonly message: Buffer
  readonly askedAt: number
  readonly onReply: (reply: never) => void
  readonly onFailure: (error: PactError) => void
  readonly pause: number
  repeatAt: number
  /** Repeats since it was last answered with `working`. */
  unheard: number
}

interface Peer {
  readonly pending: BusyMap<number, Pending>
  /** When it last replied to anything, which shows that frames pass both ways. */
  heardAt: number
  trouble: Error | undefined
}

/** Sends each request again and again, until it is answered or its peer is silent for a timeout. */
export class Requests {
  repeats = 0
  readonly #pulse: Pulse
  readonly #outbox: Outbox
  readonly #peers = new Map<string, Peer>()
  #lastNumber: number
  #isClosed = false

  /** Numbers start at random, so that a reply to an earlier incarnation answers nothing. */
  constructor(pulse: Pulse, outbox: Outbox, firstNumber: number) {
    this.#pulse = pulse
    this.#outbox = outbox
    this.#lastNumber = firstNumber
  }

  get size(): number {
    return [...this.#peers.values()].reduce((sum, { pending }) => sum + pending.size, 0)
  }

  /** Unless it is cancelled, one of the two is called, and never before this returns. */
  send<K extends Kind>(
    to: string,
    kind: K,
    request: Request<K>,
    onReply: (reply: Reply<K>) => void = ignore,
    onFailure: (error: PactError) => void = ignore,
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
    const { pending } = this.#peerNamed(to)
    const { ticks } = this.#pulse
    const pause = ticksToArrive(message)
    // The tick that is under way may be nearly over.
    const repeatAt = ticks + 1 + pause
    pending.set(number, {
      kind,
      message,
      askedAt: ticks,
      onReply,
      onFailure,
      pause,
      repeatAt,
      unheard: 0,
    })
    this.#outbox.add(to, kind, message)
    return () => {
      if (pending.delete(number)) this.#outbox.withdraw(to, kind, message)
    }
  }

  ask<K extends Kind>(to: string, kind: K, request: Request<K>): Promise<Reply<K>> {
    return new Promise((resolve, reject) => this.send(to, kind, request, resolve, reject))
  }

  receive(from: string, [kind, number, body]: Message): void {
    const peer = this.#peers.get(from)
    const request = peer?.pending.get(number)
    if (peer === undefined || request === undefined) return
    peer.heardAt = this.#pulse.ticks
    peer.trouble = undefined
    if (kind === 'working') {
      request.unheard = 0
      request.repeatAt = Math.max(
        request.repeatAt,
        this.#pulse.ticks + Math.min(TICKS_WHILE_WORKING, this.#pulse.ticksPerTimeout / 4),
      )
      return
    }
    peer.pending.delete(number)
    if (kind === PROTOCOL[request.kind].answer && body !== undefined) request.onReply(body as never)
    else request.onFailure(misunderstood(from, kind === 'refusal' ? body : undefined))
  }

  noteTrouble(name: string, cause: Error): void {
    const peer = this.#peers.get(name)
    if (peer !== undefined) peer.trouble = cause
  }

  failAll(name: string, error: PactError): void {
    const pending = this.#peers.get(name)?.pending
    for (const [number, request] of [...(pending ?? [])]) {
      if (pending?.delete(number)) request.onFailure(error)
    }
  }

  tick(link: TransportLink | undefined): void {
    for (const [name, peer] of this.#peers) {
      if (peer.pending.size === 0) this.#peers.delete(name)
      else this.#repeatOrGiveUp(name, peer, link)
    }
  }

  close(): void {
    this.#isClosed = true
    for (const name of this.#peers.keys()) this.failAll(name, nodeClosed())
  }

  #repeatOrGiveUp(name: string, peer: Peer, link: TransportLink | undefined): void {
    const { ticks, ticksPerTimeout, timeout } = this.#pulse
    const mayRepeat = !this.#outbox.isBacklogged(name)
    let failure: PactError | undefined
    for (const [number, request] of peer.pending) {
      if (this.#isOverdue(request, peer)) {
        peer.pending.delete(number)
        request.onFailure((failure ??= silent(name, timeout, peer.trouble)))
      } else if (mayRepeat && ticks >= request.repeatAt) {
        request.repeatAt = ticks + Math.min(request.pause, ticksPerTimeout / 2)
        request.unheard++
        this.repeats++
        this.#outbox.add(name, request.kind, request.message)
      }
    }
    if (failure !== undefined) link?.reset?.(name)
  }

  #isOverdue({ kind, askedAt, unheard }: Pending, { heardAt }: Peer): boolean {
    const { ticks, ticksPerTimeout } = this.#pulse
    return (
      ticks - Math.max(askedAt, heardAt) > ticksPerTimeout ||
      unheard > TIMEOUTS_UNHEARD * ticksPerTimeout ||
      (kind !== 'operation' && ticks - askedAt > TIMEOUTS_TO_SAVE * ticksPerTimeout)
    )
  }

  #peerNamed(name: string): Peer {
    let peer = this.#peers.get(name)
    if (peer === undefined) {
      this.#peers.set(name, (peer = { pending: new BusyMap(), heardAt: 0, trouble: undefined }))
    }
    return peer
  }
}

function misunderstood(node: string, refusal: unknown): PactError {
  const what =
    typeof refusal === 'string' ? `refused a message: ${quote(refusal)}` : 'sent a malformed reply'
  const message = `The node ${quote(node)} ${what}. Check that both run the same version of pactdb.`
  return new PactError('PACT_FORMAT', message)
}
