import { ExpiringMap } from '../../base/expiring-map.js'
import { HighChurnMap } from '../../base/high-churn-map.js'
import { ignore } from '../../base/promises.js'
import { retryKeyOf, type AttemptStart } from '../../engine/index.js'
import { codeOf } from '../../errors.js'
import type { Ticker } from '../../network/ticker.js'
import { lostWork, orphaned, otherScheme } from '../failures.js'
import { packError } from '../messages/payloads.js'
import {
  LOST,
  type LineageEntry,
  type Loss,
  type Reply,
  type Request,
  type SentError,
  type SentVote,
  type Terms,
} from '../messages/protocol.js'
import type { NodeContext } from '../node-context.js'
import { ForcedRetries } from './branch-host.js'
import type { DistributedTransaction, TransactionTree } from './distributed-transaction.js'
import { RunningWork } from './missing-await.js'
import { RemoteBranch } from './remote-branch.js'

// The table of the transaction trees at one node.
//
// A tree is active from its first use of this node until its root commits, is prepared or aborts
// here. The tree of another node's transaction then leaves an `Ending` for about one timeout, so
// that a late or repeated message is answered truly and does not start the tree again.
//
// Forgetting an ending is safe. A message that comes later still makes a new tree with a new
// session id, which cannot commit, and is soon found to be an orphan.

const ENDINGS_KEPT = 1024

/** How another node's tree stopped being active here. */
interface Ending {
  /** The session id that the tree had here. There is none if its abort arrived before any work. */
  readonly sessionId: string | undefined
  /**
   * `'victim'` means that the tree lost a conflict, and `'given up'` that its home fell silent.
   * Only after `'given up'` may the tree come again, with a new session id.
   */
  how: 'victim' | 'aborted' | 'given up' | 'voted'
  /** Why the tree was aborted here, which its home may not know. */
  readonly error?: SentError | undefined
  /**
   * The vote, in case it is lost and asked for again. A Yes is kept by the in-doubt table instead.
   */
  vote?: SentVote
}

/**
 * The recent endings, by tree id. Victims are limited only by age, because one commit can defeat
 * any number at once, and one that is forgotten before its home has heard would be reported as
 * lost.
 */
class Endings {
  readonly #victims: ExpiringMap<Ending>
  readonly #others: ExpiringMap<Ending>

  constructor(ticker: Ticker) {
    this.#victims = new ExpiringMap({ lifetime: ticker.timeouts(1) })
    this.#others = new ExpiringMap({ lifetime: ticker.timeouts(1), capacity: ENDINGS_KEPT })
  }

  get size(): number {
    return this.#victims.size + this.#others.size
  }

  get(treeId: string): Ending | undefined {
    return this.#victims.get(treeId) ?? this.#others.get(treeId)
  }

  set(treeId: string, ending: Ending): void {
    const endings = ending.how === 'victim' ? this.#victims : this.#others
    endings.set(treeId, ending)
  }

  tick(): void {
    this.#victims.tick()
    this.#others.tick()
  }
}

/** The trees that are active at this node, and some that lately were. */
export class TransactionTrees {
  /** True once the node is closing. No further tree is then let in from another node. */
  isClosing = false
  /** Lets the deadlock detector follow each branch that a participant begins. */
  onEnlisted: TransactionTree['onEnlisted'] = ignore
  /** The active trees, by id. */
  readonly active = new HighChurnMap<string, TransactionTree>()
  /** The active trees that have used a participant of this node. */
  readonly enlisted = new Set<TransactionTree>()
  /** How other nodes' trees lately ended here. */
  readonly endings: Endings
  readonly #context: NodeContext
  /**
   * What the next attempt inherits from one that lost a conflict, such as hints for its locking.
   */
  readonly #retryStarts: ExpiringMap<AttemptStart>
  readonly #forcedRetries = new ForcedRetries()
  #withNewBranches = new HighChurnMap<string, TransactionTree>()

