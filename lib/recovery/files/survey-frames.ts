import type { FrameReader, Frame } from './frame-reader.js'
import { isGap, searchFrames } from './frame-search.js'
import { tipAfter, type Tip } from './frame.js'
import { progressInSteps } from './progress.js'
import { follows } from './verified-end.js'
import type { RecoveryContext } from '../recovery-manager.js'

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
