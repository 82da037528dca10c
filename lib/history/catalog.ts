import { PactError } from '../errors.js'
import { formatPosition, type Position, type TimedPosition } from '../recovery/position.js'
import type { RecoveryContext } from '../recovery/recovery-manager.js'
import type { Listing, StretchFiles } from './directory.js'
import { fileOf, readHead, readStretch, withHistoryFile, type HistoryFile } from './files.js'

// The positions, times and sizes of a history's files, for retention, statistics and messages. It
// takes the first entries of each file, and all of the last segment of each stretch. Damage does not
// stop it: what cannot be read stays unknown.

const UNREADABLE = new Set(['PACT_CORRUPT', 'PACT_WRONG_KEY', 'PACT_FORMAT', 'PACT_HISTORY_GONE'])

/** True for the error of a file that is there, and cannot be used however often it is tried. */
export function isUnreadable(error: unknown): error is PactError {
  return error instanceof PactError && UNREADABLE.has(error.code)
}

/** A base copy or a segment. */
export interface KeptFile {
  /** The commit number in the file's name. */
  readonly number: number
  /** The position with that number. */
  readonly start: TimedPosition | undefined
  bytes: number
}

/** A file of commits. */
export interface Segment extends KeptFile {
  readonly firstTime: number | undefined
  /** The position of its last commit. */
  end: TimedPosition | undefined
}

/** A run of commits with none missing. */
export interface Stretch {
  readonly id: number
  base: KeptFile | undefined
  /** Oldest first. */
  readonly segments: Segment[]
  /** The last position that is known to be synced. */
  end: TimedPosition | undefined
  /** The first fault that was found in its files. */
  damage?: PactError | undefined
}

/** States that can be restored: a base copy, and each commit from there to `newest`. */
export interface Span {
  readonly stretch: number
  readonly oldest: TimedPosition
  readonly newest: TimedPosition
}

/** Looks into the listed files. It rejects only if the disk fails. */
export async function readCatalog(
  context: RecoveryContext,
  listing: Pick<Listing, 'stretches'>,
): Promise<Stretch[]> {
  const stretches: Stretch[] = []
  for (const files of listing.stretches) stretches.push(await describeStretch(context, files))
  return stretches
}

async function describeStretch(context: RecoveryContext, files: StretchFiles): Promise<Stretch> {
  const stretch: Stretch = { id: files.id, base: undefined, segments: [], end: undefined }
  const noteDamage = (error: unknown): undefined => {
    if (!isUnreadable(error)) throw error
    stretch.damage ??= error
    return undefined
  }
  const describe = async (name: HistoryFile): Promise<Segment> => {
    let bytes = 0
    const head = await withHistoryFile(context, name, async (opened) => {
      bytes = await opened.source.file.size()
      return readHead(opened, name)
    }).catch(noteDamage)
    return {
      number: name.number,
      start: head?.position,
      firstTime: head?.firstTime,
      bytes,
      end: undefined,
    }
  }

  const { segments } = stretch
  if (files.base !== undefined) stretch.base = await describe(fileOf(files, 'base', files.base))
  for (const number of files.segments)
    segments.push(await describe(fileOf(files, 'commits', number)))
  segments.forEach((segment, i) => (segment.end = segments.at(i + 1)?.start))
  const last = segments.findLast(({ start }) => start !== undefined)
  stretch.end = last?.start ?? stretch.base?.start
  if (stretch.end === undefined) return stretch
  try {
    for await (const commits of readStretch(context, files, stretch.end)) {
      stretch.end = commits[commits.length - 1].position
      if (last !== undefined) last.end = stretch.end
    }
  } catch (error) {
    noteDamage(error)
  }
  return stretch
}

/** Returns the spans of the stretches that have a base copy, oldest first. */
export function spansOf(stretches: readonly Stretch[]): Span[] {
  return stretches.flatMap(({ id, base, end }) => {
    const oldest = base?.start
    if (oldest === undefined) return []
    return { stretch: id, oldest, newest: end && end.number > oldest.number ? end : oldest }
  })
}

/** Adds up the sizes of the segments, and those of the base copies. */
export function sizesIn(stretches: readonly Stretch[]): { bytes: number; baseBytes: number } {
  let [bytes, baseBytes] = [0, 0]
  for (const { base, segments } of stretches) {
    baseBytes += base?.bytes ?? 0
    for (const segment of segments) bytes += segment.bytes
  }
  return { bytes, baseBytes }
}

/** Returns a position as users see it. */
export function showPosition(position: TimedPosition): { position: string; time: Date } {
  return { position: formatPosition(position), time: new Date(position.time) }
}

/** Words a position for a message, with its time if it has one. */
export function describePosition(position: Position | TimedPosition): string {
  const time = 'time' in position ? ` (${new Date(position.time).toISOString()})` : ''
  return formatPosition(position) + time
}

/** Words the spans for a message, as a sentence. */
export function describeSpans(spans: readonly Span[]): string {
  if (spans.length === 0) return 'The history holds nothing so far.'
  const parts = spans.map(
    ({ oldest, newest }) => `from ${describePosition(oldest)} to ${describePosition(newest)}`,
  )
  return `The history reaches ${parts.join(', and ')}.`
}
