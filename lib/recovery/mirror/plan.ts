import type { RecoveryMethod } from '../../api/options.js'
import { ignore } from '../../base/promises.js'
import type { PactError } from '../../errors.js'
import { FILE_HEADER_SIZE } from '../files/file-header.js'
import { dataPath } from '../files/file-names.js'
import { findVerifiedEnd } from '../files/frame-scanner.js'
import { damagedFrame, firstTip } from '../files/frame.js'
import { missingFile } from '../files/locate.js'
import { parseLogHeader } from '../log/log-header.js'
import { sizesOf, type FilePosition } from '../recovery-manager.js'
import { findLastRoot } from '../shadow/recover-shadow.js'
import { encodeFileStart, FRAMES_START, oldestNeeded, RootSlots } from '../shadow/root.js'
import type { CopyComparison } from './compare-copies.js'
import { furthest } from './epoch-history.js'
import { FilePair, type FileCopy, type FileRepair } from './file-pair.js'
import { knownPositionsOf } from './side.js'

// Plans the repair of a mirrored store: what must be written so that both copies have every commit
// that either has. Planning writes nothing.
//
// Invariant: a stale copy may supply frames to a newer one, but never takes its place. If the newer
// copy has damage that the stale one cannot make good, planning throws `PACT_CORRUPT`.
//
// A log is compared in full. A version store is too large for that, so it is compared only up to a
// budget, unless that much shows damage.

/** The steps of a repair, and the damage that no step can undo. */
export interface RepairPlan {
  readonly repairs: readonly FileRepair[]
  /** The frames of a version store that are damaged in both copies. They may well be garbage. */
  readonly beyondRepair: readonly PactError[]
}

/** Plans the repair of two copies that have not diverged. */
export async function planRepairs(
  comparison: CopyComparison,
  method: RecoveryMethod,
): Promise<RepairPlan> {
  const reached = furthest([
    { generation: 1, end: 0 },
    ...comparison.sides.flatMap(knownPositionsOf),
  ])
  if (method === 'log') return planForLog(comparison, reached)

  const quick = new ShadowPlanner(
    comparison,
    reached,
    2 * sizesOf(comparison.sides[0].context).file,
  )
  const plan = await quick.plan()
  const mustLookCloser = quick.hasSkipped && quick.hasSeenDamage
  return mustLookCloser ? new ShadowPlanner(comparison, reached, Infinity).plan() : plan
}

function planForLog(comparison: CopyComparison, reached: FilePosition): Promise<RepairPlan> {
  return FilePair.compare(comparison, 'log', reached.generation, async (files) => {
    const { start, path } = files.copies.find(({ hasHeader }) => hasHeader) ?? files.copies[0]
    const knownSynced = Math.max(parseLogHeader(start, path).initialLength, reached.end)
    await files.excludePreallocation(knownSynced)
    const { tip } = await findVerifiedEnd(
      files.reader,
      firstTip(FILE_HEADER_SIZE),
      knownSynced,
      ignore,
    )
    return { repairs: files.repairs(start, tip.end, 'newest'), beyondRepair: [] }
  })
}

/**
 * Plans for a version store, from its newest file back to the oldest that its root needs. What the
 * budget makes it skip is compared later, page by page, as pages are read or moved.
 */
class ShadowPlanner {
  /** True if the budget ran out, so that some frames were not compared. */
  hasSkipped = false
  /**
   * True if the copies differ by more than a crash explains. A crash can leave the last commit or a
   * root slot in only one copy.
   */
  hasSeenDamage = false
  readonly #comparison: CopyComparison
  /** The furthest position that either side is known to have reached. */
  readonly #reached: FilePosition
  readonly #repairs: FileRepair[] = []
  readonly #beyondRepair: PactError[] = []
  /** How many more bytes may be compared in files that show no sign of damage. */
  #budget: number

  constructor(comparison: CopyComparison, reached: FilePosition, budget: number) {
    this.#comparison = comparison
    this.#reached = reached
    this.#budget = budget
  }

