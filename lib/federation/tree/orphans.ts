import { Deque } from '../../base/deque.js'
import type { PactError } from '../../errors.js'
import { abandoned, orphaned } from '../failures.js'
import type { Reply, Request } from '../messages/protocol.js'
import type { NodeContext } from '../node-context.js'
import type { DistributedTransaction, TransactionTree } from './distributed-transaction.js'
import type { TransactionTrees } from './transaction-trees.js'

// Finds orphans: remote branches whose transactions have ended, or whose homes have died.
//
// A home announces an abort, but the announcement or the home itself can be lost, and the branch
// would then hold its locks for ever. So every few ticks this node asks each home about its active
// branches here. It aborts those that the home says have ended, and all of them if the home is
// silent for a timeout. That is safe, because an active branch has not voted.

const TICKS_BETWEEN_CHECKS = 3
/** The most trees that one home is asked about at once, however many it keeps open here. */
const MAX_QUESTIONS = 256

/** The remote branches that one tree has here for one home. Times are in ticks. */
interface Watch {
  readonly tree: TransactionTree
  readonly since: number
  checkAt: number
}

/** Another node, as the home of remote branches here. */
interface Home {
  readonly name: string
  readonly watches: Map<TransactionTree, Watch>
  /** The watches with no question in flight, in the order in which they will be asked about. */
  readonly waiting: Deque<Watch>
  /** The tick of the home's last answer. */
  answeredAt: number
  /** When the branches of the waiting watches were last aborted. Once in a tick is enough. */
  abandonedAt: number
}

/** Asks homes about their remote branches here, and answers other nodes' questions. */
export class Orphans {
  readonly #context: NodeContext
  readonly #trees: TransactionTrees
  readonly #homes = new Map<string, Home>()

  constructor(context: NodeContext, trees: TransactionTrees) {
    this.#context = context
    this.#trees = trees
  }

  /** Starts to watch new remote branches, and sends the questions that are due. */
  tick(): void {
    for (const tree of this.#trees.takeTreesWithNewBranches()) {
      for (const { home } of remoteBranchesOf(tree)) this.#watch(tree, home)
    }
    for (const home of this.#homes.values()) {
      while (home.watches.size - home.waiting.length < MAX_QUESTIONS && this.#checkNext(home));
      if (home.watches.size === 0) this.#homes.delete(home.name)
    }
  }

  /**
   * Answers which of the asker's remote branches are orphans. None is if the tree has voted here,
   * since it may yet commit. Nor is any if the tree lost a conflict here: the coordinator must end
   * those, or it would find the work lost and would not retry.
   */
  status({ family: treeId, ids }: Request<'getStatus'>, asker: string): Reply<'getStatus'> {
    const how = this.#trees.endings.get(treeId)?.how
    if (how === 'voted' || how === 'victim') return { ended: [] }
    return { ended: ids.filter((id) => hasEnded(this.#trees.member(treeId, id), asker)) }
  }

  #watch(tree: TransactionTree, name: string): void {
    let home = this.#homes.get(name)
    if (home === undefined) {
      home = { name, watches: new Map(), waiting: new Deque(), answeredAt: 0, abandonedAt: 0 }
      this.#homes.set(name, home)
    }
    if (home.watches.has(tree)) return
    const { ticks } = this.#context.ticker
    const watch = { tree, since: ticks, checkAt: ticks + 1 }
    home.watches.set(tree, watch)
    home.waiting.push(watch)
  }

  /** Asks about the next watch that is due. Returns false if none is. */
  #checkNext(home: Home): boolean {
    const { waiting } = home
    while (waiting.length > 0 && waiting.at(0).checkAt <= this.#context.ticker.ticks) {
      const watch = waiting.at(0)
      waiting.remove(watch)
      const branches = remoteBranchesFor(watch.tree, home)
      if (branches.length > 0) {
        this.#ask(home, watch, branches)
        return true
      }
      home.watches.delete(watch.tree)
    }
    return false
  }

  #ask(home: Home, watch: Watch, branches: DistributedTransaction[]): void {
    const { tree } = watch
    watch.checkAt = this.#context.ticker.ticks + TICKS_BETWEEN_CHECKS
    this.#context.requests.send(
      home.name,
      'getStatus',
      { family: tree.id, ids: branches.map(({ id }) => id) },
      ({ ended }) => {
        home.answeredAt = this.#context.ticker.ticks
        home.waiting.push(watch)
        for (const id of ended) {
          const member = tree.members.get(id)
          if (member?.home === home.name) member.fail(orphaned())
        }
        // A home that has restarted leaves many orphans, whose locks should not wait for the ticks.
        if (ended.length > 0) this.#checkNext(home)
      },
      (error) => {
        for (const branch of branches) branch.fail(abandoned(home.name, error))
        this.#abandonWaiting(home, error)
        home.waiting.push(watch)
      },
    )
  }

  /**
   * Once a home has been silent for a timeout, aborts its old branches that have not been asked
   * about.
   */
  #abandonWaiting(home: Home, error: PactError): void {
    const { ticks, ticksPerTimeout } = this.#context.ticker
    if (ticks - home.answeredAt <= ticksPerTimeout || home.abandonedAt === ticks) return
    home.abandonedAt = ticks
    const reason = abandoned(home.name, error)
    for (const { tree, since } of home.waiting) {
      if (ticks - since < ticksPerTimeout) continue
      for (const branch of remoteBranchesFor(tree, home)) branch.fail(reason)
    }
  }
}

/**
 * True if the asker's branch for `member` is an orphan. A provisional commit may yet count, unless
 * nothing of it counts at the asker. No parent would inherit there, and a failed child may have
 * left locks.
 */
function hasEnded(member: DistributedTransaction | undefined, asker: string): boolean {
  if (member === undefined || member.state === 'aborted') return true
  return member.state === 'committed' && member.sessions.idAt(asker) === undefined
}

function remoteBranchesFor(tree: TransactionTree, { name }: Home): DistributedTransaction[] {
  return remoteBranchesOf(tree).filter(({ home }) => home === name)
}

/** A tree's active remote branches, with parents before their children. */
function remoteBranchesOf(tree: TransactionTree): DistributedTransaction[] {
  const root = tree.members.get(tree.id)
  const members = root?.state === 'active' ? [root] : []
  for (const { children } of members) for (const child of children) members.push(child)
  return members.filter(({ isAtHome }) => !isAtHome)
}