  constructor(context: NodeContext) {
    this.#context = context
    this.endings = new Endings(context.ticker)
    this.#retryStarts = new ExpiringMap({
      lifetime: context.ticker.timeouts(1),
      capacity: ENDINGS_KEPT,
    })
  }

  /** Makes an empty tree. The caller must add its root in the same tick. */
  open(id: string, coordinator: string, sessionId: string): TransactionTree {
    const tree = {
      context: this.#context,
      id,
      coordinator,
      sessionId,
      members: new Map(),
      enlistments: new Map(),
      branches: 0,
      hasBranches: false,
      runningWork: new RunningWork(),
      forcedRetries: this.#forcedRetries,
      enlisted: this.enlisted,
      onEnd: this.#onEnd,
      onEnlisted: this.onEnlisted,
    }
    this.active.set(id, tree)
    return tree
  }

  /** A transaction of an active tree: by default its root. */
  member(treeId: string, id: string = treeId): DistributedTransaction | undefined {
    return this.active.get(treeId)?.members.get(id)
  }

  /**
   * Finds or makes the remote branch for the last transaction of the lineage, and those for its
   * ancestors. A sender that has been here before gives the session id that it saw. Any other gives
   * the terms on which to let the tree in. Returns the loss if the branch cannot exist.
   */
  remoteBranch(lineage: readonly LineageEntry[], idOrTerms: string | Terms): RemoteBranch | Loss {
    const [id, coordinator] = lineage[0]
    const [sessionId, terms] = typeof idOrTerms === 'string' ? [idOrTerms] : [undefined, idOrTerms]
    const { name, engine } = this.#context
    if (terms !== undefined && terms.scheme !== engine.control.name) {
      const error = otherScheme(coordinator, terms.scheme, name, engine.control.name)
      return { outcome: 'lost', error: packError(error) }
    }
    let member = this.member(id) ?? (terms && this.#admit(lineage[0], terms))
    if (member === undefined) return this.lossOfTree(id)
    const { tree } = member
    if (sessionId !== undefined && sessionId !== tree.sessionId) return LOST
    for (const entry of lineage.slice(1)) {
      const known = tree.members.get(entry[0])
      if (known === undefined && (member.state !== 'active' || entry[1] === this.#context.name))
        return lossOf(member)
      member = known ?? this.#newRemoteBranch(tree, member, entry)
    }
    return member instanceof RemoteBranch ? member : LOST
  }

  /** What to tell a node that expects a tree to be active here, when it is not. */
  lossOfTree(id: string): Loss {
    const { how, error } = this.endings.get(id) ?? {}
    return how === 'victim' ? { outcome: 'victim', id } : { outcome: 'lost', error }
  }

  /**
   * Aborts a tree at its coordinator's word. The reply says whether work that the coordinator
   * relied on had already lost a conflict here. An abort can overtake the work that it is for, so
   * it leaves an ending even if the tree is unknown.
   */
  abort({ family: id, mayRetry, reliedOn }: Request<'doAbort'>): Reply<'doAbort'> {
    const root = this.member(id)
    if (root instanceof RemoteBranch) {
      if (mayRetry) this.#keepForRetry(root)
      if (reliedOn.some((child) => this.member(id, child)?.local.isConflict)) root.giveWay()
      else root.fail(orphaned())
    }
    const { sessionId, how = 'given up' } = this.endings.get(id) ?? {}
    if (how === 'given up') this.endings.set(id, { sessionId, how: 'aborted' })
    return { wasVictim: how === 'victim' }
  }

  /**
   * Aborts a subtransaction. If the abort overtook the child's work, a branch is made to refuse
   * that.
   */
  abortChild({ lineage, terms, keepReads }: Request<'abortChild'>): void {
    const child = this.remoteBranch(lineage, terms)
    if (!(child instanceof RemoteBranch)) return
    if (keepReads) child.fail(orphaned())
    else child.giveWay(orphaned())
  }

  /** Aborts all the work that other nodes' transactions have here, as the node closes. */
  abortRemoteBranches(): void {
    for (const { id } of this.active.values()) {
      const root = this.member(id)
      if (root instanceof RemoteBranch) root.fail(lostWork(this.#context.name))
    }
  }

  /** The active trees that have gained a remote branch since the last call. */
  takeTreesWithNewBranches(): Iterable<TransactionTree> {
    const trees = this.#withNewBranches
    this.#withNewBranches = new HighChurnMap()
    return trees.values()
  }

  tick(): void {
    this.endings.tick()
    this.#retryStarts.tick()
  }

  /** Makes a tree and its root for another node's transaction, unless that may not come here. */
  #admit(entry: LineageEntry, { losses, timestamp }: Terms): DistributedTransaction | undefined {
    const [id, coordinator, priority] = entry
    const { name, identity, engine } = this.#context
    const hasEnded = (this.endings.get(id)?.how ?? 'given up') !== 'given up'
    if (this.isClosing || coordinator === name || hasEnded) return undefined
    engine.hybridClock.witness(priority)
    const { hints, startedAt } =
      this.#retryStarts.get(retryKeyOf({ priority, origin: coordinator })) ?? {}
    const start = { failedAttempts: losses, timestamp, hints, startedAt }
    return this.#newRemoteBranch(
      this.open(id, coordinator, identity.newId()),
      undefined,
      entry,
      start,
    )
  }

  #newRemoteBranch(
    tree: TransactionTree,
    parent: DistributedTransaction | undefined,
    entry: LineageEntry,
    start?: AttemptStart,
  ): RemoteBranch {
    this.#withNewBranches.set(tree.id, tree)
    return new RemoteBranch(tree, parent, entry, start)
  }

  /** Keeps what the next attempt starts with. Keeping the attempt itself would pin its writes. */
  #keepForRetry(root: DistributedTransaction): void {
    this.#retryStarts.set(retryKeyOf(root.local), root.local.nextAttemptStart)
  }

  readonly #onEnd = (root: DistributedTransaction): void => {
    this.active.delete(root.id)
    this.enlisted.delete(root.tree)
    this.#withNewBranches.delete(root.id)
    if (root.isAtHome) return
    this.endings.set(root.id, endingOf(root))
    if (root.local.isConflict) this.#keepForRetry(root)
  }
}

function endingOf(root: DistributedTransaction): Ending {
  const { sessionId } = root.tree
  const { state, isConflict, reason } = root.local
  if (state !== 'aborted') return { sessionId, how: 'voted' }
  if (isConflict) return { sessionId, how: 'victim' }
  if (codeOf(reason) === 'PACT_UNREACHABLE') return { sessionId, how: 'given up' }
  return { sessionId, how: 'aborted', error: packError(reason) }
}

/** What to tell the home of a member that is no longer active here. */
export function lossOf({ victim }: DistributedTransaction): Loss {
  return victim === undefined ? LOST : { outcome: 'victim', id: victim.id }
}
