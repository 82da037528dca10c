import { corrupt } from '../../errors.js'
import type { Frame, FrameSource } from './frame-reader.js'
import { FrameKind, tipAfter, type FrameHeader, type Tip } from './frame.js'
import { damagedFrame } from './framed-file.js'

export interface VerifiedEnd {
  /** The end of the last whole commit in the unbroken chain of valid frames. */
  readonly tip: Tip
  /** Everything below this offset is known to have been synced. */
  readonly attested: number
}

/**
 * Checks every frame from `start` on, and tells a torn tail from corruption. Unsynced sectors reach
 * the disk in any order, so a valid frame beyond a bad one proves nothing by itself. What counts is
 * whether anything attests that the bad one had been synced.
 */
export async function findVerifiedEnd(
  reader: FrameSource,
  start: Tip,
  knownSynced: number,
  onFrame: (frame: Frame) => void,
): Promise<VerifiedEnd> {
  let [last, tip, attested] = [start, start, knownSynced]
  for (;;) {
    const frame = await reader.tryFrame(last.end)
    if (frame === undefined || !follows(frame.header, last)) break
    onFrame(frame)
    last = tipAfter(last.end, frame.header)
    if (frame.header.kind !== FrameKind.pages) tip = last
    attested = Math.max(attested, frame.header.synced)
  }

  if (knownSynced > reader.size) {
    throw corrupt(reader.path, reader.size, `it ends there, but had ${knownSynced} synced bytes`)
  }
  if (attested > tip.end || (await reader.attestsBeyond(last.end))) {
    throw damagedFrame(reader.path, last.end)
  }
  return { tip, attested }
}

/**
 * A run begins only at the end of a fully synced file. So a frame from a tail that was once trimmed
 * cannot pass for the successor of a newer one, should the disk bring it back.
 */
export function follows(header: FrameHeader, { end, previous, run }: Tip): boolean {
  if (header.previous !== previous) return false
  return previous === 0 || header.run === run || header.synced === end
}
