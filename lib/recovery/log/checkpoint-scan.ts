import { compareVersions, VERSION_HEADER, type Version } from '../../codec/version.js'
import type { ObjectLoader } from '../../objects/object-loader.js'
import type { Block } from './blocks.js'
import { FRAME_HEADER, FrameKind } from '../files/frame.js'

/** Reads a checkpoint, a frame to a block, and holds it to the order that the loader relies on. */
export class CheckpointScan {
  readonly #loader: Pick<ObjectLoader, 'offerAll'>
  #left: number
  #last: Version | undefined
  #offsets = new Int32Array(0)

  constructor(loader: Pick<ObjectLoader, 'offerAll'>, objectCount: number) {
    this.#loader = loader
    this.#left = objectCount
  }

  read(block: Block): void {
    const { bytes } = block
    block.checkFrame(0, bytes.length, FrameKind.checkpoint)
    const most = Math.min(Math.ceil(bytes.length / (VERSION_HEADER + 1)), this.#left)
    if (most > this.#offsets.length) this.#offsets = new Int32Array(Math.min(2 * most, this.#left))
    const offsets = this.#offsets.subarray(0, listVersions(bytes, this.#offsets))
    const last = this.#last
    const follows = !last || compareVersions(last.bytes, last.at, bytes, FRAME_HEADER) < 0
    if (!follows || (this.#left -= offsets.length) < 0) throw outOfPlace()
    this.#last = { bytes, at: offsets[offsets.length - 1] }
    this.#loader.offerAll(offsets)
  }

  finish(): void {
    if (this.#left > 0) throw new Error('an object is missing from the checkpoint')
  }
}

/**
 * Notes where each version of a frame lies, and returns how many there are. Most of a restart is
 * spent here, so it reads words and not bytes.
 */
function listVersions(frame: Buffer, offsets: Int32Array): number {
  const { buffer, byteOffset, length: end } = frame
  const words = new DataView(buffer, byteOffset, end)
  let count = 0
  for (let at = FRAME_HEADER, lastAt = 0, lastKeyLength = 0; at < end;) {
    if (at + VERSION_HEADER > end) throw misfit()
    const keyLength = words.getUint16(at, true)
    const valueLength = words.getUint32(at + 2, true)
    const next = at + VERSION_HEADER + keyLength + valueLength
    if (next > end) throw misfit()

    const sharedEnd = VERSION_HEADER + Math.min(keyLength, lastKeyLength)
    let order = 0
    for (let i = VERSION_HEADER; order === 0 && i + 4 <= sharedEnd; i += 4) {
      order = words.getUint32(lastAt + i) - words.getUint32(at + i)
    }
    if (order === 0) order = count === 0 ? -1 : compareVersions(frame, lastAt, frame, at)
    if (order >= 0 || valueLength === 0 || count === offsets.length) throw outOfPlace()

    offsets[count++] = lastAt = at
    lastKeyLength = keyLength
    at = next
  }
  return count
}

function misfit(): Error {
  return new Error('a version does not fit its frame')
}

function outOfPlace(): Error {
  return new Error('an object is out of place in the checkpoint')
}
