import { copyBytes, readUint32, writeUint32 } from '../../base/bytes.js'
import { ValueCodec } from '../../codec/value-codec.js'
import { copyVersion, forEachVersion, gatherVersions, keyOf } from '../../codec/version.js'
import type {
  HistorySettings,
  MetadataRecord,
  Outcome,
  PositionEntry,
  PreparedTransaction,
  SavedEntry,
  SettingsEntry,
  ShapesEntry,
  TimelineEntry,
} from '../entry.js'
import { IntentionsList } from '../intentions-list.js'
import { POSITION_SIZE, readPosition, writePosition, type TimedPosition } from '../position.js'
import { allocateFrame, FRAME_HEADER } from './frame.js'

// The only encoder and decoder of entries. A frame of the log holds one or more entries, and a
// value in the status map of a version store holds one. An entry is laid out to be read from its
// end, because recovery reads the log backwards:
//
//     versions (the intentions list) | details | u32 details length | u32 length | u8 status
//
// The details are an object, encoded as a value without shapes. Only positions have a fixed layout
// instead, since every batch has one. Decoding throws a plain `Error` at whatever is malformed, and
// the caller, who knows the file and the offset, reports the damage.

/** The last byte of an entry, which gives its kind. */
const Status = {
  committedLocally: 1,
  prepared: 2,
  committed: 3,
  aborted: 4,
  shapes: 5,
  metadata: 6,
  position: 7,
  timeline: 8,
  settings: 9,
} as const

/** The size of the two lengths and the status. */
const TRAILER = 9
/** The size of the count of commits that follows a batch's position. */
const COUNT_SIZE = 4

/** Every field that the details can have. Each kind of entry uses some of them. */
interface Details extends Omit<PreparedTransaction, 'intentions'>, Omit<ShapesEntry, 'kind'> {
  readonly text: string | undefined
  readonly history: HistorySettings | undefined
}

/** This codec has no limit on size, because a read set may be larger than any value. */
const codec = new ValueCodec(0, Infinity)
const NO_DETAILS = Buffer.alloc(0)

/** An entry on its way into a frame. */
interface EntryParts {
  readonly status: number
  readonly intentions: Writes | undefined
  /** A position is written straight into the frame, since every batch has one. */
  readonly details: Buffer | PositionEntry
}

/** Returns a frame that holds the entries. Its header is left for the frame writer to fill. */
export function encodeEntries(
  entries: readonly (SavedEntry | StoredCommitEntry)[],
  allocate = allocateFrame,
): Buffer {
  const parts = entries.map(partsOf)
  const frame = allocate(parts.reduce((sum, entry) => sum + lengthOf(entry), 0))
  let end = FRAME_HEADER
  for (const entry of parts) {
    if (entry.intentions !== undefined) end = copyVersions(entry.intentions, frame, end)
    const { details } = entry
    if ('position' in details) {
      writePosition(frame, end, details.position)
      writeUint32(frame, end + POSITION_SIZE, details.count)
    } else copyBytes(details, 0, details.length, frame, end)
    end += sizeOf(details) + TRAILER
    writeUint32(frame, end - 9, sizeOf(details))
    writeUint32(frame, end - 5, lengthOf(entry))
    frame[end - 1] = entry.status
  }
  return frame
}

function lengthOf({ intentions, details }: EntryParts): number {
  const isList = intentions instanceof IntentionsList
  const versions = isList ? intentions.bytes : intentions && intentions.end - intentions.start
  return (versions ?? 0) + sizeOf(details) + TRAILER
}

function sizeOf(details: EntryParts['details']): number {
  return 'position' in details ? POSITION_SIZE + COUNT_SIZE : details.length
}

/** Copies versions to `at` in the frame, and returns where they end. */
function copyVersions(versions: Writes, frame: Buffer, at: number): number {
  if (versions instanceof IntentionsList) return gatherVersions(versions.values(), frame, at)
  const { bytes, start, end } = versions
  copyBytes(bytes, start, end - start, frame, at)
  return at + end - start
}

