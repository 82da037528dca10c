import * as msgpackr from 'msgpackr/pack'
import { Deque } from '../base/deque.js'
import { GiB, MiB } from '../base/limits.js'
import { MAX_LINK_MESSAGE, type Link, type LinkListener } from './link.js'
import { malformed, type Field } from './fields.js'

// Typed messages over a link. The messages of one turn travel as one batch:
//
//     u8 protocol version | u32 length | a MessagePack array of the messages
//
// A batch that is longer than a link's messages is cut into pieces, of which only the first has the
// header. A batch is checked whole before any of it is handed on, and one that is malformed or
// oversized closes the link.

/** Both ends must have the same version. A field that is added at a message's end needs no new one. */
export const PROTOCOL_VERSION = 1

const HEADER = 5
/** A batch has room for a transaction's 1 GiB of writes, and for its reads. */
const MAX_BATCH = 1.75 * GiB
/** A batch is sent before the turn ends once it is about this large. */
export const FULL_BATCH = MiB

// Unlike the main entry, this one never loads the optional native addon. Its own declarations do
// not resolve under `nodenext`.
const { Packr } = msgpackr as typeof import('msgpackr')
const newPackr = () => new Packr({ useRecords: false, encodeUndefinedAsNil: true })

/** One end's part in a channel. If `onMessage` throws, the link is closed. */
export interface ChannelUser<In, Out> {
  readonly incoming: Pick<Field<In>, 'read'>
  readonly outgoing: Field<Out>
  /** Calls `flush` once no more messages are likely in this turn. */
  schedule(flush: () => void): void
  /** Returns a message to go first in a batch that is about to be sent. */
  preface?(): Out
  onMessage(message: In): void
  /** Called when `isCongested` has changed. */
  onCongestion?(): void
  /** Called once, when the link has closed. There is a `cause` if what arrived was malformed. */
  onClose(cause: unknown): void
}

/** One end of a link, which sends `Out` and receives `In`. */
export class Channel<In, Out> implements LinkListener {
  /** True while the peer is behind with reading. */
  isCongested = false
  readonly #link: Link
  readonly #user: ChannelUser<In, Out>
  #packr = newPackr()
  #outbox: unknown[] = []
  #outboxBytes = 0
  #isFlushDue = false
  /** The pieces of the batch that is arriving, and how many of its bytes have yet to come. */
  #pieces: Buffer[] = []
  #missing = 0
  /** Messages that have arrived, and wait because the channel is paused. */
  readonly #inbox = new Deque<In>()
  #isPaused = false
  #isDelivering = false
  #isClosed = false

  constructor(link: Link, user: ChannelUser<In, Out>) {
    this.#link = link
    this.#user = user
    link.listen(this)
  }

