import type { InDoubtTable } from '../commit/in-doubt-table.js'
import type { Request } from '../messages/protocol.js'
import { mayPrepare, type DistributedTransaction } from '../tree/distributed-transaction.js'
import type { TransactionTrees } from '../tree/transaction-trees.js'
import { DONE, type Progress } from './messages.js'

/**
 * The gate through which every distributed commit that writes must pass, before its coordinator
 * asks for votes and before each voter prepares. A backup closes the gate with `hold`. Other
 * commits never wait here.
 */
export class CommitGate {
  readonly #trees: TransactionTrees
  readonly #doubts: InDoubtTable
  /**
   * The commits that this node coordinates, from the request for votes until their end is saved.
   */
  readonly #own = new Set<string>()
  #hold: CommitHold | undefined

  constructor(trees: TransactionTrees, doubts: InDoubtTable) {
    this.#trees = trees
    this.#doubts = doubts
  }

  /** The ids of the commits that have passed the gate here, and have not ended. */
  get underWay(): string[] {
    return [...this.#own, ...this.#doubts.all.keys()]
  }

  readonly isUnderWay = (family: string): boolean =>
    this.#own.has(family) || this.#doubts.all.has(family)

  /**
   * Lets a coordinator collect votes, now or after the hold. `leave` must follow, however it ends.
   */
  enter(
    root: DistributedTransaction,
    collectVotes: () => Promise<void> | undefined,
  ): Promise<void> | undefined {
    if (root.state !== 'active' || !root.hasWrites || !isDistributed(root)) return collectVotes()
    const start = (): Promise<void> | undefined => {
      this.#own.add(root.id)
      return collectVotes()
    }
    return this.#hold === undefined ? start() : this.#hold.defer(root.id, start)
  }

  /** Ends a commit that this node coordinates: at once, or when `saved` settles. */
  leave(family: string, saved: Promise<void> | undefined): void {
    if (!this.#own.has(family)) return
    const end = (): void => void this.#own.delete(family)
    if (saved === undefined) end()
    else saved.then(end, end)
  }

  /** Lets a voter answer `canCommit`: at once, or after the hold if the vote may be a Yes. */
  vote<T>(
    { family: id, mayWrite }: Request<'canCommit'>,
    canCommit: () => T | Promise<T>,
  ): T | Promise<T> {
    if (this.#hold === undefined) return canCommit()
    const family = this.#trees.active.get(id)
    return family !== undefined && mayPrepare(family, mayWrite)
      ? this.#hold.defer(id, canCommit)
      : canCommit()
  }

  /** Closes the gate. The caller makes sure that there is only one hold at a time. */
  hold(): CommitHold {
    return (this.#hold = new CommitHold(this.underWay, this.isUnderWay))
  }

  /** Opens the gate and starts the deferred commits, unless `hold` has already been released. */
  release(hold: CommitHold | undefined): void {
    if (hold !== this.#hold) return
    this.#hold = undefined
    hold?.letAllThrough()
  }
}

function isDistributed({ sessions, tree: family }: DistributedTransaction): boolean {
  return sessions.size > 0 || family.enlistments.size > 0
}

/** A commit that a hold has deferred. */
interface Waiter {
  readonly family: string
  readonly goOn: () => void
}

/**
 * One backup's hold on one node: the commits that it defers, and those that must end before the
 * snapshot. Invariant: once a round has found none to wait for, there is none until a later round
 * admits one.
 */
export class CommitHold {
  readonly #isUnderWay: (family: string) => boolean
  #awaited: string[]
  readonly #waiters: Waiter[] = []
  /** The highest round that the initiator has asked for. */
  #round = -1

  constructor(underWay: string[], isUnderWay: (family: string) => boolean) {
    this.#awaited = underWay
    this.#isUnderWay = isUnderWay
  }

  /**
   * The commits that were under way when the hold began or were admitted since, and have not ended.
   */
  get awaited(): readonly string[] {
    return (this.#awaited = this.#awaited.filter(this.#isUnderWay))
  }

  /**
   * Defers a commit. `start` runs synchronously when it is let through, so no hold can miss the
   * commit.
   */
  defer<T>(family: string, start: () => T | Promise<T>): Promise<T> {
    return new Promise((resolve) => {
      const goOn = (): void => resolve(new Promise<T>((started) => started(start())))
      this.#waiters.push({ family, goOn })
    })
  }

  /**
   * Lets through the commits that another node waits for, which cannot end without a vote from
   * here. A repeated or late round admits nothing, since its answer may have been relied on.
   */
  takeRound(round: number, admit: readonly string[]): Progress {
    if (round > this.#round) {
      this.#round = round
      const admitted = new Set(admit)
      this.#letThrough((family) => admitted.has(family))
    }
    const commits = this.awaited
    return commits.length === 0 ? DONE : { outcome: 'pending', commits }
  }

  letAllThrough(): void {
    this.#letThrough(() => true)
  }

  #letThrough(mayPass: (family: string) => boolean): void {
    for (const waiter of this.#waiters.splice(0)) {
      if (mayPass(waiter.family)) {
        this.#awaited.push(waiter.family)
        waiter.goOn()
      } else {
        this.#waiters.push(waiter)
      }
    }
  }
}
