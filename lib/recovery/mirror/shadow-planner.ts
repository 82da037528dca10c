import type { PactError } from '../../errors.js'
import { dataPath } from '../files/file-names.js'
import { damagedFrame } from '../files/frame.js'
import { missingFile } from '../files/locate.js'
import type { FilePosition } from '../recovery-manager.js'
import { findLastRoot } from '../shadow/recover-shadow.js'
import { encodeFileStart, FRAMES_START, oldestNeeded, RootSlots } from '../shadow/root.js'
import { FilePair, type FileCopy, type FileRepair, type Plan } from './file-pair.js'
import type { Kinship } from './kinship.js'

/** Plans for a version store. What it skips is compared page by page, as it is read or moved. */
export class ShadowPlanner {
  hasSkipped = false
  /** Anything more than a crash leaves, which is a last commit or a slot in one copy only. */
  hasSeenDamage = false
  readonly #kinship: Kinship
  readonly #claimed: FilePosition
  readonly #repairs: FileRepair[] = []
  readonly #beyondRepair: PactError[] = []
  /** How many more bytes may be compared that show no sign of needing it. */
  #budget: number

  constructor(kinship: Kinship, claimed: FilePosition, budget: number) {
    this.#kinship = kinship
    this.#claimed = claimed
    this.#budget = budget
  }

  async plan(): Promise<Plan> {
    const { generation } = this.#claimed
    const compare = <T>(generation: number, work: (files: FilePair) => Promise<T>) =>
      FilePair.compare(this.#kinship, 'shadow', generation, work)
    const root = await compare(generation, (files) => this.#planNewest(files))
    for (let older = generation - 1; older >= oldestNeeded(root, generation); older--) {
      await compare(older, (files) => this.#planFinished(files))
    }
    return { repairs: this.#repairs, beyondRepair: this.#beyondRepair }
  }

  async #planNewest(files: FilePair) {
    const slots = slotsOf(files.copies)
    // Every frame beyond the slots that are furthest behind is compared, whatever the budget.
    const lowest = slots.findLast(({ newest }) => newest !== undefined) ?? slots[0]
    const knownSynced = Math.max(endOf(slots[0]), this.#claimed.end)
    await files.leaveOutReserves(knownSynced)
    await this.#scrub(files, endOf(lowest), endOf(lowest), false)
    const { context } = this.#kinship.pair[0]
    const { root, tip } = await findLastRoot(context, lowest, files.reader, knownSynced)
    const start = encodeFileStart(files.identity, slots[0].commitPoints)
    const repairs = files.repairs(start, tip.end, 'newest')
    this.#repairs.push(...repairs)
    this.hasSeenDamage ||=
      slots.some(({ newest }) => newest === undefined) ||
      files.copies.some(({ hasStamp }) => !hasStamp) ||
      repairs.some(({ spans }) => spans.some((span) => span.start < endOf(lowest)))
    return root
  }

  async #planFinished(files: FilePair): Promise<void> {
    const { copies, identity } = files
    const [best] = slotsOf(copies)
    // A copy that was left behind in this file may end too soon, or in a torn tail.
    const finished = copies.filter(({ replica }) => replica.newest !== identity.generation)
    if (finished.length === 0) {
      const { directory } = (await this.#kinship.leader()).context
      throw missingFile(dataPath(directory, 'shadow', identity.generation))
    }
    const sizes = finished.map(({ reader }) => reader.size)
    const size = Math.max(...sizes)
    const isUneven = sizes.length < 2 || sizes[0] !== sizes[1]
    const knowsEnd = endOf(slotsOf(finished)[0]) > 0
    // Or else the end of the copy that was left behind would pass for the file's.
    if (!knowsEnd && size < endOf(best)) throw damagedFrame(finished[0].path, size)
    const attested = knowsEnd ? endOf(best) : size
    const end = await this.#scrub(files, Math.max(size, attested), attested, isUneven)
    const repairs = files.repairs(encodeFileStart(identity, best.commitPoints), end, 'finished')
    this.#repairs.push(...repairs)
    this.hasSeenDamage ||= repairs.length > 0
  }

  /**
   * Compares frames up to `limit`, and resolves with how long the file is. Beyond `attested`, what
   * is no frame is junk. Unless `hasCause`, it skips two copies that the budget does not cover.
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
    const [first, second] = this.#kinship.pair.map(({ newest }) => newest)
    if (first > 0 && second > 0 && (isOnlyCopy || first !== second)) throw damage
    this.#beyondRepair.push(damage)
    return files.reader.size
  }
}

/** Those that have got furthest come first, and of them the intact. */
function slotsOf(copies: readonly FileCopy[]): RootSlots[] {
  const rank = (slots: RootSlots): number =>
    2 * endOf(slots) + Number(slots.damagedAt === undefined)
  return copies.map((copy) => RootSlots.parse(copy, copy.start)).sort((a, b) => rank(b) - rank(a))
}

function endOf({ newest }: RootSlots): number {
  return newest?.tip.end ?? 0
}
