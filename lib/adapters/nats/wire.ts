import { createHash } from 'node:crypto'
import { systemClock } from '../../base/clock.js'
import { MAX_FRAME_BYTES } from '../../network/wire-limits.js'

// The messages that nodes publish on NATS, and their bytes, which change only together with the
// version. docs/reference/nats-messages.md describes them. Each message is `u8 version | u8 kind |
// the sender's incarnation`, and then the fields of its kind.

/**
 * Identifies one run of a node on the transport, in hex: a random tag, and a hash of its store's
 * id.
 */
export type Incarnation = string

const INCARNATION_BYTES = 16
/** An incarnation ends in this many hex digits of the hash of its store's id. */
const STORE_DIGITS = 12

export function newIncarnation(store: string): Incarnation {
  const tag = systemClock.randomBytes(INCARNATION_BYTES - STORE_DIGITS / 2).toString('hex')
  return tag + createHash('sha256').update(store).digest('hex').slice(0, STORE_DIGITS)
}

/** An arbitrary order of incarnations, on which all nodes agree. It breaks ties over a name. */
export function sortsFirst(one: Incarnation, other: Incarnation): boolean {
  return one < other
}

/** True if two incarnations are runs of the same node, and not two nodes with one name. */
export function haveSameStore(one: Incarnation, other: Incarnation): boolean {
  return one.slice(-STORE_DIGITS) === other.slice(-STORE_DIGITS)
}

/** A fragment of a frame, small enough for one NATS message. */
export interface Piece {
  readonly kind: 'piece'
  /** The frame's number, counted from 1 by its sender. */
  readonly frame: number
  /** The length of the whole frame. */
  readonly length: number
  /** Where `bytes` belong in the frame. */
  readonly offset: number
  readonly bytes: Uint8Array
}

/** The acknowledgement of a `mark`: all that was sent before the mark has arrived or is lost. */
export interface Receipt {
  readonly kind: 'receipt'
  /** The position that the mark gave. It has a meaning only for the mark's sender. */
  readonly position: number
  /** The last frame that cannot arrive whole any more, or 0. */
  readonly brokenFrame: number
  /** The mark's sender, so that a later incarnation does not take the receipt for its own. */
  readonly asker: Incarnation
}

/**
 * The reply of one holder of a name to the `hold` of another, which then judges between them. A
 * tenure is the milliseconds for which a node has held its name, on its own monotonic clock.
 */
export interface Answer {
  readonly kind: 'answer'
  /** The judge's tenure, as its `hold` gave it. */
  readonly askedAt: number
  readonly tenure: number
  /** The judge, to whom this answer is addressed. */
  readonly rival: Incarnation
}

/**
 * What the nodes that want one name say to each other. `claim`: the sender wants the name. `hold`:
 * it has the name. `oust`: it has judged that `rival` must give the name up.
 */
export type NameMessage =
  | { readonly kind: 'claim' }
  | { readonly kind: 'hold'; readonly tenure: number }
  | Answer
  | { readonly kind: 'oust'; readonly rival: Incarnation }

/**
 * What a node says to a peer. `mark` asks for a receipt, and `leave` says that the sender has
 * closed or lost its name.
 */
export type PeerMessage =
  | Piece
  | { readonly kind: 'mark'; readonly position: number }
  | Receipt
  | { readonly kind: 'leave' }

export type Message = NameMessage | PeerMessage

const VERSION = 1
/** A kind travels as its index here, plus one. */
const KINDS = ['claim', 'hold', 'piece', 'mark', 'receipt', 'answer', 'oust', 'leave'] as const
const HEADER_BYTES = 2 + INCARNATION_BYTES
/** The size of each kind of message, not counting a piece's data. */
const SIZES = {
  claim: HEADER_BYTES,
  hold: HEADER_BYTES + 8,
  piece: HEADER_BYTES + 16,
  mark: HEADER_BYTES + 8,
  receipt: HEADER_BYTES + 32,
  answer: HEADER_BYTES + 32,
  oust: HEADER_BYTES + 16,
  leave: HEADER_BYTES,
}

