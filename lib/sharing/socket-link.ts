import type { Connection } from '../engine/index.js'
import { MAX_LINK_MESSAGE, type Link, type LinkListener } from '../remote/link.js'

const LENGTH_BYTES = 4

/**
 * A link over a stream of bytes. Each message is a big-endian u32 length and then that many bytes.
 * A length over the limit closes the link. An empty message is a greeting, which no listener gets.
 */
export class SocketLink implements Link {
  /** True once the peer has sent a message or a greeting. */
  hasHeard = false
  readonly #connection: Connection
  readonly #onEnd: (() => void) | undefined
  #listener: LinkListener | undefined
  #isClosed = false
  /** The bytes that have arrived and are not yet a whole message, and their total length. */
  #chunks: Buffer[] = []
  #gathered = 0
  /** How many bytes it takes before the chunks are worth joining. */
  #wanted = LENGTH_BYTES

  /** `onEnd` is called after the listener's `onClose`. */
  constructor(connection: Connection, onEnd?: () => void) {
    this.#connection = connection
    this.#onEnd = onEnd
  }

  listen(listener: LinkListener): void {
    const isFirst = this.#listener === undefined
    this.#listener = listener
    if (!isFirst) return
    this.#connection.start({
      onData: (chunk) => this.#receive(chunk),
      onDrain: () => this.#listener?.onDrain(),
      onClose: () => {
        this.#isClosed = true
        this.#listener?.onClose()
        this.#onEnd?.()
      },
    })
  }

  /** Lets the peer know that it is being served, even if there is nothing to say yet. */
  greet(): void {
    this.send(Buffer.alloc(0))
  }

  send(message: Buffer): boolean {
    if (this.#isClosed) return true
    const length = Buffer.allocUnsafe(LENGTH_BYTES)
    length.writeUInt32BE(message.length)
    return this.#connection.write([length, message])
  }

  pause(): void {
    this.#connection.setPaused(true)
  }

  resume(): void {
    this.#connection.setPaused(false)
  }

  close(): void {
    this.#isClosed = true
    this.#connection.close()
  }

  #receive(chunk: Buffer): void {
    this.#chunks.push(chunk)
    this.#gathered += chunk.length
    if (this.#gathered < this.#wanted) return
    let bytes = this.#chunks.length === 1 ? chunk : Buffer.concat(this.#chunks)
    while (!this.#isClosed) {
      const length = bytes.length < LENGTH_BYTES ? 0 : bytes.readUInt32BE()
      if (length > MAX_LINK_MESSAGE) return this.close()
      this.#wanted = LENGTH_BYTES + length
      if (bytes.length < this.#wanted) break
      this.hasHeard = true
      if (length > 0) this.#listener?.onMessage(bytes.subarray(LENGTH_BYTES, this.#wanted))
      bytes = bytes.subarray(this.#wanted)
    }
    this.#chunks = bytes.length === 0 ? [] : [bytes]
    this.#gathered = bytes.length
  }
}
