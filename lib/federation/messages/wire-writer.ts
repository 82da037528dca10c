import { KiB } from '../../base/limits.js'

/** A count is one byte, unless it is this or more. Then it is this byte and a float64. */
export const LARGE_COUNT = 0xff

const SLAB_BYTES = 16 * KiB
/** Up to this length, a loop costs less than a call into Node. */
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

  finish(): Buffer {
    const message = this.#slab.subarray(this.#start, this.#end)
    this.#start = this.#end
    // Otherwise it would keep the room that one huge message needed.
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

  /** Latin-1 or else UTF-16, so that keys keep their size and every string comes back the same. */
  text(text: string): void {
    if (text.length <= SHORT_TEXT && this.#shortLatin1(text)) return
    const isWide = /[\u0100-\uffff]/.test(text)
    this.count(2 * text.length + Number(isWide))
    this.#makeRoom(isWide ? 2 * text.length : text.length)
    this.#end += this.#slab.write(text, this.#end, isWide ? 'utf16le' : 'latin1')
  }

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
