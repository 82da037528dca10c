import { once } from 'node:events'
import { Socket } from 'node:net'
import { createServer, type Server, type TLSSocket } from 'node:tls'
import { systemClock, type Cancel } from '../../base/clock.js'
import { codeOf, messageOf, PactError, quote } from '../../errors.js'
import { Connection } from './connection.js'
import type { LocalNode } from './local-node.js'
import type { Peer } from './peer.js'
import { late, Refusal, tlsRefusal } from './refusal.js'

const MAX_STRANGERS = 128

/** A socket that has not finished TLS and the hello. */
interface Stranger {
  readonly socket: Socket
  readonly cancelDeadline: Cancel
  connection?: Connection
}

/** Accepts connections, and hands each to its peer once it has proved itself. */
export class Listener {
  readonly #local: LocalNode
  readonly #peers: ReadonlyMap<string, Peer>
  readonly #server: Server
  /** By their endpoints, which a TLS socket shares with the plain one under it. Oldest first. */
  readonly #strangers = new Map<string, Stranger>()

  constructor(local: LocalNode, peers: ReadonlyMap<string, Peer>) {
    this.#local = local
    this.#peers = peers
    this.#server = createServer({ ...local.credentials.listening, noDelay: true })
      .on('connection', (socket: Socket) => this.#accept(socket))
      .on('secureConnection', (socket) => this.#greet(socket))
      .on('tlsClientError', (error, socket) => this.#handshakeFailed(error, socket))
  }

  async listen(): Promise<void> {
    const { host, port, text } = this.#local.listen
    try {
      await once(this.#server.listen({ host, port, exclusive: true }), 'listening')
    } catch (cause) {
      throw listenError(text, cause)
    }
    this.#server.on('error', (error) => {
      this.#local.warn(`A connection could not be accepted: ${messageOf(error)}.`, error)
    })
  }

  /** Resolves once the peers have closed the connections that they were handed, too. */
  close(): Promise<void> {
    for (const key of this.#strangers.keys()) this.#expel(key)
    return new Promise((resolve) => this.#server.close(() => resolve()))
  }

  #accept(socket: Socket): void {
    // The oldest makes room, so that silent connections cannot keep a peer out.
    if (this.#strangers.size >= MAX_STRANGERS) {
      const [[oldest, stranger]] = this.#strangers
      const reason = `it was the oldest of ${MAX_STRANGERS} that had not said hello`
      this.#warn(stranger.socket.remoteAddress, new Refusal('late', reason))
      this.#expel(oldest)
    }
    const key = endpointsOf(socket)
    this.#expel(key)
    const cancelDeadline = systemClock.after(this.#local.patience, () => {
      const refusal = late(this.#local.patience)
      if (stranger.connection !== undefined) return stranger.connection.fail(refusal)
      this.#warn(socket.remoteAddress, refusal)
      this.#expel(key)
    })
    const stranger: Stranger = { socket, cancelDeadline }
    this.#strangers.set(key, stranger)
    socket.once('close', () => {
      if (this.#strangers.get(key) === stranger) this.#forget(key)
    })
  }

  #greet(socket: TLSSocket): void {
    const key = endpointsOf(socket)
    const host = socket.remoteAddress
    let peer: Peer | undefined
    const connection = new Connection(this.#local, socket, {
      established: (connection, name) => {
        this.#forget(key)
        peer = this.#peers.get(name)
        peer?.established(connection)
      },
      ended: (connection, cause) => {
        peer?.lost(connection, cause)
        if (cause instanceof Refusal) this.#warn(host, cause)
      },
    })
    const stranger = this.#strangers.get(key)
    if (stranger === undefined) return connection.destroy()
    stranger.connection = connection
    connection.begin()
  }

  #handshakeFailed(error: Error, socket: TLSSocket): void {
    const refusal = tlsRefusal(error, this.#local.credentials)
    // By now only the plain socket remembers the address. The warning can do without it.
    const plain: unknown = Reflect.get(socket, '_parent')
    const host = plain instanceof Socket ? plain.remoteAddress : undefined
    socket.destroy()
    if (refusal !== undefined) this.#warn(host, refusal)
  }

  #expel(key: string): void {
    const stranger = this.#strangers.get(key)
    this.#forget(key)
    stranger?.connection?.destroy()
    stranger?.socket.destroy()
  }

  #forget(key: string): void {
    this.#strangers.get(key)?.cancelDeadline()
    this.#strangers.delete(key)
  }

  #warn(host: string | undefined, { message, cause }: Refusal): void {
    const route = `from ${host ?? 'an unknown address'} to ${quote(this.#local.member.name)}`
    this.#local.warn(`A connection ${route} was refused: ${message}.`, cause)
  }
}

function endpointsOf(socket: Socket): string {
  return [socket.remoteAddress, socket.remotePort, socket.localAddress].join(' ')
}

function listenError(address: string, cause: unknown): PactError {
  if (codeOf(cause) === 'EADDRINUSE') {
    const message = `${address} is in use. Stop what listens there, or choose another port.`
    return new PactError('PACT_LOCKED', message, { cause })
  }
  const message =
    `Cannot listen on ${address}: ${messageOf(cause)}. ` +
    'Check that the host is this machine, and that the process may use the port.'
  return new PactError('PACT_UNREACHABLE', message, { cause })
}
