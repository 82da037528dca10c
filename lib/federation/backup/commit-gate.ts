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
  readonly #inDoubt: InDoubtTable
  /**
   * The commits that this node coordinates, from the request for votes until their end is saved.
   */
  readonly #coordinated = new Set<string>()
  #hold: CommitHold | undefined

  constructor(trees: TransactionTrees, inDoubt: InDoubtTable) {
    this.#trees = trees
    this.#inDoubt = inDoubt
  }

  /** The ids of the commits that have passed the gate here, and have not ended. */
  get underWay(): string[] {
    return [...this.#coordinated, ...this.#inDoubt.all.keys()]
  }

  readonly isUnderWay = (id: string): boolean =>
    this.#coordinated.has(id) || this.#inDoubt.all.has(id)

  /**
   * Lets a coordinator collect votes, now or after the hold. `leave` must follow, however it ends.
   */
  enter(
    root: DistributedTransaction,
    collectVotes: () => Promise<void> | undefined,
  ): Promise<void> | undefined {
    if (root.state !== 'active' || !root.hasWrites || !isDistributed(root)) return collectVotes()
    const start = (): Promise<void> | undefined => {
      this.#coordinated.add(root.id)
      return collectVotes()
    }
    return this.#hold === undefined ? start() : this.#hold.defer(root.id, start)
  }

  /** Ends a commit that this node coordinates: at once, or when `saved` settles. */
  leave(id: string, saved: Promise<void> | undefined): void {
    if (!this.#coordinated.has(id)) return
    const end = (): void => void this.#coordinated.delete(id)
    if (saved === undefined) end()
    else saved.then(end, end)
  }

  /** Lets a voter answer `canCommit`: at once, or after the hold if the vote may be a Yes. */
  vote<T>(
    { family: id, mayWrite }: Request<'canCommit'>,
    canCommit: () => T | Promise<T>,
  ): T | Promise<T> {
    if (this.#hold === undefined) return canCommit()
    const tree = this.#trees.active.get(id)
    return tree !== undefined && mayPrepare(tree, mayWrite)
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

function isDistributed({ sessions, tree }: DistributedTransaction): boolean {
  return sessions.size > 0 || tree.enlistments.size > 0
}

/** A commit that a hold has deferred. */
interface DeferredCommit {
  readonly id: string
  readonly resume: () => void
}

/**
 * One backup's hold on one node: the commits that it defers, and those that must end before the
 * snapshot. Invariant: once a round has found none to wait for, there is none until a later round
 * admits one.
 */
export class CommitHold {
  readonly #isUnderWay: (id: string) => boolean
  #awaited: string[]
  readonly #deferred: DeferredCommit[] = []
  /** The highest round that the initiator has asked for. */
  #round = -1

  constructor(underWay: string[], isUnderWay: (id: string) => boolean) {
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
  defer<T>(id: string, start: () => T | Promise<T>): Promise<T> {
    return new Promise((resolve) => {
      const resume = (): void => resolve(new Promise<T>((started) => started(start())))
      this.#deferred.push({ id, resume })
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
      this.#letThrough((id) => admitted.has(id))
    }
    const commits = this.awaited
    return commits.length === 0 ? DONE : { outcome: 'pending', commits }
  }

  letAllThrough(): void {
    this.#letThrough(() => true)
  }

  #letThrough(mayPass: (id: string) => boolean): void {
    for (const commit of this.#deferred.splice(0)) {
      if (mayPass(commit.id)) {
        this.#awaited.push(commit.id)
        commit.resume()
      } else {
        this.#deferred.push(commit)
      }
    }
  }
}
