import { PactError, quote } from '../../errors.js'
import { limitWarnings } from '../limit-warnings.js'
import type { TransportLink, TransportMember } from '../transport.js'
import { MAX_FRAME_BYTES } from '../wire-limits.js'
import { Listener } from './listener.js'
import type { LocalNode } from './local-node.js'
import type { Settings } from './options.js'
import { Peer } from './peer.js'

/** However short the node's timeout, a busy machine must be able to connect. */
const LEAST_PATIENCE = 2000

export class TcpLink implements TransportLink {
  readonly #local: LocalNode
  readonly #peers = new Map<string, Peer>()
  readonly #listener: Listener
  #closing: Promise<void> | undefined

  static async open(member: TransportMember, settings: Settings): Promise<TcpLink> {
    const link = new TcpLink(member, settings)
    await link.#listener.listen()
    return link
  }

  private constructor(member: TransportMember, settings: Settings) {
    this.#local = {
      ...settings,
      member,
      patience: Math.max(member.timeout, LEAST_PATIENCE),
      sockets: new Set(),
      warn: limitWarnings(member),
    }
    for (const [name, address] of settings.peers) {
      this.#peers.set(name, new Peer(this.#local, name, address))
    }
    this.#listener = new Listener(this.#local, this.#peers)
  }

  send(to: string, frame: Uint8Array): void {
    if (this.#closing !== undefined) return
    const peer = this.#peers.get(to)
    if (peer === undefined) this.#refuseSoon(to, this.#unknownPeer(to))
    else if (peer.freshRefusal !== undefined) this.#refuseSoon(to, peer.freshRefusal)
    else if (frame.length <= MAX_FRAME_BYTES) peer.send(frame)
    else this.#local.warn(`A frame of ${frame.length} bytes for ${quote(to)} is too large to send.`)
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
    const socketsClosed = [...this.#local.sockets].map(
      (socket) => new Promise((resolve) => socket.once('close', resolve)),
    )
    await Promise.all([this.#listener.close(), ...socketsClosed])
  }

  /** Never from inside `send`, whose caller may not be ready for the answer yet. */
  #refuseSoon(peer: string, error: PactError): void {
    queueMicrotask(() => {
      if (this.#closing === undefined) this.#local.member.refused(peer, error)
    })
  }

  #unknownPeer(name: string): PactError {
    const names = [...this.#peers.keys()].map((known) => quote(known)).join(', ')
    const message =
      `${quote(name)} is not among the peers of ${quote(this.#local.member.name)}, ` +
      `${names === '' ? 'which has none' : `which are ${names}`}. ` +
      'Check the name, or add it to the option peers of tcp.'
    return new PactError('PACT_UNREACHABLE', message)
  }
}
