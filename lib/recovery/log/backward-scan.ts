import type { Shape } from '../../codec/shapes.js'
import { keyLength, keyOf, makeVersion, valueLength, VERSION_HEADER } from '../../codec/version.js'
import { corrupt, messageOf, PactError } from '../../errors.js'
import { ObjectLoader } from '../../objects/object-loader.js'
import type { ObjectMap } from '../../objects/object-map.js'
import { listFrames, readBlocks, type Block, type Span } from '../blocks.js'
import { FRAME_HEADER } from '../frame.js'
import type { FramedFile } from '../framed-file.js'
import { IntentionsList } from '../intentions-list.js'
import type { Outcome, PreparedTransaction } from '../recovery-manager.js'
import { STAMP_SIZE } from '../stamp.js'
import type { VerifiedEnd } from '../verified-end.js'
import { forEachVersion, Status, StoredEntry } from './log-entries.js'
import type { LogHeader } from './log-header.js'

export interface Restored {
  readonly objects: ObjectMap
  readonly objectsFromLog: number
  readonly versionsSkipped: number
  readonly inDoubt: Map<string, PreparedTransaction>
  readonly shapes: readonly Shape[]
}

/**
 * Follows the entries from the newest back to the checkpoint, so that each object is restored once,
 * from its newest committed version. The checkpoint gives the rest. Only memory changes, which makes
 * recovery idempotent.
 */
export async function restore(
  source: FramedFile,
  header: LogHeader,
  verified: VerifiedEnd,
  onProgress: (bytesRead: number) => void,
): Promise<Restored> {
  const loader = new ObjectLoader(header.objectCount)
  const scan = new BackwardScan(loader)
  let objectCount = 0
  const offer = (_: Buffer, at: number): void => {
    if (++objectCount <= header.objectCount) loader.offer(at)
  }

  let { lastLength } = verified
  const followEntries = (block: Block): void => {
    for (let end = block.bytes.length; end > 0;) {
      const start = end - lastLength
      lastLength = block.checkFrame(start, end).previous
      scan.readFrame(block.bytes, start + FRAME_HEADER, end)
      end = start
    }
  }
  const readObjects = (block: Block): void => {
    block.checkFrame(0, block.bytes.length)
    forEachVersion(block.bytes, FRAME_HEADER, block.bytes.length, offer)
  }

  let bytesRead = 0
  const read = async (spans: Span[], use: (block: Block) => void): Promise<void> => {
    for await (const block of readBlocks(source, spans)) {
      loader.beginBlock(block.bytes)
      try {
        use(block)
      } catch (error) {
        // Running out of memory says nothing about the file.
        if (error instanceof PactError || messageOf(error).includes('allocation failed'))
          throw error
        throw corrupt(source.path, block.start, messageOf(error), error)
      }
      onProgress((bytesRead += block.bytes.length))
    }
  }
  const checkpoint = await listFrames(source, STAMP_SIZE, header.checkpointEnd)
  await read(verified.spans.toReversed(), followEntries)
  loader.beginCheckpoint()
  await read(checkpoint, readObjects)

  const missing = objectCount === header.objectCount ? scan.whatIsMissing() : 'an object'
  if (missing !== undefined) throw corrupt(source.path, STAMP_SIZE, `${missing} is missing`)
  const { objects, fromLog } = loader.finish()
  return {
    objects,
    objectsFromLog: fromLog,
    versionsSkipped: loader.superseded,
    inDoubt: new Map(scan.inDoubt.reverse().map((prepared) => [prepared.id, prepared])),
    shapes: scan.shapes,
  }
}

class BackwardScan {
  /** Newest first. */
  readonly inDoubt: PreparedTransaction[] = []
  readonly shapes: Shape[] = []
  #firstShape: number | undefined
  /** Outcomes whose prepared entries lie further back. */
  readonly #decided = new Map<string, Outcome>()
  readonly #restore: (bytes: Buffer, at: number) => void

  constructor(loader: ObjectLoader) {
    this.#restore = (_, at) => loader.offer(at)
  }

  readFrame(bytes: Buffer, bodyStart: number, bodyEnd: number): void {
    for (let end = bodyEnd; end > bodyStart;) {
      const entry = new StoredEntry(bytes, bodyStart, end)
      this.#readEntry(entry)
      end = entry.start
    }
  }

  whatIsMissing(): string | undefined {
    if (this.#decided.size > 0) return 'a prepared entry'
    return (this.#firstShape ?? 0) === 0 ? undefined : 'a shape'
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
    if (outcome !== undefined) return

    const intentions = new IntentionsList()
    entry.forEachVersion((bytes, at) => {
      const key = keyOf(bytes, at)
      const valueAt = at + VERSION_HEADER + keyLength(bytes, at)
      intentions.write(key, makeVersion(key, bytes, valueAt, valueLength(bytes, at)))
    })
    this.inDoubt.push({ ...entry.prepared(), intentions })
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
