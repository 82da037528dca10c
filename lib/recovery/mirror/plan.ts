import type { RecoveryMethod } from '../../api/options.js'
import { ignore } from '../../base/promises.js'
import { FILE_HEADER_SIZE } from '../files/file-header.js'
import { findVerifiedEnd } from '../files/frame-scanner.js'
import { firstTip } from '../files/frame.js'
import { parseLogHeader } from '../log/log-header.js'
import { sizesOf, type FilePosition } from '../recovery-manager.js'
import { furthest } from './epoch-history.js'
import { FilePair, type Plan } from './file-pair.js'
import type { Kinship } from './kinship.js'
import { claimsOf } from './replica.js'
import { ShadowPlanner } from './shadow-planner.js'

/**
 * What must be written to make two copies alike, with every commit that either has. It changes
 * nothing, and throws `PACT_CORRUPT` if a copy that is behind would be given up for a damaged
 * one. So a stale copy may mend a newer one, but never takes its place.
 */
export async function planRepairs(kinship: Kinship, method: RecoveryMethod): Promise<Plan> {
  const claimed = furthest([{ generation: 1, end: 0 }, ...kinship.pair.flatMap(claimsOf)])
  if (method === 'log') return planForLog(kinship, claimed)

  // A version store is too large to compare at each open, unless there is cause.
  const glance = new ShadowPlanner(kinship, claimed, 2 * sizesOf(kinship.pair[0].context).file)
  const plan = await glance.plan()
  const mustLookCloser = glance.hasSkipped && glance.hasSeenDamage
  return mustLookCloser ? new ShadowPlanner(kinship, claimed, Infinity).plan() : plan
}

function planForLog(kinship: Kinship, claimed: FilePosition): Promise<Plan> {
  return FilePair.compare(kinship, 'log', claimed.generation, async (files) => {
    const { start, path } = files.copies.find(({ hasStamp }) => hasStamp) ?? files.copies[0]
    const knownSynced = Math.max(parseLogHeader(start, path).initialLength, claimed.end)
    await files.leaveOutReserves(knownSynced)
    const { tip } = await findVerifiedEnd(
      files.reader,
      firstTip(FILE_HEADER_SIZE),
      knownSynced,
      ignore,
    )
    return { repairs: files.repairs(start, tip.end, 'newest'), beyondRepair: [] }
  })
}
