import type { TLSSocket } from 'node:tls'
import { systemClock } from '../../base/clock.js'
import { messageOf } from '../../errors.js'
import { checkHello, checkTrust } from './admission.js'
import { decodeHello, decodeRefusal, encodeHello, encodeRefusal } from './control-frames.js'
import { FrameWriter } from './frame-writer.js'
import { DATA, FrameReader, HELLO, REFUSAL } from './framing.js'
import type { LocalNode } from './local-node.js'
import { Refusal, tlsRefusal } from './refusal.js'

/** How long written frames have to leave, once a connection is closed. */
const LINGER = 500
const KEEP_ALIVE_DELAY = 30_000

export interface ConnectionOwner {
  established(connection: Connection, peer: string): void
  /** Called once, unless `close` or `destroy` came first. A `Refusal` may be from either end. */
  ended(connection: Connection, cause: Error): void
}

/** One socket, from the TLS handshake on. The dialler says hello, and the listener answers. */
export class Connection {
  /** When bytes last arrived. */
  heardAt = 0
  /** The id of the store at the other end, from its hello. */
  store = ''
  readonly #local: LocalNode
  readonly #socket: TLSSocket
  readonly #owner: ConnectionOwner
  readonly #dialled: string | undefined
  readonly #reader = new FrameReader((kind, body) => this.#receive(kind, body))
  readonly #writer: FrameWriter
  #peer = ''
  #state: 'securing' | 'secure' | 'ended' = 'securing'

  constructor(local: LocalNode, socket: TLSSocket, owner: ConnectionOwner, dialled?: string) {
    this.#local = local
    this.#socket = socket
    this.#owner = owner
    this.#dialled = dialled
    this.#writer = new FrameWriter(socket)
    local.sockets.add(socket)
    socket.on('error', (error: Error) => {
      const refusal = this.#reader.isGreeted ? undefined : tlsRefusal(error, local.credentials)
      socket.destroy()
      this.#end(refusal ?? error)
    })
    socket.on('end', () => this.#end(new Error('the other end closed the connection')))
    socket.on('close', () => {
      local.sockets.delete(socket)
      this.#end(new Error('the connection was closed'))
    })
  }

  get unwrittenBytes(): number {
    return this.#writer.unwrittenBytes
  }

  /** When it last showed a sign of life. A peer cannot answer a frame that is still on its way. */
  get aliveAt(): number {
    return Math.max(this.heardAt, this.#writer.advancedAt)
  }

  /** To be called when the TLS handshake has finished. */
  begin(): void {
    if (this.#state === 'ended') return
    this.#state = 'secure'
    this.#socket.setNoDelay(true).setKeepAlive(true, KEEP_ALIVE_DELAY)
    this.#socket.on('data', (chunk: Buffer) => this.#read(chunk))
    try {
      checkTrust(this.#local, this.#socket)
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

  /** What still arrives is read and dropped: a reset would lose what was written. */
  close(): void {
    if (this.#state === 'ended') return
    if (this.#state === 'securing' || this.#socket.destroyed) return this.destroy()
    this.#state = 'ended'
    const cancel = systemClock.after(LINGER, () => this.destroy())
    this.#socket.once('close', cancel)
    this.#writer.end()
  }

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
    if (kind === DATA) return this.#local.member.receive(this.#peer, body)
    if (kind === REFUSAL) return this.#end(decodeRefusal(body))
    const hello = decodeHello(body)
    checkHello(this.#local, this.#socket, hello, this.#dialled)
    if (this.#dialled === undefined) this.#sayHello(hello.from)
    this.#peer = hello.from
    this.store = hello.store
    this.#reader.isGreeted = true
    this.#owner.established(this, hello.from)
  }

  #sayHello(to: string): void {
    const { name: from, store } = this.#local.member
    this.#writer.write(HELLO, encodeHello({ from, to, store }))
  }
}
