import type { RecoveryMethod } from '../../api/options.js'
import { ignore } from '../../base/promises.js'
import { firstTip } from '../files/frame.js'
import { damagedFrame } from '../files/framed-file.js'
import { STAMP_SIZE } from '../files/stamp.js'
import { findVerifiedEnd } from '../files/verified-end.js'
import { encodeLogHeader, readLogHeader } from '../log/log-header.js'
import { sizesOf } from '../recovery-manager.js'
import { findLastRoot } from '../shadow/recover-shadow.js'
import { encodeFileStart, FRAMES_START, RootSlots } from '../shadow/root-slots.js'
import { oldestNeeded } from '../shadow/root.js'
import { FilePair, type FileRepair } from './file-pair.js'
import type { Kinship } from './kinship.js'
import type { Replica } from './replica.js'

/**
 * What must be written to make two copies alike, with every commit that either has. It changes
 * nothing, and throws `PACT_CORRUPT` if something that either copy attests is intact in neither.
 * So a stale copy may mend a newer one, but never takes its place.
 */
export async function planRepairs(kinship: Kinship, method: RecoveryMethod): Promise<FileRepair[]> {
  const { pair } = kinship
  const generations = pair.map(({ newest, seal }) => Math.max(newest, seal?.generation ?? 1))
  const generation = Math.max(...generations)
  const sealed = Math.max(
    ...pair.map(({ seal }) => (seal?.generation === generation ? seal.length : 0)),
  )
  // The first copy's torn tail is left for recovery, which reports it.
  const mayCut = (replica: Replica): boolean => replica !== pair[0]

  if (method === 'log') {
    return FilePair.compare(kinship, method, generation, async (files) => {
      const { file, path } = files.copies.find(({ hasStamp }) => hasStamp) ?? files.copies[0]
      const header = await readLogHeader(file, path)
      const knownSynced = Math.max(header.initialLength, sealed)
      const { tip } = await findVerifiedEnd(files.reader, firstTip(STAMP_SIZE), knownSynced, ignore)
      return files.repairs(encodeLogHeader(header), tip.end, mayCut)
    })
  }

  // A version store is too large to compare at each open, but for this much of it.
  const budget = { bytes: 2 * sizesOf(pair[0].context).file }
  const { root, repairs } = await FilePair.compare(kinship, method, generation, async (files) => {
    const { best, lowest } = await compareSlots(files)
    const mustScrub = !kinship.isTraced || (budget.bytes -= files.reader.size) > 0
    if (mustScrub) await files.scrub(FRAMES_START, lowest.newest?.tip.end ?? 0)
    const knownSynced = Math.max(best.newest?.tip.end ?? 0, sealed)
    const last = await findLastRoot(pair[0].context, lowest, files.reader, knownSynced)
    const start = encodeFileStart(files.identity, best.heads)
    return { root: last.root, repairs: await files.repairs(start, last.tip.end, mayCut) }
  })
  for (let older = generation - 1; older >= oldestNeeded(root, generation); older--) {
    const plan = (files: FilePair) => planFinishedFile(kinship, files, budget)
    repairs.push(...(await FilePair.compare(kinship, method, older, plan)))
  }
  return repairs
}

/** What is not compared here is compared page by page, as it is read or moved. */
async function planFinishedFile(kinship: Kinship, files: FilePair, budget: { bytes: number }) {
  const { copies, identity } = files
  // A copy that was left behind in this file may end in a torn tail.
  const wasLeftIn = ({ newest }: Replica): boolean => newest === identity.generation
  const finished = copies.filter(({ replica }) => !wasLeftIn(replica))
  const length = Math.max(
    ...(finished.length > 0 ? finished : copies).map(({ reader }) => reader.size),
  )
  if (copies.length === 1) {
    // A stale copy that is whole must not be given up for a newer one that is not.
    const isAtStake = kinship.pair.every(({ newest }) => newest > 0)
    const end = isAtStake ? await files.scrub(FRAMES_START, length) : length
    if (end < length) throw damagedFrame(copies[0].path, end)
  } else {
    const isUneven = finished.length < 2 || copies[0].reader.size !== copies[1].reader.size
    if (isUneven || (budget.bytes -= length) > 0) await files.scrub(FRAMES_START, length)
  }
  const { best } = await compareSlots(files)
  return files.repairs(encodeFileStart(identity, best.heads), length, wasLeftIn)
}

/** The slots that have got furthest, and the intact ones that have got least far. */
async function compareSlots({ copies }: FilePair) {
  const all: RootSlots[] = []
  for (const copy of copies) all.push(await RootSlots.read(copy))
  const rank = (slots: RootSlots): number =>
    (slots.newest?.tip.end ?? 0) + (slots.damagedAt === undefined ? 0.5 : 0)
  all.sort((a, b) => rank(b) - rank(a))
  return { best: all[0], lowest: all.findLast(({ newest }) => newest !== undefined) ?? all[0] }
}
