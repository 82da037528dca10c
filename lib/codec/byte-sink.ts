import { Buffer } from 'node:buffer'
import { KiB, MiB } from '../base/limits.js'
import { Refusal } from './refusal.js'
import { SHORT, SMALL_NUMBERS, Tag, writeCounted } from './value-format.js'

const USUAL_ROOM = 64 * KiB
const LONGEST_HEADER = 9

/** The tags and bytes of one value, in a buffer that grows up to a limit. */
export class ByteSink {
  bytes = Buffer.allocUnsafeSlow(USUAL_ROOM)
  length = 0
  readonly #limit: number

  constructor(limit: number) {
    this.#limit = limit
  }

  reset(): void {
    this.length = 0
    // Otherwise it would keep the room that one huge value needed.
    if (this.bytes.length > 8 * MiB) this.bytes = Buffer.allocUnsafeSlow(USUAL_ROOM)
  }

  /** Throws unless so many more bytes are within the limit. */
  expect(count: number): void {
    if (this.length + count > this.#limit) throw Refusal.tooLarge()
  }

  tag(tag: number): void {
    this.#makeRoom(1)
    this.bytes[this.length++] = tag
  }

  counted(tag: number, count: number): void {
    this.#makeRoom(1)
    this.length = writeCounted(this.bytes, this.length, tag, count)
  }

  number(number: number): void {
    if (number >>> 0 === number) {
      if (number < SMALL_NUMBERS) this.tag(Tag.smallNumber + number)
      else this.counted(Tag.number, number)
    } else if (-number >>> 0 === -number) {
      this.tag(Tag.negative)
      this.number(-number)
    } else {
      this.tag(Tag.float)
      this.length = this.bytes.writeDoubleLE(number, this.length)
    }
  }

  string(text: string): void {
    if (text.length < SHORT ? this.#shortAscii(text) : this.#longAscii(text)) return
    if (!text.isWellFormed()) {
      this.tag(Tag.utf16)
      return this.buffer(Buffer.from(text, 'utf16le'))
    }
    const size = Buffer.byteLength(text)
    if (size < SHORT) this.tag(Tag.shortString + size)
    else this.counted(Tag.string, size)
    this.#makeRoom(size)
    this.length += this.bytes.write(text, this.length, size)
  }

  buffer({ buffer, byteOffset, byteLength }: ArrayBufferView): void {
    this.#makeRoom(byteLength)
    this.counted(Tag.buffer, byteLength)
    this.#makeRoom(byteLength)
    this.bytes.set(new Uint8Array(buffer, byteOffset, byteLength), this.length)
    this.length += byteLength
  }

  /** Appends what it has already been given. */
  repeat(start: number, end: number): void {
    this.#makeRoom(end - start)
    this.bytes.copyWithin(this.length, start, end)
    this.length += end - start
  }

  /** A call into Node costs more than this loop. */
  #shortAscii(text: string): boolean {
    this.#makeRoom(1 + text.length)
    const { bytes, length: at } = this
    let bits = 0
    for (let i = 0; i < text.length; i++) bits |= bytes[at + 1 + i] = text.charCodeAt(i)
    if (bits >= 0x80) return false
    bytes[at] = Tag.shortString + text.length
    this.length += 1 + text.length
    return true
  }

  /** Measuring a string costs more than writing it, and only ASCII takes a byte for each character. */
  #longAscii(text: string): boolean {
    const { length } = text
    this.#makeRoom(length)
    const start = writeCounted(this.bytes, this.length, Tag.string, length)
    // The room has four bytes to spare, so no other text can be cut off at exactly this length.
    if (this.bytes.write(text, start) !== length) return false
    this.length = start + length
    return true
  }

  /** There is always room for a header beyond that. */
  #makeRoom(count: number): void {
    const needed = this.length + count + LONGEST_HEADER
    if (needed <= this.bytes.length) return
    this.expect(count)
    const doubled = Math.min(2 * this.bytes.length, this.#limit + LONGEST_HEADER)
    const larger = Buffer.allocUnsafeSlow(Math.max(needed, doubled))
    this.bytes.copy(larger, 0, 0, this.length)
    this.bytes = larger
  }
}
