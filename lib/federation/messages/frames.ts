import { readUint32, readUint48, writeUint32, writeUint48 } from '../../base/bytes.js'
import { PactError } from '../../errors.js'
import { FULL_FRAME_BYTES } from '../../network/outbox.js'
import type { Message } from '../../network/protocol.js'
import { MAX_FRAME_BYTES, PROTOCOL_VERSION } from '../../network/wire-limits.js'
import { BODIES, MESSAGE_KINDS, type MessageKind, type SentError } from './protocol.js'
import type { Schema } from './schema.js'
import { WireReader, WireWriter } from './wire.js'

// A frame is the protocol's version in one byte, and then messages:
//
//     u8 kind | u48 number of the request | u32 length of the body | body
//
// Version 1 has no place for an error's own fields, so they follow their `result` in the same frame
// as an attachment: a `refusal` whose text is the bytes, with a number that no request has. A node
// that does not know of attachments ignores it, as it does any reply that it is not waiting for.

/** The request number that marks an attachment. */
const ATTACHMENT = 0

const NUMBER_AT = 1
const LENGTH_AT = 7
const HEADER_BYTES = 11

/** A frame with more messages than this is dropped, so that no frame holds up a node for long. */
const MAX_MESSAGES_RECEIVED = 1024

/** The bytes that begin every frame. */
export const FRAME_HEADER = Buffer.of(PROTOCOL_VERSION)
const SCHEMAS = [...BODIES.values()]
const writer = new WireWriter()

/**
 * Encodes a message, with any attachment in the same buffer, so that no frame ends between the two.
 */
export function packMessage(kind: MessageKind, request: number, body: unknown): Buffer {
  const message = packOne(kind, request, body)
  const fields = errorIn(kind, body)?.fields
  if (fields === undefined) return message
  return Buffer.concat([message, packOne('refusal', ATTACHMENT, fields.toString('latin1'))])
}

function errorIn(kind: MessageKind, body: unknown): SentError | undefined {
  return kind === 'result' ? (body as { error?: SentError } | undefined)?.error : undefined
}

function packOne(kind: MessageKind, request: number, body: unknown): Buffer {
  const code = MESSAGE_KINDS.indexOf(kind)
  writer.begin(HEADER_BYTES)
  SCHEMAS[code].write(writer, body)
  const message = writer.finish()
  message[0] = code
  writeUint48(message, NUMBER_AT, request)
  writeUint32(message, LENGTH_AT, message.length - HEADER_BYTES)
  if (message.length < MAX_FRAME_BYTES - FULL_FRAME_BYTES) return message
  throw new PactError('PACT_LIMIT', 'A message passes the limit of 272 MiB. Split the transaction.')
}

/**
 * Decodes a frame, or throws if it does not divide into messages. A malformed body becomes
 * `undefined`, and does not spoil the other messages.
 */
export function messagesIn({ buffer, byteOffset, length }: Uint8Array): Message<MessageKind>[] {
  const frame = Buffer.from(buffer, byteOffset, length)
  if (length <= FRAME_HEADER.length) throw new Error('it is empty')
  if (frame[0] !== PROTOCOL_VERSION) {
    throw new Error(`it is malformed, or is not of protocol version ${PROTOCOL_VERSION}`)
  }
  const messages: Message<MessageKind>[] = []
  for (let at = FRAME_HEADER.length; at < length;) {
    const code = frame[at]
    const start = at + HEADER_BYTES
    const end = start + readUint32(frame, at + LENGTH_AT)
    if (end > length || code >= SCHEMAS.length) {
      throw new Error('it holds something that is no message')
    }
    if (messages.length === MAX_MESSAGES_RECEIVED) throw new Error('it holds too many messages')
    const body = bodyOf(SCHEMAS[code], new WireReader(frame, start, end))
    const message = [MESSAGE_KINDS[code], readUint48(frame, at + NUMBER_AT), body] as const
    if (!attach(message, messages.at(-1))) messages.push(message)
    at = end
  }
  return messages
}

/**
 * If a message is an attachment, adds its fields to the error in the one before, and returns true.
 */
function attach(
  [kind, number, body]: Message<MessageKind>,
  before: Message<MessageKind> | undefined,
): boolean {
  if (number !== ATTACHMENT || kind !== 'refusal' || typeof body !== 'string') return false
  const error = before && errorIn(before[0], before[2])
  if (error === undefined) return false
  Object.assign(error, { fields: Buffer.from(body, 'latin1') })
  return true
}

function bodyOf(schema: Schema<unknown>, reader: WireReader): unknown {
  try {
    const body = schema.read(reader)
    return reader.bytesLeft === 0 ? body : undefined
  } catch {
    return undefined
  }
}
