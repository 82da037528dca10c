import { corrupt } from '../../errors.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { progressInSteps } from '../reporting.js'
import type { Frame, FrameReader, FrameSource } from './frame-reader.js'
import { damagedFrame, FrameKind, tipAfter, type FrameHeader, type Tip } from './frame.js'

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

/** A stretch of a file in which no valid frame begins. */
export interface Gap {
  readonly start: number
  readonly end: number
}

/** Every valid frame from `start` on, and the gaps between them, for a file that may be damaged. */
export async function* searchFrames(
  reader: FrameReader,
  start: number,
): AsyncGenerator<Frame | Gap> {
  for (let position = start; position < reader.size;) {
    const frame = await reader.tryFrame(position)
    if (frame !== undefined) {
      position += frame.bytes.length
      yield frame
      continue
    }
    // A valid header tells where its damaged body ends, and users' bytes in that are not searched.
    const found = await reader.findHeader(position)
    const next = found?.position === position ? position + found.header.length : found?.position
    const gap = { start: position, end: Math.min(next ?? Infinity, reader.size) }
    position = gap.end
    yield gap
  }
}

export function isGap(found: Frame | Gap): found is Gap {
  return 'start' in found
}

/**
 * Shows each valid frame to `visit`, and resolves with where the damage ends and a torn tail
 * begins. What lies beyond was never acknowledged, or is a leftover, and must not be used.
 */
export async function surveyFrames(
  context: RecoveryContext,
  reader: FrameReader,
  start: number,
  knownSynced: number,
  visit: (frame: Frame) => void,
): Promise<{ attested: number; tornAt: number }> {
  const breaks: number[] = []
  const progress = progressInSteps(context, 'scan', reader.size)
  let attested = knownSynced
  let last: Tip | undefined
  for await (const found of searchFrames(reader, start)) {
    if (isGap(found)) {
      breaks.push(found.start)
      last = undefined
      continue
    }
    const { position, header } = found
    if (last !== undefined && !follows(header, last)) breaks.push(position)
    last = tipAfter(position, header)
    attested = Math.max(attested, header.synced)
    visit(found)
    progress(position)
  }
  context.progress('scan', reader.size, reader.size)
  return { attested, tornAt: breaks.find((position) => position >= attested) ?? reader.size }
}