export const PIECE_HEADER_BYTES = SIZES.piece
/** A server whose `max_payload` is less than this cannot be used. */
export const MIN_PAYLOAD_LIMIT = 128

export function isAboutName(message: Message): message is NameMessage {
  const { kind } = message
  return kind === 'claim' || kind === 'hold' || kind === 'answer' || kind === 'oust'
}

export function encode(sender: Incarnation, message: Message): Buffer {
  const { kind } = message
  const data = Buffer.allocUnsafe(SIZES[kind] + (kind === 'piece' ? message.bytes.length : 0))
  data[0] = VERSION
  data[1] = KINDS.indexOf(kind) + 1
  data.write(sender, 2, 'hex')
  if (kind === 'piece') {
    data.writeBigUInt64BE(BigInt(message.frame), HEADER_BYTES)
    data.writeUInt32BE(message.length, HEADER_BYTES + 8)
    data.writeUInt32BE(message.offset, HEADER_BYTES + 12)
    data.set(message.bytes, PIECE_HEADER_BYTES)
  }
  if (kind === 'mark' || kind === 'receipt')
    data.writeBigUInt64BE(BigInt(message.position), HEADER_BYTES)
  if (kind === 'receipt') {
    data.writeBigUInt64BE(BigInt(message.brokenFrame), HEADER_BYTES + 8)
    data.write(message.asker, HEADER_BYTES + 16, 'hex')
  }
  if (kind === 'hold') data.writeBigUInt64BE(BigInt(message.tenure), HEADER_BYTES)
  if (kind === 'answer') {
    data.writeBigUInt64BE(BigInt(message.askedAt), HEADER_BYTES)
    data.writeBigUInt64BE(BigInt(message.tenure), HEADER_BYTES + 8)
    data.write(message.rival, HEADER_BYTES + 16, 'hex')
  }
  if (kind === 'oust') data.write(message.rival, HEADER_BYTES, 'hex')
  return data
}

/** Decodes a message, or throws if it is malformed. A piece's bytes are a view of the payload. */
export function decode(payload: Uint8Array): { sender: Incarnation; message: Message } {
  const data = Buffer.from(payload.buffer, payload.byteOffset, payload.length)
  if (data[0] !== VERSION) throw new Error(`it is not of version ${VERSION} of pactdb's format`)
  const kind = KINDS.find((_, index) => data[1] === index + 1)
  if (kind === undefined) throw new Error('its kind is unknown')
  if (kind === 'piece' ? data.length < SIZES.piece : data.length !== SIZES[kind]) {
    throw new Error(`it has the wrong size for a ${kind}`)
  }
  return { sender: data.toString('hex', 2, HEADER_BYTES), message: bodyOf(kind, data) }
}

function bodyOf(kind: Message['kind'], data: Buffer): Message {
  if (kind === 'claim' || kind === 'leave') return { kind }
  if (kind === 'oust') return { kind, rival: data.toString('hex', HEADER_BYTES) }
  const first = countAt(data, HEADER_BYTES)
  if (kind === 'hold') return { kind, tenure: first }
  if (kind === 'answer') {
    const rival = data.toString('hex', HEADER_BYTES + 16)
    return { kind, askedAt: first, tenure: countAt(data, HEADER_BYTES + 8), rival }
  }
  if (kind === 'mark') return { kind, position: first }
  if (kind === 'receipt') {
    const asker = data.toString('hex', HEADER_BYTES + 16)
    return { kind, position: first, brokenFrame: countAt(data, HEADER_BYTES + 8), asker }
  }
  const length = data.readUInt32BE(HEADER_BYTES + 8)
  const offset = data.readUInt32BE(HEADER_BYTES + 12)
  const bytes = data.subarray(PIECE_HEADER_BYTES)
  if (length > MAX_FRAME_BYTES) throw new Error('its frame is too large')
  if (offset + bytes.length > length) throw new Error('it passes the end of its frame')
  return { kind, frame: first, length, offset, bytes }
}

function countAt(data: Buffer, offset: number): number {
  const count = Number(data.readBigUInt64BE(offset))
  if (Number.isSafeInteger(count)) return count
  throw new Error('a number in it is too large')
}
