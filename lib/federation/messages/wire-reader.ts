import { shortAscii } from '../../engine/index.js'
import { LARGE_COUNT } from './wire-writer.js'

/** Reads what a `WireWriter` wrote. Whatever is malformed throws. */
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

  /** A view of the frame. */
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
