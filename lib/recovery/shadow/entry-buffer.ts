import { copyBytes, writeUint32 } from '../../codec/bytes.js'
import { keyLength, VERSION_HEADER } from '../../codec/version.js'
import { POINTER_SIZE, writePointer, type Pointer } from './pointer.js'

/** Entries back to back, as in a page. An edit reuses a few of these, and makes no garbage. */
export class EntryBuffer {
  bytes = Buffer.alloc(0)
  length = 0

  add(source: Buffer, start: number, end: number): void {
    const at = this.#allot(end - start)
    copyBytes(source, start, end - start, this.bytes, at)
  }

  /** The page that it leads to begins with the entry at `firstAt`. */
  addReference(source: Buffer, firstAt: number, pointer: Pointer): void {
    const keyEnd = VERSION_HEADER + keyLength(source, firstAt)
    const at = this.#allot(keyEnd + POINTER_SIZE)
    copyBytes(source, firstAt, keyEnd, this.bytes, at)
    writeUint32(this.bytes, at + 2, 0)
    writePointer(this.bytes, at + keyEnd, pointer)
  }

  #allot(size: number): number {
    const at = this.length
    if ((this.length += size) > this.bytes.length) {
      const larger = Buffer.allocUnsafeSlow(2 * this.length)
      this.bytes.copy(larger, 0, 0, at)
      this.bytes = larger
    }
    return at
  }
}
