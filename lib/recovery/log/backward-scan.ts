import type { Shape } from '../../codec/shapes.js'
import { keyLength, keyOf, makeVersion, valueLength, VERSION_HEADER } from '../../codec/version.js'
import { corrupt, messageOf } from '../../errors.js'
import { ObjectLoader } from '../../objects/object-loader.js'
import type { ObjectMap } from '../../objects/object-map.js'
import type { Frame, FrameReader } from '../frame-reader.js'
import { FRAME_HEADER } from '../frame.js'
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
  reader: FrameReader,
  header: LogHeader,
  verified: VerifiedEnd,
  onProgress: (bytesRead: number) => void,
): Promise<Restored> {
  const loader = new ObjectLoader(header.objectCount)
  const scan = new BackwardScan(loader)
  const parse = (frame: Frame, visit: (bytes: Buffer) => void): void => {
    try {
      visit(frame.bytes)
    } catch (error) {
      // Running out of memory says nothing about the file.
      if (error instanceof RangeError && error.message.includes('allocation')) throw error
      throw corrupt(reader.path, frame.position, messageOf(error), error)
    }
  }

  for (let { end, lastLength } = verified; lastLength > 0;) {
    const frame = await reader.frameBefore(end, lastLength)
    parse(frame, scan.readFrame)
    end = frame.position
    lastLength = frame.header.previous
    onProgress(verified.end - end)
  }

  let objectCount = 0
  const offer = (bytes: Buffer, at: number): void => {
    if (++objectCount <= header.objectCount) loader.offerFromCheckpoint(bytes, at)
  }
  for (let position = STAMP_SIZE; position < header.checkpointEnd;) {
    const frame = await reader.frame(position)
    parse(frame, (bytes) => {
      forEachVersion(bytes, FRAME_HEADER, bytes.length, offer)
    })
    position += frame.header.length
    onProgress(verified.end - header.checkpointEnd + position)
  }

  const missing = objectCount === header.objectCount ? scan.whatIsMissing() : 'an object'
  if (missing !== undefined) throw corrupt(reader.path, STAMP_SIZE, `${missing} is missing`)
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
    this.#restore = (bytes, at) => {
      loader.offerFromLog(bytes, at)
    }
  }

  readonly readFrame = (frame: Buffer): void => {
    for (let end = frame.length; end > FRAME_HEADER;) {
      const entry = new StoredEntry(frame, end)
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
