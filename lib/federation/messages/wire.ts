import { KiB } from '../../base/limits.js'
import { shortAscii } from '../../engine/index.js'

// The primitive values of the federation's messages, and their bytes:
//
// - number: a little-endian float64.
// - count: one byte if it is below 255, and otherwise the byte 255 and a number.
// - bytes: a count, and then the bytes.
// - text: a count of twice the code units, and then Latin-1. If the count is odd, it is one too
//   high, and UTF-16 follows.

/** The first byte of a count that does not fit in one. */
const LARGE_COUNT = 0xff

const SLAB_BYTES = 16 * KiB
/** For text up to this length, a loop costs less than a call into Node.js. */
const SHORT_TEXT = 64

/** Writes messages one after another into a slab of memory, which they share. */
export class WireWriter {
  #slab = Buffer.allocUnsafeSlow(SLAB_BYTES)
  /** Where the message that is being written begins, and how far it has come. */
  #start = 0
  #end = 0

  /** Leaves room for a header, which is the caller's to fill. An unfinished message is dropped. */
  begin(headerBytes: number): void {
    this.#end = this.#start
    this.#makeRoom(headerBytes)
    this.#end += headerBytes
  }

  /** Returns the message, as a view of the slab. */
  finish(): Buffer {
    const message = this.#slab.subarray(this.#start, this.#end)
    this.#start = this.#end
    // An oversized slab is let go, or the writer would keep the room that one huge message needed.
    if (this.#slab.length > SLAB_BYTES) this.#moveTo(SLAB_BYTES)
    return message
  }

  byte(byte: number): void {
    this.#makeRoom(1)
    this.#slab[this.#end++] = byte
  }

  number(number: number): void {
    this.#makeRoom(8)
    this.#end = this.#slab.writeDoubleLE(number, this.#end)
  }

  count(count: number): void {
    const isSmall = (count & 0xff) === count && count !== LARGE_COUNT
    this.byte(isSmall ? count : LARGE_COUNT)
    if (!isSmall) this.number(count)
  }

  bytes(bytes: Uint8Array): void {
    this.count(bytes.length)
    this.#makeRoom(bytes.length)
    this.#slab.set(bytes, this.#end)
    this.#end += bytes.length
  }

  /**
   * Uses Latin-1 if it can, so that keys keep their size, and otherwise UTF-16, which loses
   * nothing.
   */
  text(text: string): void {
    if (text.length <= SHORT_TEXT && this.#shortLatin1(text)) return
    const isWide = /[\u0100-\uffff]/.test(text)
    this.count(2 * text.length + Number(isWide))
    this.#makeRoom(isWide ? 2 * text.length : text.length)
    this.#end += this.#slab.write(text, this.#end, isWide ? 'utf16le' : 'latin1')
  }

  /**
   * Writes short text as Latin-1. Returns false, having kept nothing, if a character does not fit.
   */
  #shortLatin1(text: string): boolean {
    const { length } = text
    this.#makeRoom(1 + length)
    const slab = this.#slab
    const at = this.#end
    let bits = 0
    for (let i = 0; i < length; i++) bits |= slab[at + 1 + i] = text.charCodeAt(i)
    if (bits > 0xff) return false
    slab[at] = 2 * length
    this.#end += 1 + length
    return true
  }

  #makeRoom(length: number): void {
    if (this.#end + length <= this.#slab.length) return
    const needed = 2 * (this.#end - this.#start) + length
    // The fields that follow a large value should not make it move again.
    this.#moveTo(needed <= SLAB_BYTES ? SLAB_BYTES : needed + KiB)
  }

  #moveTo(size: number): void {
    const slab = Buffer.allocUnsafeSlow(size)
    this.#end = this.#slab.copy(slab, 0, this.#start, this.#end)
    this.#start = 0
    this.#slab = slab
  }
}

/**
 * Reads what a `WireWriter` wrote, from one message's body. Each method throws at malformed bytes.
 */
export class WireReader {
  readonly #frame: Buffer
  readonly #end: number
  #at: number

  constructor(frame: Buffer, start: number, end: number) {
    this.#frame = frame
    this.#at = start
    this.#end = end
  }

  get bytesLeft(): number {
    return this.#end - this.#at
  }

  byte(): number {
    return this.#frame[this.#take(1)]
  }

  number(): number {
    return this.#frame.readDoubleLE(this.#take(8))
  }

  count(): number {
    const first = this.byte()
    if (first !== LARGE_COUNT) return first
    const count = this.number()
    if (Number.isSafeInteger(count) && count >= 0) return count
    throw new Error('it has a count that is none')
  }

  /** Returns a view of the frame, and not a copy. */
  bytes(): Buffer {
    const start = this.#take(this.count())
    return this.#frame.subarray(start, this.#at)
  }

  text(): string {
    const header = this.count()
    const isWide = header % 2 === 1
    const length = isWide ? header - 1 : header / 2
    const start = this.#take(length)
    if (isWide) return this.#frame.toString('utf16le', start, this.#at)
    return shortAscii(this.#frame, start, length) ?? this.#frame.toString('latin1', start, this.#at)
  }

  /** Returns where so many bytes begin, and moves past them. */
  #take(length: number): number {
    if (length > this.bytesLeft) throw new Error('it is cut short')
    const at = this.#at
    this.#at += length
    return at
  }
}
