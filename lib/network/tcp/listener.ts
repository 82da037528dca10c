import { once } from 'node:events'
import { Socket } from 'node:net'
import { createServer, type Server, type TLSSocket } from 'node:tls'
import { systemClock, type Cancel } from '../../base/clock.js'
import { codeOf, messageOf, PactError, quote } from '../../errors.js'
import { Connection, type LinkContext } from './connection.js'
import { handshakeTimedOut, Refusal, tlsRefusal } from './handshake.js'
import type { Peer } from './peer.js'

/** The most incoming connections that may be in their handshake at once. */
const MAX_HANDSHAKES = 128

/** An incoming socket that has not finished TLS and the hello. */
interface Handshake {
  readonly socket: Socket
  readonly cancelDeadline: Cancel
  /** Set once TLS has finished. */
  connection?: Connection
}

/**
 * Accepts connections, and hands each to its `Peer` once it is authenticated and has said hello.
 */
export class Listener {
  readonly #context: LinkContext
  readonly #peers: ReadonlyMap<string, Peer>
  readonly #server: Server
  /**
   * The handshakes under way, oldest first. The key is the socket's endpoints, which a TLS socket
   * shares with the plain one under it.
   */
  readonly #handshakes = new Map<string, Handshake>()

  constructor(context: LinkContext, peers: ReadonlyMap<string, Peer>) {
    this.#context = context
    this.#peers = peers
    this.#server = createServer({ ...context.credentials.listening, noDelay: true })
      .on('connection', (socket: Socket) => this.#accept(socket))
      .on('secureConnection', (socket) => this.#secured(socket))
      .on('tlsClientError', (error, socket) => this.#handshakeFailed(error, socket))
  }

  /** Rejects with `PACT_LOCKED` if the address is in use, and otherwise with `PACT_UNREACHABLE`. */
  async listen(): Promise<void> {
    const { host, port, text } = this.#context.listen
    try {
      await once(this.#server.listen({ host, port, exclusive: true }), 'listening')
    } catch (cause) {
      throw listenError(text, cause)
    }
    this.#server.on('error', (error) => {
      this.#context.warn(`A connection could not be accepted: ${messageOf(error)}.`, error)
    })
  }

  /**
   * Stops listening. Resolves only after the peers have closed the connections that they were
   * handed.
   */
  close(): Promise<void> {
    for (const key of this.#handshakes.keys()) this.#abort(key)
    return new Promise((resolve) => this.#server.close(() => resolve()))
  }

  #accept(socket: Socket): void {
    // The oldest handshake makes room, so that silent connections cannot keep a peer out.
    if (this.#handshakes.size >= MAX_HANDSHAKES) {
      const [[oldest, handshake]] = this.#handshakes
      const reason = `it was the oldest of ${MAX_HANDSHAKES} that had not said hello`
      this.#warn(handshake.socket.remoteAddress, new Refusal('late', reason))
      this.#abort(oldest)
    }
    const key = endpointsOf(socket)
    this.#abort(key)
    const cancelDeadline = systemClock.after(this.#context.handshakeTimeout, () => {
      const refusal = handshakeTimedOut(this.#context.handshakeTimeout)
      if (handshake.connection !== undefined) return handshake.connection.fail(refusal)
      this.#warn(socket.remoteAddress, refusal)
      this.#abort(key)
    })
    const handshake: Handshake = { socket, cancelDeadline }
    this.#handshakes.set(key, handshake)
    socket.once('close', () => {
      if (this.#handshakes.get(key) === handshake) this.#forget(key)
    })
  }

  #secured(socket: TLSSocket): void {
    const key = endpointsOf(socket)
    const host = socket.remoteAddress
    let peer: Peer | undefined
    const connection = new Connection(this.#context, socket, {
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
    const handshake = this.#handshakes.get(key)
    if (handshake === undefined) return connection.destroy()
    handshake.connection = connection
    connection.begin()
  }

  #handshakeFailed(error: Error, socket: TLSSocket): void {
    const refusal = tlsRefusal(error, this.#context.credentials)
    // By now only the plain socket remembers the address. The warning can do without it.
    const plain: unknown = Reflect.get(socket, '_parent')
    const host = plain instanceof Socket ? plain.remoteAddress : undefined
    socket.destroy()
    if (refusal !== undefined) this.#warn(host, refusal)
  }

  #abort(key: string): void {
    const handshake = this.#handshakes.get(key)
    this.#forget(key)
    handshake?.connection?.destroy()
    handshake?.socket.destroy()
  }

  #forget(key: string): void {
    this.#handshakes.get(key)?.cancelDeadline()
    this.#handshakes.delete(key)
  }

  #warn(host: string | undefined, { message, cause }: Refusal): void {
    const route = `from ${host ?? 'an unknown address'} to ${quote(this.#context.member.name)}`
    this.#context.warn(`A connection ${route} was refused: ${message}.`, cause)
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
