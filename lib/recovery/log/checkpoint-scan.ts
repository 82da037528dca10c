import { compareVersions, isDeletion } from '../../codec/version.js'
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

  constructor(loader: ObjectLoader, objectCount: number) {
    this.#loader = loader
    this.#left = objectCount
  }

  read(block: Block): void {
    block.checkFrame(0, block.bytes.length, FrameKind.checkpoint)
    forEachVersion(block.bytes, FRAME_HEADER, block.bytes.length, this.#offer)
  }

  finish(): void {
    if (this.#left > 0) throw new Error('an object is missing from the checkpoint')
  }

  readonly #offer = (bytes: Buffer, at: number): void => {
    const last = this.#lastBytes
    const isNext = last === undefined || compareVersions(last, this.#lastAt, bytes, at) < 0
    if (!isNext || isDeletion(bytes, at) || this.#left-- === 0) {
      throw new Error('an object is out of place in the checkpoint')
    }
    this.#lastBytes = bytes
    this.#lastAt = at
    this.#loader.offer(at)
  }
}
