import { MAX_FRAME_BYTES } from '../../network/wire-limits.js'
import { INCARNATION_BYTES, type Incarnation } from './incarnation.js'

// docs/reference/nats-messages.md describes these bytes. They change only together with the version.

export interface Piece {
  readonly kind: 'piece'
  readonly frame: number
  readonly length: number
  readonly offset: number
  readonly bytes: Uint8Array
}

export interface Receipt {
  readonly kind: 'receipt'
  readonly position: number
  /** The last frame that cannot arrive whole any more, or 0. */
  readonly brokenFrame: number
  readonly asker: Incarnation
}

/** Tenures are the milliseconds for which a node has held its name, on its own steady clock. */
export interface Answer {
  readonly kind: 'answer'
  /** The tenure in the hold that is answered. */
  readonly askedAt: number
  readonly tenure: number
  readonly rival: Incarnation
}

/** What those that want one name say to each other. */
export type NameMessage =
  | { readonly kind: 'claim' }
  | { readonly kind: 'hold'; readonly tenure: number }
  | Answer
  | { readonly kind: 'oust'; readonly rival: Incarnation }

export type PeerMessage =
  | Piece
  | { readonly kind: 'mark'; readonly position: number }
  | Receipt
  | { readonly kind: 'leave' }

export type Message = NameMessage | PeerMessage

const VERSION = 1
const KINDS = ['claim', 'hold', 'piece', 'mark', 'receipt', 'answer', 'oust', 'leave'] as const
const BODY = 2 + INCARNATION_BYTES
/** Without the bytes of a piece. */
const SIZES = {
  claim: BODY,
  hold: BODY + 8,
  piece: BODY + 16,
  mark: BODY + 8,
  receipt: BODY + 32,
  answer: BODY + 32,
  oust: BODY + 16,
  leave: BODY,
}

export const PIECE_HEADER_BYTES = SIZES.piece
export const LEAST_PAYLOAD_LIMIT = 128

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
    data.writeBigUInt64BE(BigInt(message.frame), BODY)
    data.writeUInt32BE(message.length, BODY + 8)
    data.writeUInt32BE(message.offset, BODY + 12)
    data.set(message.bytes, PIECE_HEADER_BYTES)
  }
  if (kind === 'mark' || kind === 'receipt') data.writeBigUInt64BE(BigInt(message.position), BODY)
  if (kind === 'receipt') {
    data.writeBigUInt64BE(BigInt(message.brokenFrame), BODY + 8)
    data.write(message.asker, BODY + 16, 'hex')
  }
  if (kind === 'hold') data.writeBigUInt64BE(BigInt(message.tenure), BODY)
  if (kind === 'answer') {
    data.writeBigUInt64BE(BigInt(message.askedAt), BODY)
    data.writeBigUInt64BE(BigInt(message.tenure), BODY + 8)
    data.write(message.rival, BODY + 16, 'hex')
  }
  if (kind === 'oust') data.write(message.rival, BODY, 'hex')
  return data
}

/** Whatever is malformed throws. */
export function decode(payload: Uint8Array): { sender: Incarnation; message: Message } {
  const data = Buffer.from(payload.buffer, payload.byteOffset, payload.length)
  if (data[0] !== VERSION) throw new Error(`it is not of version ${VERSION} of pactdb's format`)
  const kind = KINDS.find((_, index) => data[1] === index + 1)
  if (kind === undefined) throw new Error('its kind is unknown')
  if (kind === 'piece' ? data.length < SIZES.piece : data.length !== SIZES[kind]) {
    throw new Error(`it has the wrong size for a ${kind}`)
  }
  return { sender: data.toString('hex', 2, BODY), message: bodyOf(kind, data) }
}

function bodyOf(kind: Message['kind'], data: Buffer): Message {
  if (kind === 'claim' || kind === 'leave') return { kind }
  if (kind === 'oust') return { kind, rival: data.toString('hex', BODY) }
  const number = countAt(data, BODY)
  if (kind === 'hold') return { kind, tenure: number }
  if (kind === 'answer') {
    const rival = data.toString('hex', BODY + 16)
    return { kind, askedAt: number, tenure: countAt(data, BODY + 8), rival }
  }
  if (kind === 'mark') return { kind, position: number }
  if (kind === 'receipt') {
    const asker = data.toString('hex', BODY + 16)
    return { kind, position: number, brokenFrame: countAt(data, BODY + 8), asker }
  }
  const length = data.readUInt32BE(BODY + 8)
  const offset = data.readUInt32BE(BODY + 12)
  const bytes = data.subarray(PIECE_HEADER_BYTES)
  if (length > MAX_FRAME_BYTES) throw new Error('its frame is too large')
  if (offset + bytes.length > length) throw new Error('it passes the end of its frame')
  return { kind, frame: number, length, offset, bytes }
}

function countAt(data: Buffer, offset: number): number {
  const count = Number(data.readBigUInt64BE(offset))
  if (Number.isSafeInteger(count)) return count
  throw new Error('a number in it is too large')
}
