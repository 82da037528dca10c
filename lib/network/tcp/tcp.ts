import { PactError, quote } from '../../errors.js'
import { limitWarnings } from '../limit-warnings.js'
import type { Transport, TransportLink, TransportMember } from '../transport.js'
import { MAX_FRAME_BYTES } from '../wire-limits.js'
import type { TcpOptions } from './api.js'
import type { LinkContext } from './connection.js'
import { Listener } from './listener.js'
import { checkTcpOptions, type Settings } from './options.js'
import { Peer } from './peer.js'

// The TCP transport. A `TcpLink` has one `Listener` for the connections that come in, and one
// `Peer` for each name in `peers`, which dials out. Either way a `Connection` does the handshake,
// and then belongs to its `Peer` and carries frames in both directions.

/** However short the node's timeout, a busy machine must be able to connect. */
const MIN_HANDSHAKE_TIMEOUT_MS = 2000

/**
 * Connects nodes over TLS. They prove themselves with a shared `secret`, or with certificates
 * (`tls`). A peer is dialled when it is first needed, and again whenever the connection is lost.
 *
 * Wrong options are a `TypeError` at once. `federate` rejects with `PACT_LOCKED` if the address is
 * in use, and with `PACT_UNREACHABLE` if it cannot be listened on for another reason.
 *
 * @example
 * const peers = { x: '10.0.0.1:7001', y: '10.0.0.2:7001' }
 * const transport = tcp({ listen: peers.x, peers, secret: process.env.PACT_SECRET })
 * const x = await federate(db, { name: 'x', transport })
 */
export function tcp(options: TcpOptions): Transport {
  const settings = checkTcpOptions(options)
  return { join: (member) => TcpLink.open(member, settings) }
}

/** One node's attachment to the TCP transport. */
class TcpLink implements TransportLink {
  readonly #context: LinkContext
  readonly #peers = new Map<string, Peer>()
  readonly #listener: Listener
  #closing: Promise<void> | undefined

  static async open(member: TransportMember, settings: Settings): Promise<TcpLink> {
    const link = new TcpLink(member, settings)
    await link.#listener.listen()
    return link
  }

  private constructor(member: TransportMember, settings: Settings) {
    this.#context = {
      ...settings,
      member,
      handshakeTimeout: Math.max(member.timeout, MIN_HANDSHAKE_TIMEOUT_MS),
      sockets: new Set(),
      warn: limitWarnings(member),
    }
    for (const [name, address] of settings.peers) {
      this.#peers.set(name, new Peer(this.#context, name, address))
    }
    this.#listener = new Listener(this.#context, this.#peers)
  }

  send(to: string, frame: Uint8Array): void {
    if (this.#closing !== undefined) return
    const peer = this.#peers.get(to)
    if (peer === undefined) this.#refuseSoon(to, this.#unknownPeer(to))
    else if (peer.recentRefusal !== undefined) this.#refuseSoon(to, peer.recentRefusal)
    else if (frame.length <= MAX_FRAME_BYTES) peer.send(frame)
    else
      this.#context.warn(`A frame of ${frame.length} bytes for ${quote(to)} is too large to send.`)
  }

  isBacklogged(peer: string): boolean {
    return this.#peers.get(peer)?.isBacklogged ?? false
  }

  reset(peer: string): void {
    this.#peers.get(peer)?.reset()
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#close())
  }

  async #close(): Promise<void> {
    for (const peer of this.#peers.values()) peer.close()
    const socketsClosed = [...this.#context.sockets].map(
      (socket) => new Promise((resolve) => socket.once('close', resolve)),
    )
    await Promise.all([this.#listener.close(), ...socketsClosed])
  }

  /** Reports a refusal in a microtask, because the caller of `send` may not be ready for it yet. */
  #refuseSoon(peer: string, error: PactError): void {
    queueMicrotask(() => {
      if (this.#closing === undefined) this.#context.member.refused(peer, error)
    })
  }

  #unknownPeer(name: string): PactError {
    const names = [...this.#peers.keys()].map((known) => quote(known)).join(', ')
    const message =
      `${quote(name)} is not among the peers of ${quote(this.#context.member.name)}, ` +
      `${names === '' ? 'which has none' : `which are ${names}`}. ` +
      'Check the name, or add it to the option peers of tcp.'
    return new PactError('PACT_UNREACHABLE', message)
  }
}