function partsOf(entry: SavedEntry | StoredCommitEntry): EntryParts {
  switch (entry.kind) {
    case 'commit': {
      const intentions = 'intentions' in entry ? entry.intentions : entry
      return { status: Status.committedLocally, intentions, details: NO_DETAILS }
    }
    case 'prepare': {
      const { id, since, reads, intentions, participant } = entry.prepared
      const details = encodeDetails({ id, since, reads, participant })
      return { status: Status.prepared, intentions, details }
    }
    case 'decide': {
      const details = encodeDetails({ id: entry.prepared.id })
      return { status: Status[entry.outcome], intentions: undefined, details }
    }
    case 'metadata': {
      const details = encodeDetails({ id: entry.id, text: entry.text })
      return { status: Status.metadata, intentions: undefined, details }
    }
    case 'shapes': {
      const details = encodeDetails({ first: entry.first, shapes: entry.shapes })
      return { status: Status.shapes, intentions: undefined, details }
    }
    case 'position':
      return { status: Status.position, intentions: undefined, details: entry }
    case 'timeline': {
      const details = Buffer.allocUnsafe(POSITION_SIZE * entry.epochEnds.length)
      entry.epochEnds.forEach((position, i) => writePosition(details, i * POSITION_SIZE, position))
      return { status: Status.timeline, intentions: undefined, details }
    }
    case 'settings': {
      const details = encodeDetails({ history: entry.settings.history })
      return { status: Status.settings, intentions: undefined, details }
    }
  }
}

function encodeDetails(details: Partial<Details>): Buffer {
  return codec.toBytes(details, () => 'In an entry, details')
}

/** Versions that lie back to back in `bytes`, from `start` up to `end`. */
export interface StoredVersions {
  readonly bytes: Buffer
  readonly start: number
  readonly end: number
}

/** The versions that one transaction writes, as a list or as they are stored. */
export type Writes = IntentionsList | StoredVersions

/** A commit as it is stored. It can be encoded again without being taken apart. */
export interface StoredCommitEntry extends StoredVersions {
  readonly kind: 'commit'
}

/** A prepare record as it is stored. `preparedOf` gives the whole transaction. */
export interface StoredPrepare extends StoredVersions {
  readonly kind: 'prepare'
  readonly id: string
  readonly details: Details
}

/**
 * An entry as it is read from a file. Its versions stay where they lie, because recovery skips
 * most of them, and a decision names its transaction only by id.
 */
export type StoredEntry =
  | StoredCommitEntry
  | StoredPrepare
  | { readonly kind: 'decide'; readonly id: string; readonly outcome: Outcome }
  | MetadataRecord
  | ShapesEntry
  | PositionEntry
  | TimelineEntry
  | SettingsEntry

/** Returns where the entry that ends at `end` starts, which must not be before `bodyStart`. */
export function startOfEntry(bytes: Buffer, bodyStart: number, end: number): number {
  const start = end - readUint32(bytes, end - 5)
  if (start >= bodyStart && startOfDetails(bytes, end) >= start) return start
  throw new Error('an entry does not fit its frame')
}

/** Decodes the entry that ends at `end`. `start` must come from `startOfEntry`. */
export function decodeEntry(bytes: Buffer, start: number, end: number): StoredEntry {
  switch (bytes[end - 1]) {
    case Status.committedLocally:
      return { kind: 'commit', bytes, start, end: startOfDetails(bytes, end) }
    case Status.prepared: {
      const details = decodeDetails(bytes, end)
      const id = asText(details.id)
      return { kind: 'prepare', bytes, start, end: startOfDetails(bytes, end), id, details }
    }
    case Status.committed:
      return { kind: 'decide', id: asText(decodeDetails(bytes, end).id), outcome: 'committed' }
    case Status.aborted:
      return { kind: 'decide', id: asText(decodeDetails(bytes, end).id), outcome: 'aborted' }
    case Status.metadata: {
      const { id, text } = decodeDetails(bytes, end)
      return { kind: 'metadata', id: asText(id), text: text === undefined ? text : asText(text) }
    }
    case Status.shapes:
      return decodeShapes(bytes, end)
    case Status.position:
      return decodePosition(bytes, end)
    case Status.timeline:
      return decodeTimeline(bytes, end)
    case Status.settings:
      return decodeSettings(bytes, end)
    default:
      throw unknownStatus(bytes, end)
  }
}