  async plan(): Promise<RepairPlan> {
    const { generation } = this.#reached
    const compare = <T>(generation: number, work: (files: FilePair) => Promise<T>) =>
      FilePair.compare(this.#comparison, 'shadow', generation, work)
    const root = await compare(generation, (files) => this.#planNewest(files))
    for (let older = generation - 1; older >= oldestNeeded(root, generation); older--) {
      await compare(older, (files) => this.#planFinished(files))
    }
    return { repairs: this.#repairs, beyondRepair: this.#beyondRepair }
  }

  /** Plans for the file that was being written, and resolves with the store's last root. */
  async #planNewest(files: FilePair) {
    const slots = slotsOf(files.copies)
    // Every frame beyond the slots that are furthest behind is compared, whatever the budget.
    const lowest = slots.findLast(({ newest }) => newest !== undefined) ?? slots[0]
    const knownSynced = Math.max(endOf(slots[0]), this.#reached.end)
    await files.excludePreallocation(knownSynced)
    await this.#scrub(files, endOf(lowest), endOf(lowest), false)
    const { context } = this.#comparison.sides[0]
    const { root, tip } = await findLastRoot(context, lowest, files.reader, knownSynced)
    const start = encodeFileStart(files.identity, files.copies[0], slots[0].commitPoints)
    const repairs = files.repairs(start, tip.end, 'newest')
    this.#repairs.push(...repairs)
    this.hasSeenDamage ||=
      slots.some(({ newest }) => newest === undefined) ||
      files.copies.some(({ hasHeader }) => !hasHeader) ||
      repairs.some(({ ranges }) => ranges.some((range) => range.start < endOf(lowest)))
    return root
  }

  /** Plans for a file that the store has finished and left for a newer one. */
  async #planFinished(files: FilePair): Promise<void> {
    const { copies, identity } = files
    const [best] = slotsOf(copies)
    // A side that stopped being written during this file may end too soon, or in a torn tail.
    const finished = copies.filter(({ side }) => side.newest !== identity.generation)
    if (finished.length === 0) {
      const { directory } = (await this.#comparison.leader()).context
      throw missingFile(dataPath(directory, 'shadow', identity.generation))
    }
    const sizes = finished.map(({ reader }) => reader.size)
    const size = Math.max(...sizes)
    const isUneven = sizes.length < 2 || sizes[0] !== sizes[1]
    const knowsEnd = endOf(slotsOf(finished)[0]) > 0
    // The finished copies have lost their slots and are shorter than the stale one, whose end must
    // not pass for the file's.
    if (!knowsEnd && size < endOf(best)) throw damagedFrame(finished[0].path, size)
    const attested = knowsEnd ? endOf(best) : size
    const end = await this.#scrub(files, Math.max(size, attested), attested, isUneven)
    const start = encodeFileStart(identity, copies[0], best.commitPoints)
    const repairs = files.repairs(start, end, 'finished')
    this.#repairs.push(...repairs)
    this.hasSeenDamage ||= repairs.length > 0
  }

  /**
   * Compares frames up to `limit`, and resolves with the file's length. Frames are known to reach
   * `attested`, so a bad frame before it is damage, and anything after it is junk. Two copies that
   * the budget does not cover are skipped, unless `hasCause`.
   */
  async #scrub(files: FilePair, limit: number, attested: number, hasCause: boolean) {
    const isOnlyCopy = files.copies.length === 1
    if (!hasCause && !isOnlyCopy && (this.#budget -= limit) < 0) {
      this.hasSkipped = true
      return files.reader.size
    }
    const end = await files.scrub(FRAMES_START, limit)
    if (end >= attested) return end
    const damage = damagedFrame(files.copies[0].path, end)
    // A stale copy that is whole must not be given up for a newer one that is not.
    const [first, second] = this.#comparison.sides.map(({ newest }) => newest)
    if (first > 0 && second > 0 && (isOnlyCopy || first !== second)) throw damage
    this.#beyondRepair.push(damage)
    return files.reader.size
  }
}

/**
 * The root slots of each copy, best first: the one that has got further, or else the one with no
 * damaged slot.
 */
function slotsOf(copies: readonly FileCopy[]): RootSlots[] {
  const rank = (slots: RootSlots): number =>
    2 * endOf(slots) + Number(slots.damagedAt === undefined)
  return copies.map((copy) => RootSlots.parse(copy, copy.start)).sort((a, b) => rank(b) - rank(a))
}

function endOf({ newest }: RootSlots): number {
  return newest?.tip.end ?? 0
}
