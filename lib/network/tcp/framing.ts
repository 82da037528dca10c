import { KiB } from '../../base/limits.js'
import { MAX_FRAME_BYTES } from '../wire-limits.js'
import { malformed } from './refusal.js'

/** A frame is its kind in one byte, its body's length in four (big-endian), and its body. */
export const HEADER_BYTES = 5

export const HELLO = 1
export const REFUSAL = 2
export const DATA = 3

const MAX_CONTROL_BYTES = KiB

/** A frame's header, and in the same buffer its body, if that is given. */
export function withHeader(kind: number, length: number, body?: Uint8Array): Buffer {
  const bytes = Buffer.allocUnsafe(HEADER_BYTES + (body?.length ?? 0))
  bytes[0] = kind
  bytes.writeUInt32BE(length, 1)
  if (body !== undefined) bytes.set(body, HEADER_BYTES)
  return bytes
}

/** Cuts a stream into frames. It holds only what has arrived, and copies a body at most once. */
export class FrameReader {
  /** Until then a hello is due, and from then on data. A refusal may come at any time. */
  isGreeted = false
  readonly #deliver: (kind: number, body: Buffer) => void
  #kind: number | undefined
  /** The length of the header, or of the body if the kind is known. */
  #wanted = HEADER_BYTES
  #pieces: Buffer[] = []
  #gathered = 0

  constructor(deliver: (kind: number, body: Buffer) => void) {
    this.#deliver = deliver
  }

  /** Throws a `Refusal` at a bad header, after which the reader is of no use. */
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
    this.#pieces.push(chunk.subarray(start))
    this.#gathered += chunk.length - start
  }

  #joinedWith(last: Buffer): Buffer {
    if (this.#gathered === 0) return last
    const pieces = this.#pieces
    this.#pieces = []
    this.#gathered = 0
    pieces.push(last)
    return Buffer.concat(pieces)
  }

  #readHeader(header: Buffer): void {
    const kind = header[0]
    const length = header.readUInt32BE(1)
    if (kind !== REFUSAL && kind !== (this.isGreeted ? DATA : HELLO)) {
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