/** Decodes the entries of a frame, oldest first, and gives each with its offset in the frame. */
export function* entriesIn(frame: Buffer): Generator<{ entry: StoredEntry; start: number }> {
  for (const { start, end } of boundsOfEntries(frame)) {
    yield { entry: decodeEntry(frame, start, end), start }
  }
}

/**
 * Decodes only the shapes entries of a frame. Later frames need those shapes, so salvage must find
 * them even if another entry of this frame is malformed.
 */
export function shapesIn(frame: Buffer): ShapesEntry[] {
  return boundsOfEntries(frame)
    .filter(({ end }) => frame[end - 1] === Status.shapes)
    .map(({ end }) => decodeShapes(frame, end))
}

/** Finds where each entry of a frame lies, oldest first. */
function boundsOfEntries(frame: Buffer): { start: number; end: number }[] {
  const bounds = []
  for (let end = frame.length; end > FRAME_HEADER;) {
    const start = startOfEntry(frame, FRAME_HEADER, end)
    bounds.push({ start, end })
    end = start
  }
  return bounds.reverse()
}

/** Copies the versions out, so that the list does not keep their frame in memory. */
export function intentionsOf({ bytes, start, end }: StoredVersions): IntentionsList {
  const intentions = new IntentionsList()
  forEachVersion(bytes, start, end, (_, at) => {
    intentions.write(keyOf(bytes, at), copyVersion(bytes, at))
  })
  return intentions
}

/** Checks the read set of a prepare record, and copies its versions out. */
export function preparedOf(entry: StoredPrepare): PreparedTransaction {
  const { since, reads: stored, participant } = entry.details
  const reads = {
    keys: stored.keys.map(asText),
    ranges: stored.ranges.map(({ from, to }) => ({ from: asText(from), to: asText(to) })),
  }
  return { id: entry.id, since, reads, intentions: intentionsOf(entry), participant }
}

/** The error for an entry, ending at `end`, whose kind is unknown or cannot be where it is. */
export function unknownStatus(bytes: Buffer, end: number): Error {
  return new Error(`an entry has the unknown status ${bytes[end - 1]}`)
}

function startOfDetails(bytes: Buffer, end: number): number {
  return end - TRAILER - readUint32(bytes, end - 9)
}

function decodeDetails(bytes: Buffer, end: number): Details {
  const start = startOfDetails(bytes, end)
  return codec.fromBytes(bytes, start, end - TRAILER - start) as Details
}

function decodeShapes(bytes: Buffer, end: number): ShapesEntry {
  const { first, shapes } = decodeDetails(bytes, end)
  return { kind: 'shapes', first, shapes }
}

function decodePosition(bytes: Buffer, end: number): PositionEntry {
  const start = startOfDetails(bytes, end)
  if (end - TRAILER - start !== POSITION_SIZE + COUNT_SIZE) throw malformedDetails()
  const [position, count] = [readPosition(bytes, start), readUint32(bytes, start + POSITION_SIZE)]
  if (count === 0 || count > position.number) throw malformedDetails()
  return { kind: 'position', position, count }
}

function decodeTimeline(bytes: Buffer, end: number): TimelineEntry {
  const start = startOfDetails(bytes, end)
  if ((end - TRAILER - start) % POSITION_SIZE !== 0) throw malformedDetails()
  const epochEnds: TimedPosition[] = []
  for (let at = start; at < end - TRAILER; at += POSITION_SIZE)
    epochEnds.push(readPosition(bytes, at))
  return { kind: 'timeline', epochEnds }
}

function decodeSettings(bytes: Buffer, end: number): SettingsEntry {
  const stored = decodeDetails(bytes, end).history
  const history = stored && {
    maxAge: asLimit(stored.maxAge),
    maxBytes: asLimit(stored.maxBytes),
    directory: stored.directory === undefined ? undefined : asText(stored.directory),
    ...(stored.namedBy !== undefined && { namedBy: asText(stored.namedBy) }),
  }
  return { kind: 'settings', settings: { history } }
}

function asLimit(detail: unknown): number {
  if (typeof detail === 'number' && detail > 0) return detail
  throw malformedDetails()
}

function asText(detail: unknown): string {
  if (typeof detail === 'string') return detail
  throw malformedDetails()
}

function malformedDetails(): Error {
  return new Error('the details of an entry are malformed')
}
