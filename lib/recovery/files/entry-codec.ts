import { copyBytes, readUint32, writeUint32 } from '../../codec/bytes.js'
import type { Shape } from '../../codec/shapes.js'
import { ValueCodec } from '../../codec/value-codec.js'
import { gatherVersions } from '../../codec/version-gatherer.js'
import { copyVersion, forEachVersion, keyOf, type VisitVersion } from '../../codec/version.js'
import type { Entry, MetadataRecord, PreparedTransaction } from '../entry.js'
import { IntentionsList } from '../intentions-list.js'
import { allocateFrame, FRAME_HEADER } from './frame.js'

// A frame of the log holds one or more entries, and a value of the shadow status map holds one.
// Each is laid out to be read from its end:
//
//     versions (the intentions list) | details | u32 details length | u32 length | u8 status
//
// Its length points back to the status of the entry before.

export const Status = {
  /** A local transaction: its objects, its intentions list and its outcome in one entry. */
  committedLocally: 1,
  prepared: 2,
  committed: 3,
  aborted: 4,
  shapes: 5,
  memo: 6,
} as const

const TRAILER = 9

/** Shapes that join the table, the first of them with the number `first`. */
export interface ShapesEntry {
  readonly kind: 'shapes'
  readonly first: number
  readonly shapes: readonly Shape[]
}

/** Each status has some of them. */
interface Details extends Omit<PreparedTransaction, 'intentions'>, Omit<ShapesEntry, 'kind'> {
  readonly text: string | undefined
}

interface Parts {
  readonly status: number
  readonly intentions: IntentionsList | undefined
  readonly details: Buffer
}

/** A read set may be larger than any value. */
const codec = new ValueCodec(0, Infinity)
const NO_DETAILS = Buffer.alloc(0)

export function encodeEntries(
  entries: readonly (Entry | ShapesEntry)[],
  allocate = allocateFrame,
): Buffer {
  const parts = entries.map(partsOf)
  const frame = allocate(parts.reduce((sum, entry) => sum + lengthOf(entry), 0))
  let end = FRAME_HEADER
  for (const entry of parts) {
    if (entry.intentions !== undefined) end = gatherVersions(entry.intentions.values(), frame, end)
    copyBytes(entry.details, 0, entry.details.length, frame, end)
    end += entry.details.length + TRAILER
    writeUint32(frame, end - 9, entry.details.length)
    writeUint32(frame, end - 5, lengthOf(entry))
    frame[end - 1] = entry.status
  }
  return frame
}

function lengthOf({ intentions, details }: Parts): number {
  return (intentions?.bytes ?? 0) + details.length + TRAILER
}

function partsOf(entry: Entry | ShapesEntry): Parts {
  switch (entry.kind) {
    case 'commit':
      return { status: Status.committedLocally, intentions: entry.intentions, details: NO_DETAILS }
    case 'prepare': {
      const { id, since, reads, intentions, participant } = entry.prepared
      return {
        status: Status.prepared,
        intentions,
        details: pack({ id, since, reads, participant }),
      }
    }
    case 'decide': {
      const details = pack({ id: entry.prepared.id })
      return { status: Status[entry.outcome], intentions: undefined, details }
    }
    case 'metadata': {
      const details = pack({ id: entry.id, text: entry.text })
      return { status: Status.memo, intentions: undefined, details }
    }
    case 'shapes': {
      const details = pack({ first: entry.first, shapes: entry.shapes })
      return { status: Status.shapes, intentions: undefined, details }
    }
  }
}

function pack(details: Partial<Details>): Buffer {
  return codec.toBytes(details, () => 'In an entry, details')
}

function asText(detail: unknown): string {
  if (typeof detail === 'string') return detail
  throw new Error('the details of an entry are malformed')
}

/** An entry where it lies in its frame. Whatever is malformed throws. */
export class StoredEntry {
  readonly status: number
  /** Where the entry before this one ends. */
  readonly start: number
  readonly #frame: Buffer
  readonly #detailsStart: number
  readonly #detailsEnd: number

  constructor(frame: Buffer, bodyStart: number, end: number) {
    this.#frame = frame
    this.status = frame[end - 1]
    this.start = end - readUint32(frame, end - 5)
    this.#detailsEnd = end - TRAILER
    this.#detailsStart = this.#detailsEnd - readUint32(frame, end - 9)
    if (this.start < bodyStart || this.#detailsStart < this.start) {
      throw new Error('an entry does not fit its frame')
    }
  }

  forEachVersion(visit: VisitVersion): void {
    forEachVersion(this.#frame, this.start, this.#detailsStart, visit)
  }

  id(): string {
    return asText(this.#details().id)
  }

  /** A copy, which does not keep the frame in memory. */
  intentions(): IntentionsList {
    const intentions = new IntentionsList()
    this.forEachVersion((bytes, at) => intentions.write(keyOf(bytes, at), copyVersion(bytes, at)))
    return intentions
  }

  prepared(): PreparedTransaction {
    const { id, since, reads: stored, participant } = this.#details()
    const reads = {
      keys: stored.keys.map(asText),
      ranges: stored.ranges.map(({ from, to }) => ({ from: asText(from), to: asText(to) })),
    }
    return { id: asText(id), since, reads, intentions: this.intentions(), participant }
  }

  memo(): MetadataRecord {
    const { id, text } = this.#details()
    return { kind: 'metadata', id: asText(id), text: text === undefined ? text : asText(text) }
  }

  shapes(): ShapesEntry {
    const { first, shapes } = this.#details()
    return { kind: 'shapes', first, shapes }
  }

  #details(): Details {
    return codec.fromBytes(
      this.#frame,
      this.#detailsStart,
      this.#detailsEnd - this.#detailsStart,
    ) as Details
  }
}

/** Oldest first. */
export function entriesIn({ bytes }: { bytes: Buffer }): StoredEntry[] {
  const entries: StoredEntry[] = []
  for (let end = bytes.length; end > FRAME_HEADER; end = entries[entries.length - 1].start) {
    entries.push(new StoredEntry(bytes, FRAME_HEADER, end))
  }
  return entries.reverse()
}
