import type { Writable } from 'node:stream'
import { systemClock } from '../../base/clock.js'
import { KiB } from '../../base/limits.js'
import { MAX_FRAME_BYTES } from '../wire-limits.js'
import { malformed } from './handshake.js'

// Divides a TLS stream into frames:
//
//     u8 kind | u32 length of the body, big-endian | body
//
// HELLO and REFUSAL belong to the handshake. The body of a DATA frame is one frame of the node's
// protocol, which the transport does not look into.

const HEADER_BYTES = 5

export const HELLO = 1
export const REFUSAL = 2
export const DATA = 3

const MAX_CONTROL_BYTES = KiB

const TLS_RECORD_BYTES = 16 * KiB
const SLICE_BYTES = 256 * KiB

/** Returns a frame's header. If `body` is given, it follows in the same buffer. */
function withHeader(kind: number, length: number, body?: Uint8Array): Buffer {
  const bytes = Buffer.allocUnsafe(HEADER_BYTES + (body?.length ?? 0))
  bytes[0] = kind
  bytes.writeUInt32BE(length, 1)
  if (body !== undefined) bytes.set(body, HEADER_BYTES)
  return bytes
}

/** Cuts a stream into frames. It holds only what has arrived, and copies a body at most once. */
export class FrameReader {
  /**
   * True once the hello has arrived. HELLO is allowed only before that, DATA only after, and
   * REFUSAL at any time.
   */
  hasHello = false
  readonly #deliver: (kind: number, body: Buffer) => void
  /** The kind of the frame whose body is being read, or `undefined` while a header is. */
  #kind: number | undefined
  /** The length of the header or body that is being read. */
  #wanted = HEADER_BYTES
  /** The bytes of that header or body that have arrived so far, and their total length. */
  #chunks: Buffer[] = []
  #gathered = 0

  constructor(deliver: (kind: number, body: Buffer) => void) {
    this.#deliver = deliver
  }

  /**
   * Takes in bytes, and delivers each frame that they complete. Throws a `Refusal` at a bad header,
   * after which the reader must not be used.
   */
  push(chunk: Buffer): void {
    let start = 0
    while (chunk.length - start >= this.#wanted - this.#gathered) {
      const end = start + this.#wanted - this.#gathered
      const bytes = this.#joinedWith(chunk.subarray(start, end))
      start = end
      if (this.#kind === undefined) this.#readHeader(bytes)
      else this.#readBody(this.#kind, bytes)
    }
    if (start === chunk.length) return
    this.#chunks.push(chunk.subarray(start))
    this.#gathered += chunk.length - start
  }

  #joinedWith(last: Buffer): Buffer {
    if (this.#gathered === 0) return last
    const chunks = this.#chunks
    this.#chunks = []
    this.#gathered = 0
    chunks.push(last)
    return Buffer.concat(chunks)
  }

  #readHeader(header: Buffer): void {
    const kind = header[0]
    const length = header.readUInt32BE(1)
    if (kind !== REFUSAL && kind !== (this.hasHello ? DATA : HELLO)) {
      throw malformed(`a frame is malformed: its kind, ${kind}, was not expected`)
    }
    const most = kind === DATA ? MAX_FRAME_BYTES : MAX_CONTROL_BYTES
    if (length > most) throw malformed(`a frame of ${length} bytes is over the limit of ${most}`)
    this.#kind = kind
    this.#wanted = length
  }

  #readBody(kind: number, body: Buffer): void {
    this.#kind = undefined
    this.#wanted = HEADER_BYTES
    this.#deliver(kind, body)
  }
}

/**
 * Writes a small frame at once, and a large one a slice at a time. Given a large frame whole,
 * Node.js would copy it twice and block while it encrypts, and nothing would show that it is making
 * progress.
 */
export class FrameWriter {
  /**
   * The time at which a slice last left with more queued behind it. That is a sign of life, since
   * slices soon stop leaving if the peer is dead.
   */
  advancedAt = 0
  readonly #socket: Writable
  /** The bytes that have yet to be given to the socket, in order. */
  readonly #chunks: Uint8Array[] = []
  #queuedBytes = 0
  #isEnding = false

  constructor(socket: Writable) {
    this.#socket = socket
  }

  get unwrittenBytes(): number {
    return this.#queuedBytes + this.#socket.writableLength
  }

  write(kind: number, body: Uint8Array): void {
    const isIdle = this.#chunks.length === 0
    if (HEADER_BYTES + body.length <= TLS_RECORD_BYTES) {
      const whole = withHeader(kind, body.length, body)
      if (isIdle) this.#socket.write(whole)
      else this.#enqueue(whole)
      return
    }
    this.#enqueue(withHeader(kind, body.length))
    for (let at = 0; at < body.length; at += SLICE_BYTES) {
      this.#enqueue(body.subarray(at, at + SLICE_BYTES))
    }
    if (isIdle) this.#writeSlice()
  }

  /** Ends the socket after the last frame. */
  end(): void {
    this.#isEnding = true
    if (this.#chunks.length === 0) this.#socket.end()
  }

  #enqueue(chunk: Uint8Array): void {
    this.#chunks.push(chunk)
    this.#queuedBytes += chunk.length
  }

  /** Invariant: while chunks are queued, exactly one pending write will call this again. */
  #writeSlice(): void {
    let count = 0
    for (let bytes = 0; bytes < SLICE_BYTES && count < this.#chunks.length; count++) {
      bytes += this.#chunks[count].length
    }
    const slice = this.#chunks.splice(0, count)
    const onWritten = this.#chunks.length > 0 ? this.#advance : undefined
    this.#socket.cork()
    for (const [i, chunk] of slice.entries()) {
      this.#queuedBytes -= chunk.length
      this.#socket.write(chunk, i === count - 1 ? onWritten : undefined)
    }
    this.#socket.uncork()
    if (this.#isEnding) this.end()
  }

  readonly #advance = (): void => {
    if (!this.#socket.writable) return
    this.advancedAt = systemClock.now()
    this.#writeSlice()
  }
}