  /** Adds a message to this turn's batch. `bytes` is roughly the size of its keys and versions. */
  post(message: Out, bytes = 0): void {
    if (this.#isClosed) return
    this.#outbox.push(this.#user.outgoing.write(message))
    this.#outboxBytes += 64 + bytes
    if (this.#outboxBytes >= FULL_BATCH) return this.flush()
    if (this.#isFlushDue) return
    this.#isFlushDue = true
    this.#user.schedule(this.#flushWhenDue)
  }

  /** Sends what has been posted. */
  flush(): void {
    if (this.#outbox.length === 0 || this.#isClosed) return
    const messages = this.#outbox
    this.#outbox = []
    this.#outboxBytes = 0
    let body: Buffer
    try {
      body = this.#pack(messages)
    } catch (error) {
      return this.close(error)
    }
    this.#send(body)
  }

  /**
   * Sends a large message in a batch of its own, after what has been posted. If it does not fit a
   * batch or the memory, this throws, and the link is unharmed.
   */
  sendAlone(message: Out): void {
    this.flush()
    if (this.#isClosed) return
    const body = this.#pack([this.#user.outgoing.write(message)])
    checkLength(body.length)
    checkItems(body)
    this.#send(body)
  }

  #pack(messages: unknown[]): Buffer {
    const preface = this.#user.preface?.()
    if (preface !== undefined) messages.unshift(this.#user.outgoing.write(preface))
    let body: Buffer | undefined
    try {
      return (body = this.#packr.pack(messages))
    } finally {
      // A packer keeps the largest buffer that it has needed.
      if (body === undefined || body.length > 2 * FULL_BATCH) this.#packr = newPackr()
    }
  }

  #send(body: Buffer): void {
    const first = Buffer.allocUnsafe(Math.min(HEADER + body.length, MAX_LINK_MESSAGE))
    first[0] = PROTOCOL_VERSION
    first.writeUInt32LE(body.length, 1)
    let sent = body.copy(first, HEADER)
    let hasRoom = this.#link.send(first)
    for (; sent < body.length; sent += MAX_LINK_MESSAGE)
      hasRoom = this.#link.send(body.subarray(sent, sent + MAX_LINK_MESSAGE))
    if (!hasRoom) this.#setCongested(true)
  }

  /** While paused, the channel hands on no message, and holds its peer back. */
  setPaused(isPaused: boolean): void {
    if (isPaused === this.#isPaused || this.#isClosed) return
    this.#isPaused = isPaused
    if (isPaused) return this.#link.pause()
    this.#link.resume()
    this.#deliver()
  }

  /** Closes the link, without what has not been flushed, and tells the user in this tick. */
  close(cause?: unknown): void {
    if (this.#isClosed) return
    this.#isClosed = true
    this.#pieces = []
    this.#outbox = []
    this.#link.close()
    this.#user.onClose(cause)
  }

  onMessage(piece: Buffer): void {
    if (this.#isClosed) return
    try {
      const batch = this.#assemble(piece)
      if (batch === undefined) return
      checkItems(batch)
      const items: unknown = this.#packr.unpack(batch)
      if (!Array.isArray(items)) malformed()
      for (const item of items) this.#inbox.push(this.#user.incoming.read(item))
    } catch (error) {
      return this.close(error)
    }
    this.#deliver()
  }

  onDrain(): void {
    this.#setCongested(false)
  }

  onClose(): void {
    this.close()
  }

  readonly #flushWhenDue = (): void => {
    this.#isFlushDue = false
    this.flush()
  }

  #setCongested(isCongested: boolean): void {
    if (isCongested === this.isCongested || this.#isClosed) return
    this.isCongested = isCongested
    this.#user.onCongestion?.()
  }

  /** Returns a batch's body once its last piece has come. */
  #assemble(piece: Buffer): Buffer | undefined {
    if (piece.length === 0 || piece.length > MAX_LINK_MESSAGE) malformed()
    if (this.#missing === 0) {
      if (piece[0] !== PROTOCOL_VERSION) throw new Error(`the peer has protocol ${piece[0]}`)
      this.#missing = piece.readUInt32LE(1)
      checkLength(this.#missing)
      piece = piece.subarray(HEADER)
    }
    this.#missing -= piece.length
    if (this.#missing === 0 && this.#pieces.length === 0) return piece
    // Only the last piece may be short, so that a batch cannot be made of countless small ones.
    const isShort = piece.length < MAX_LINK_MESSAGE - HEADER
    if (this.#missing < 0 || (this.#missing > 0 && isShort)) malformed()
    this.#pieces.push(piece)
    return this.#missing === 0 ? Buffer.concat(this.#pieces.splice(0)) : undefined
  }

  #deliver(): void {
    if (this.#isDelivering) return
    this.#isDelivering = true
    try {
      while (this.#inbox.length > 0 && !this.#isPaused && !this.#isClosed) {
        const message = this.#inbox.at(0)
        this.#inbox.remove(message)
        this.#user.onMessage(message)
      }
    } catch (error) {
      this.close(error)
    }
    this.#isDelivering = false
  }
}

function checkLength(length: number): void {
  if (length > MAX_BATCH) throw new Error('a batch is too long')
}

/** For nil, flags and numbers, among MessagePack's types from `0xc0` on: the bytes that follow the type's own. */
const FIXED_SIZES = new Map([
  [0xc0, 0],
  [0xc2, 0],
  [0xc3, 0],
  [0xcb, 8],
  [0xcc, 1],
  [0xcd, 2],
  [0xce, 4],
  [0xd0, 1],
  [0xd1, 2],
  [0xd2, 4],
])
/** For binaries, strings and arrays: the size of the length that follows the type. */
const LENGTH_SIZES = new Map([
  [0xc4, 1],
  [0xc5, 2],
  [0xc6, 4],
  [0xd9, 1],
  [0xda, 2],
  [0xdb, 4],
  [0xdc, 2],
  [0xdd, 4],
])
const FIRST_LONG_ARRAY = 0xdc
/** A batch has room for a lock on every key that may be locked, and its items fit in the heap. */
const MAX_ITEMS = 2 ** 25

/**
 * Throws unless the bytes are one item, made only of arrays and plain values. msgpackr cannot
 * be left to check that: it allocates an array before it reads the members, and runs extensions.
 */
function checkItems(bytes: Buffer): void {
  let at = 0
  for (let seen = 0, items = 1; seen < items; seen++) {
    if (items - seen > bytes.length - at || items > MAX_ITEMS) malformed()
    const type = bytes[at++]
    if (type < 0x80 || type >= 0xe0) continue
    if (type < 0x90) malformed()
    else if (type < 0xa0) items += type - 0x90
    else if (type < 0xc0) at += type - 0xa0
    else if (FIXED_SIZES.has(type)) at += FIXED_SIZES.get(type) ?? 0
    else {
      const size = LENGTH_SIZES.get(type) ?? malformed()
      const length = bytes.readUIntBE(at, size)
      at += size
      if (type >= FIRST_LONG_ARRAY) items += length
      else at += length
    }
  }
  if (at !== bytes.length) malformed()
}
