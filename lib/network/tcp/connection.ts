import type { Socket } from 'node:net'
import type { TLSSocket } from 'node:tls'
import { systemClock } from '../../base/clock.js'
import { messageOf, quote } from '../../errors.js'
import type { TransportMember } from '../transport.js'
import { isCertificateFor } from './credentials.js'
import { DATA, FrameReader, FrameWriter, HELLO, REFUSAL } from './framing.js'
import {
  decodeHello,
  decodeRefusal,
  encodeHello,
  encodeRefusal,
  Refusal,
  tlsRefusal,
  type Hello,
} from './handshake.js'
import type { Settings } from './options.js'

/** How long written frames have to leave, once a connection is closed. */
const LINGER_MS = 500
const KEEP_ALIVE_DELAY_MS = 30_000

/** What the listener, the peers and the connections of one node share. */
export interface LinkContext extends Settings {
  readonly member: TransportMember
  /** The milliseconds that a connection has for TLS and the hello. */
  readonly handshakeTimeout: number
  /** The sockets that have yet to close, which the link's `close()` waits for. */
  readonly sockets: Set<Socket>
  /** The member's `warn`, at a limited rate. */
  readonly warn: (message: string, cause?: unknown) => void
}

/** Receives a connection's events. */
export interface ConnectionOwner {
  /** Called when the other end's hello has been accepted. May throw a `Refusal` to turn it away. */
  established(connection: Connection, peer: string): void
  /** Called once, unless `close` or `destroy` came first. A `Refusal` may be from either end. */
  ended(connection: Connection, cause: Error): void
}

/**
 * One socket to another node, from the TLS handshake on. Its states are:
 *
 * - `securing`: the TLS handshake is running.
 * - `secure`: the ends exchange hellos, the dialler first, and then data. No data is delivered
 *   before both `checkTrust` and `checkHello` have passed.
 * - `ended`: nothing more is delivered, though written frames may still be leaving.
 */
export class Connection {
  /** When bytes last arrived. */
  heardAt = 0
  /** The id of the store at the other end, from its hello. */
  store = ''
  readonly #context: LinkContext
  readonly #socket: TLSSocket
  readonly #owner: ConnectionOwner
  /** The name of the node that this end dialled, or `undefined` if the other end dialled. */
  readonly #dialled: string | undefined
  readonly #reader = new FrameReader((kind, body) => this.#receive(kind, body))
  readonly #writer: FrameWriter
  /** The name of the node at the other end, from its hello. */
  #peer = ''
  #state: 'securing' | 'secure' | 'ended' = 'securing'

  constructor(context: LinkContext, socket: TLSSocket, owner: ConnectionOwner, dialled?: string) {
    this.#context = context
    this.#socket = socket
    this.#owner = owner
    this.#dialled = dialled
    this.#writer = new FrameWriter(socket)
    context.sockets.add(socket)
    socket.on('error', (error: Error) => {
      const refusal = this.#reader.hasHello ? undefined : tlsRefusal(error, context.credentials)
      socket.destroy()
      this.#end(refusal ?? error)
    })
    socket.on('end', () => this.#end(new Error('the other end closed the connection')))
    socket.on('close', () => {
      context.sockets.delete(socket)
      this.#end(new Error('the connection was closed'))
    })
  }

  get unwrittenBytes(): number {
    return this.#writer.unwrittenBytes
  }

  /**
   * When the peer last showed a sign of life. Taking in a large frame counts, since the peer cannot
   * answer one that is still on its way.
   */
  get aliveAt(): number {
    return Math.max(this.heardAt, this.#writer.advancedAt)
  }

  /** Starts the exchange of hellos. The owner calls this when the TLS handshake has finished. */
  begin(): void {
    if (this.#state === 'ended') return
    this.#state = 'secure'
    this.#socket.setNoDelay(true).setKeepAlive(true, KEEP_ALIVE_DELAY_MS)
    this.#socket.on('data', (chunk: Buffer) => this.#read(chunk))
    try {
      checkTrust(this.#context, this.#socket)
      if (this.#dialled !== undefined) this.#sayHello(this.#dialled)
    } catch (error) {
      this.fail(error)
    }
  }

  send(frame: Uint8Array): void {
    this.#writer.write(DATA, frame)
  }

  /** Ends the connection and tells the owner why. The other end is told of a `Refusal` too. */
  fail(cause: unknown): void {
    if (cause instanceof Refusal && this.#state === 'secure') {
      this.#writer.write(REFUSAL, encodeRefusal(cause))
    }
    this.#end(cause instanceof Error ? cause : new Error(messageOf(cause)))
  }

  /**
   * Closes gracefully. Bytes that still arrive are read and dropped, because a TCP reset would lose
   * the frames that were written.
   */
  close(): void {
    if (this.#state === 'ended') return
    if (this.#state === 'securing' || this.#socket.destroyed) return this.destroy()
    this.#state = 'ended'
    const cancel = systemClock.after(LINGER_MS, () => this.destroy())
    this.#socket.once('close', cancel)
    this.#writer.end()
  }

  /** Closes at once, and drops any frames that have not left. */
  destroy(): void {
    this.#state = 'ended'
    this.#socket.destroy()
  }

  #end(cause: Error): void {
    if (this.#state === 'ended') return
    this.close()
    this.#owner.ended(this, cause)
  }

  #read(chunk: Buffer): void {
    if (this.#state === 'ended') return
    this.heardAt = systemClock.now()
    try {
      this.#reader.push(chunk)
    } catch (error) {
      this.fail(error)
    }
  }

  #receive(kind: number, body: Buffer): void {
    if (this.#state === 'ended') return
    if (kind === DATA) return this.#context.member.receive(this.#peer, body)
    if (kind === REFUSAL) return this.#end(decodeRefusal(body))
    const hello = decodeHello(body)
    checkHello(this.#context, this.#socket, hello, this.#dialled)
    if (this.#dialled === undefined) this.#sayHello(hello.from)
    this.#peer = hello.from
    this.store = hello.store
    this.#reader.hasHello = true
    this.#owner.established(this, hello.from)
  }

  #sayHello(to: string): void {
    const { name: from, store } = this.#context.member
    this.#writer.write(HELLO, encodeHello({ from, to, store }))
  }
}

/** Throws a `Refusal` unless the other end has the secret, or a certificate that is trusted. */
function checkTrust({ credentials }: LinkContext, socket: TLSSocket): void {
  const problem = credentials.authenticationProblem(socket)
  if (problem !== undefined) throw denied(`${problem}. ${credentials.advice}`)
}

/** Throws a `Refusal` unless each end is the node that the other takes it for. */
function checkHello(
  { member, peers, credentials }: LinkContext,
  socket: TLSSocket,
  { from, to }: Hello,
  dialled: string | undefined,
): void {
  if (to !== member.name) throw wrongNode(to, member.name)
  if (dialled !== undefined && from !== dialled) throw wrongNode(dialled, from)
  const address = peers.get(from)
  if (address === undefined) {
    throw denied(`${quote(from)} is not among the peers of ${quote(to)}. Add it to them`)
  }
  if (credentials.kind === 'secret') return
  if (isCertificateFor(socket.getPeerCertificate(), from, address.host)) return
  throw denied(
    `the certificate of ${quote(from)} does not name it. ` +
      "Give it one with the node's name as a DNS name or as the common name",
  )
}

function wrongNode(expected: string, found: string): Refusal {
  return denied(
    `the node ${quote(expected)} was expected, but it is ${quote(found)}. ` +
      'Check the names and addresses in peers',
  )
}

function denied(reason: string): Refusal {
  return new Refusal('denied', reason)
}
