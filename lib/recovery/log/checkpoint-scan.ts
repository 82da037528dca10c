import { compareVersions, isDeletion, keyLength, VERSION_HEADER } from '../../codec/version.js'
import type { ObjectLoader } from '../../objects/object-loader.js'
import type { Block } from './blocks.js'
import { FRAME_HEADER, FrameKind } from '../files/frame.js'
import { forEachVersion } from '../files/entries.js'

/** Reads a checkpoint, a frame to a block, and holds it to the order that the loader relies on. */
export class CheckpointScan {
  readonly #loader: ObjectLoader
  #left: number
  #lastBytes: Buffer | undefined
  #lastAt = 0
  #words: DataView = new DataView(new ArrayBuffer(0))

  constructor(loader: ObjectLoader, objectCount: number) {
    this.#loader = loader
    this.#left = objectCount
  }

  read(block: Block): void {
    block.checkFrame(0, block.bytes.length, FrameKind.checkpoint)
    this.#words = new DataView(block.bytes.buffer, block.bytes.byteOffset, block.bytes.length)
    forEachVersion(block.bytes, FRAME_HEADER, block.bytes.length, this.#offer)
  }

  finish(): void {
    if (this.#left > 0) throw new Error('an object is missing from the checkpoint')
  }

  readonly #offer = (bytes: Buffer, at: number): void => {
    if (!this.#isNext(bytes, at) || isDeletion(bytes, at) || this.#left-- === 0) {
      throw new Error('an object is out of place in the checkpoint')
    }
    this.#lastBytes = bytes
    this.#lastAt = at
    this.#loader.offer(at)
  }

  /** Neighbours share most of their keys, so it goes a word at a time for as long as it can. */
  #isNext(bytes: Buffer, at: number): boolean {
    const last = this.#lastBytes
    const lastAt = this.#lastAt
    if (last === undefined) return true
    const shared = last === bytes ? Math.min(keyLength(bytes, lastAt), keyLength(bytes, at)) : 0
    for (let i = VERSION_HEADER; i + 4 <= VERSION_HEADER + shared; i += 4) {
      const before = this.#words.getUint32(lastAt + i)
      const word = this.#words.getUint32(at + i)
      if (before !== word) return before < word
    }
    return compareVersions(last, lastAt, bytes, at) < 0
  }
}
