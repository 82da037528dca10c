import { KiB } from '../base/limits.js'
import { corrupt } from '../errors.js'
import type { Span } from './blocks.js'
import type { FrameReader } from './frame-reader.js'
import type { FrameHeader } from './frame.js'
import { damagedFrame } from './framed-file.js'

const SPAN_SIZE = 512 * KiB

export interface VerifiedEnd {
  /** Where the unbroken chain of valid frames ends. */
  readonly end: number
  /** The length of its last frame, or 0 if it has none. */
  readonly lastLength: number
  /** Everything below this offset is known to have been synced. */
  readonly attested: number
  /** The chain, cut between frames into pieces of a size to read at once. */
  readonly spans: readonly Span[]
}

/**
 * Checks every frame from `start` on, and tells a torn tail from corruption. Unsynced sectors reach
 * the disk in any order, so a valid frame beyond a bad one proves nothing by itself. What counts is
 * whether anything attests that the bad one had been synced.
 */
export async function findVerifiedEnd(
  reader: FrameReader,
  start: number,
  knownSynced: number,
  onProgress: (position: number) => void,
): Promise<VerifiedEnd> {
  let end = start
  let last: FrameHeader | undefined
  const spans: { start: number; end: number }[] = []
  for (;;) {
    const frame = await reader.tryFrame(end)
    if (frame === undefined || !follows(frame.header, last, end)) break
    last = frame.header
    const span = spans.at(-1)
    if (span !== undefined && end - span.start < SPAN_SIZE) span.end += last.length
    else spans.push({ start: end, end: end + last.length })
    end += last.length
    onProgress(end)
  }

  if (knownSynced > reader.size) {
    throw corrupt(reader.path, reader.size, `it ends there, but had ${knownSynced} synced bytes`)
  }
  if (knownSynced > end || (await isAttestedLater(reader, end))) {
    throw damagedFrame(reader.path, end)
  }
  const attested = Math.max(knownSynced, last?.synced ?? 0)
  return { end, lastLength: last?.length ?? 0, attested, spans }
}

/**
 * A run begins only at the end of a fully synced file. So a frame from a tail that was once trimmed
 * cannot pass for the successor of a newer one, should the disk bring it back.
 */
function follows(header: FrameHeader, last: FrameHeader | undefined, position: number): boolean {
  if (last === undefined) return header.previous === 0
  return header.previous === last.length && (header.run === last.run || header.synced === position)
}

async function isAttestedLater(reader: FrameReader, damage: number): Promise<boolean> {
  let found = await reader.findHeader(damage)
  while (found !== undefined && found.header.synced <= damage) {
    // The body is users' bytes, and is not searched.
    found = await reader.findHeader(found.position + found.header.length)
  }
  return found !== undefined
}
