import type { Shape } from '../../codec/shapes.js'
import { forEachVersion, type VisitVersion } from '../../codec/version.js'
import type { ObjectLoader } from '../../objects/object-loader.js'
import {
  shapesOutOfSequence,
  type Bookkeeping,
  type MetadataRecord,
  type Outcome,
  type PreparedTransaction,
  type ShapesEntry,
} from '../entry.js'
import {
  decodeEntry,
  preparedOf,
  startOfEntry,
  type StoredEntry,
  type StoredPrepare,
} from '../files/entry-codec.js'
import { endOfBody, FRAME_HEADER, FrameKind } from '../files/frame.js'
import type { Block } from './blocks.js'

// Reads the entries of a log from the newest back to the checkpoint. Going backwards, the first
// version that is met of a key is its newest, so no older version needs to be copied or decoded.
//
// The scan reaches the same state as applying the entries forwards (see entry.ts), by leaving out
// what a later entry has undone: a prepare record whose decision has been met is not in doubt.

/** Offers each committed version to a loader, newest first. It throws at whatever is malformed. */
export class BackwardScan {
  readonly #bookkeeping: Bookkeeping
  readonly #offer: VisitVersion
  readonly #onMetadata: (record: MetadataRecord) => void
  /** The decisions whose prepare records lie further back, by transaction id. */
  readonly #decided = new Map<string, Outcome>()
  /** The prepared transactions that have no decision, newest first. */
  readonly #inDoubt: PreparedTransaction[] = []
  /** The shapes that have been met, in the order of their numbers. */
  readonly #shapes: Shape[] = []
  /** The number of the first of those shapes. */
  #firstShape: number | undefined
  /** The length of the next frame to be read, which the header of the frame after it gave. */
  #frameLength: number
  #hasMetSettings = false

  constructor(
    bookkeeping: Bookkeeping,
    loader: Pick<ObjectLoader, 'offer'>,
    onMetadata: (record: MetadataRecord) => void,
    lastFrameLength: number,
  ) {
    this.#bookkeeping = bookkeeping
    this.#offer = (_, at) => loader.offer(at)
    this.#onMetadata = onMetadata
    this.#frameLength = lastFrameLength
  }

  /** Reads one block. The blocks must come newest first. */
  read(block: Block): void {
    const { bytes } = block
    for (let end = bytes.length; end > 0; end -= FRAME_HEADER) {
      const frameStart = end - this.#frameLength
      const bodyStart = frameStart + FRAME_HEADER
      const header = block.checkFrame(frameStart, end, FrameKind.entries)
      this.#frameLength = header.previous
      end = frameStart + endOfBody(header)
      while (end > bodyStart) {
        const start = startOfEntry(bytes, bodyStart, end)
        this.#readEntry(decodeEntry(bytes, start, end))
        end = start
      }
    }
  }

  /** Checks that no entry is missing, and applies the shapes and the prepare records that stand. */
  finish(): void {
    if (this.#decided.size > 0) throw new Error('a prepared entry is missing')
    if ((this.#firstShape ?? 0) !== 0) throw new Error('a shape is missing')
    this.#bookkeeping.apply({ kind: 'shapes', first: 0, shapes: this.#shapes })
    for (const prepared of this.#inDoubt.toReversed()) {
      this.#bookkeeping.apply({ kind: 'prepare', prepared })
    }
  }

  #readEntry(entry: StoredEntry): void {
    switch (entry.kind) {
      case 'commit':
        forEachVersion(entry.bytes, entry.start, entry.end, this.#offer)
        break
      case 'decide':
        this.#decided.set(entry.id, entry.outcome)
        break
      case 'prepare':
        this.#readPrepare(entry)
        break
      case 'metadata':
        this.#onMetadata(entry)
        break
      case 'position':
      case 'timeline':
        this.#bookkeeping.apply(entry)
        break
      case 'settings':
        if (!this.#hasMetSettings) this.#bookkeeping.apply(entry)
        this.#hasMetSettings = true
        break
      case 'shapes':
        this.#readShapes(entry)
    }
  }

  #readPrepare(entry: StoredPrepare): void {
    const outcome = this.#decided.get(entry.id)
    // An id may be used again, so a decision answers only the nearest prepare record.
    this.#decided.delete(entry.id)
    // The writes belong at the decision. They can be taken here instead, because the transaction
    // held its locks until it committed, and so no entry in between wrote any of its objects.
    if (outcome === 'committed') forEachVersion(entry.bytes, entry.start, entry.end, this.#offer)
    if (outcome === undefined) this.#inDoubt.push(preparedOf(entry))
  }

  #readShapes({ first, shapes }: ShapesEntry): void {
    if (this.#firstShape !== undefined && first + shapes.length !== this.#firstShape) {
      throw shapesOutOfSequence()
    }
    this.#firstShape = first
    this.#shapes.unshift(...shapes)
  }
}
