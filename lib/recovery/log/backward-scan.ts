import type { Shape } from '../../codec/shapes.js'
import type { ObjectLoader } from '../../objects/object-loader.js'
import type { MetadataRecord, Outcome, PreparedTransaction } from '../entry.js'
import { Status, StoredEntry } from '../files/entry-codec.js'
import { FRAME_HEADER, FrameKind } from '../files/frame.js'
import type { Block } from './blocks.js'

/**
 * Follows the back pointers from the newest entry to the checkpoint, offering what was committed.
 */
export class BackwardScan {
  /** Newest first. */
  readonly inDoubt: PreparedTransaction[] = []
  readonly shapes: Shape[] = []
  #firstShape: number | undefined
  /** Outcomes whose prepared entries lie further back. */
  readonly #decided = new Map<string, Outcome>()
  readonly #restore: (bytes: Buffer, at: number) => void
  readonly #onMemo: (memo: MetadataRecord) => void
  /** The length of the next frame to be read, as the one after it gave it. */
  #frameLength: number

  constructor(
    loader: Pick<ObjectLoader, 'offer'>,
    onMemo: (memo: MetadataRecord) => void,
    lastFrameLength: number,
  ) {
    this.#restore = (_, at) => loader.offer(at)
    this.#onMemo = onMemo
    this.#frameLength = lastFrameLength
  }

  /** Blocks come newest first. */
  read(block: Block): void {
    for (let end = block.bytes.length; end > 0; end -= FRAME_HEADER) {
      const start = end - this.#frameLength
      this.#frameLength = block.checkFrame(start, end, FrameKind.entries).previous
      while (end > start + FRAME_HEADER) {
        const entry = new StoredEntry(block.bytes, start + FRAME_HEADER, end)
        this.#readEntry(entry)
        end = entry.start
      }
    }
  }

  finish(): void {
    if (this.#decided.size > 0) throw new Error('a prepared entry is missing')
    if ((this.#firstShape ?? 0) !== 0) throw new Error('a shape is missing')
  }

  #readEntry(entry: StoredEntry): void {
    switch (entry.status) {
      case Status.committedLocally:
        entry.forEachVersion(this.#restore)
        break
      case Status.committed:
        this.#decided.set(entry.id(), 'committed')
        break
      case Status.aborted:
        this.#decided.set(entry.id(), 'aborted')
        break
      case Status.prepared:
        this.#readPrepared(entry)
        break
      case Status.memo:
        this.#onMemo(entry.memo())
        break
      case Status.shapes:
        this.#readShapes(entry)
        break
      default:
        throw new Error(`an entry has the unknown status ${entry.status}`)
    }
  }

  #readPrepared(entry: StoredEntry): void {
    const id = entry.id()
    const outcome = this.#decided.get(id)
    // An id may be used again, so an outcome answers only the nearest prepared entry.
    this.#decided.delete(id)
    // It held its locks until it committed, so nothing in between wrote any of its objects.
    if (outcome === 'committed') entry.forEachVersion(this.#restore)
    if (outcome === undefined) this.inDoubt.push(entry.prepared())
  }

  #readShapes(entry: StoredEntry): void {
    const { first, shapes } = entry.shapes()
    if (this.#firstShape !== undefined && first + shapes.length !== this.#firstShape) {
      throw new Error('the shapes are out of sequence')
    }
    this.#firstShape = first
    this.shapes.unshift(...shapes)
  }
}
