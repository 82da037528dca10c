import { KiB, MiB } from '../../base/limits.js'
import { Packr } from './msgpack.js'
import { PactError } from '../../errors.js'
import type { MessageKind } from '../api.js'
import { MAX_FRAME_BYTES, PROTOCOL_VERSION } from '../wire-limits.js'
import { anything, count, text, tuple } from './shapes.js'

// A frame is the protocol's version in one byte, and then messages, each a MessagePack array of its
// kind, the number of its request, and its body.

export type Message = readonly [kind: string, request: number, body: unknown]

/** A frame takes no further messages once it is this large. */
const FULL_FRAME = 256 * KiB
const BYTES_PER_TICK = 4 * MiB

const packr = new Packr({ useRecords: false, variableMapSize: true })
const VERSION = Buffer.of(PROTOCOL_VERSION)
const isMessage = tuple(text, count, anything)

export function packMessage(kind: MessageKind, request: number, body: unknown): Buffer {
  const packed = packr.pack([kind, request, body])
  // Otherwise msgpackr would keep the room that one huge message needed.
  if (packed.length > MiB) packr.useBuffer(Buffer.allocUnsafeSlow(64 * KiB))
  if (packed.length < MAX_FRAME_BYTES - FULL_FRAME) return packed
  throw new PactError('PACT_LIMIT', 'A message passes the limit of 272 MiB. Split the transaction.')
}

/** Takes the first messages out of the list. */
export function takeFrame(messages: Buffer[]): Buffer {
  let [taken, length] = [0, VERSION.length]
  while (taken < messages.length && length < FULL_FRAME) length += messages[taken++].length
  return Buffer.concat([VERSION, ...messages.splice(0, taken)], length)
}

/** A large message is given longer before it is taken for lost. */
export function ticksToArrive(message: Buffer): number {
  return Math.ceil(message.length / BYTES_PER_TICK)
}

/** Whatever is malformed throws. Bodies are left for their readers to check. */
export function messagesIn({ buffer, byteOffset, length }: Uint8Array): Message[] {
  const frame = Buffer.from(buffer, byteOffset, length)
  if (length <= VERSION.length) throw new Error('it is empty')
  if (frame[0] !== PROTOCOL_VERSION) {
    throw new Error(`it is malformed, or is not of protocol version ${PROTOCOL_VERSION}`)
  }
  const messages = packr.unpackMultiple(frame.subarray(VERSION.length)) as unknown[]
  if (!messages.every(isMessage)) throw new Error('it holds something that is no message')
  return messages
}
