import { afterBoth, handled, ignore } from '../../base/promises.js'
import type {
  Attempt,
  AttemptStart,
  EndCause,
  Entry,
  LocalTransaction,
} from '../../engine/index.js'
import { codeOf } from '../../errors.js'
import type { CommitGate } from '../backup/commit-gate.js'
import { gaveWay } from '../failures.js'
import type { VisitList, Write } from '../messages/protocol.js'
import type { NodeContext } from '../node-context.js'
import { HomeTransaction, type CommitProtocol } from '../tree/home-transaction.js'
import { announceEnd } from '../tree/notices.js'
import { NO_SURVIVORS } from '../tree/remote-sessions.js'
import type { TransactionTrees } from '../tree/transaction-trees.js'
import type { Coordinator } from './coordinator.js'
import type { Arbiter, Voter } from './decider.js'
import type { Deciders } from './deciders.js'
import type { Participant } from './participant.js'
import { Poll } from './poll.js'
import type { Proposer } from './proposer.js'

// The coordinator's side of a top-level transaction, from the end of its work to its decision.
//
// `end` waits for the last operations, and then collects the votes: phase one. The transaction stays
// active meanwhile, so a No, a deadlock or a timeout can still abort it. `commit` then decides:
//
// - With no Yes vote, the commit is an ordinary one in this store.
// - Under two-phase commit, this store does not prepare. Its writes are saved with the decision.
// - With an arbiter, this store prepares like any voter, and the commit is proposed to the arbiter.

/** The parts of a node that take part in a commit that it coordinates. */
export interface Roles {
  readonly context: NodeContext
  readonly trees: TransactionTrees
  readonly coordinator: Coordinator
  readonly participant: Participant
  readonly deciders: Deciders
  readonly proposer: Proposer
  readonly gate: CommitGate
}

/** One attempt of a top-level transaction. It holds the root of the tree, and commits it. */
export class TopLevel implements Attempt<HomeTransaction>, CommitProtocol {
  readonly root: HomeTransaction
  readonly local: LocalTransaction
  readonly #roles: Roles
  /** Set once the votes have been asked for. */
  #poll: Poll | undefined
  /** After the work has thrown: rejects if a node had dropped read locks that the work relied on. */
  #readsConfirmed: Promise<void> | undefined

  constructor(roles: Roles, priority: number, start: AttemptStart | undefined) {
    const { name, identity } = roles.context
    const id = identity.newId()
    // At the coordinator, the tree's id serves as its session id too.
    const tree = roles.trees.open(id, name, id)
    this.#roles = roles
    this.root = new HomeTransaction(tree, undefined, [id, name, priority], start, this)
    this.local = this.root.local
  }

  get hasYesVotes(): boolean {
    return this.#poll !== undefined && this.#poll.voters.length > 0
  }

  callWork<T>(work: (tx: HomeTransaction) => T): T {
    return this.root.callWork(work)
  }

  /** Resolves once every voter has agreed to commit, or the transaction has aborted. */
  end(cause: EndCause): Promise<void> | undefined {
    const finished = this.root.end(cause)
    return finished === undefined ? this.#askForVotes() : finished.then(() => this.#askForVotes())
  }

  commit(): Promise<void> | undefined {
    let saved: Promise<void> | undefined
    try {
      return (saved = this.#decide())
    } finally {
      this.#roles.gate.leave(this.root.id, saved)
    }
  }

  /**
   * An error that the work threw may reveal what it read. If a node had dropped the locks to break a
   * deadlock, those reads need not agree, and the result rejects so that the work is run again.
   */
  unsavedReads(): Promise<void> | undefined {
    return afterBoth(this.local.unsavedReads(), this.#readsConfirmed)
  }

  announceAbort(): void {
    const { context, participant } = this.#roles
    const { root, local } = this
    this.#poll?.stop()
    this.#dropBallot()
    participant.doAbort(root.id, context.name)
    const hasWorkThrown = local.isEnding && this.#poll === undefined
    const checks: Promise<void>[] = []
    for (const [node, { hasRead, survivors, readers }] of root.sessions) {
      const reliedOn = [...survivors, ...readers]
      const request = { family: root.id, mayRetry: local.isConflict, reliedOn }
      const check = context.requests.ask(node, 'doAbort', request).then(({ wasVictim }) => {
        if (wasVictim) throw gaveWay()
      }, ignore)
      if (hasRead && hasWorkThrown) checks.push(check)
      else void handled(check)
    }
    if (checks.length > 0) this.#readsConfirmed = handled(Promise.all(checks).then(ignore))
  }

  /** Waits for operations at other nodes, and for any backup that holds commits back. */
  #askForVotes(): Promise<void> | undefined {
    const { root } = this
    const backlog = root.externalBacklog
    if (backlog !== undefined) return backlog.then(() => this.#askForVotes())
    const writes = root.channelWithLastWrites?.takePostponedWrites() ?? []
    return this.#roles.gate.enter(root, () => this.#collectVotes(writes))
  }

  /** Runs phase one. `writes` are the postponed writes that travel with the request for a vote. */
  #collectVotes(writes: readonly Write[]): Promise<void> | undefined {
    const { root } = this
    if (root.state !== 'active') return undefined
    const arbiter = this.#arbiterIfNeeded()
    const ready = arbiter?.getReady?.()
    if (ready !== undefined) {
      return ready.then(
        () => this.#collectVotes(writes),
        (error: unknown) => root.fail(error),
      )
    }
    // Only requests to inherit can be unanswered, and the request for a vote says all that they do.
    root.closeChannels()
    if (root.children.size > 0) root.inheritAll(NO_SURVIVORS)
    const sessions = this.#dismissNodesWithNoVote()
    const { hasWrites: mayWrite, tree } = root
    const { hasBranches } = tree
    // From here on, the votes say whether anything was written elsewhere.
    root.mayHaveWrittenElsewhere = false
    try {
      // Even a local transaction checks, since other nodes may have built on a commit hidden from it.
      this.#roles.context.engine.checkCertain()
    } catch (error) {
      root.fail(error)
      return undefined
    }
    if (sessions.length + tree.enlistments.size === 0 || !root.isValid(hasBranches))
      return undefined

    const ballot = arbiter?.newBallot()
    const poll = (this.#poll = new Poll(root, sessions, { ballot, mayWrite, hasBranches, writes }))
    const polled = poll.run(this.#roles.participant)
    return writes.length === 0 ? polled : polled.then(() => this.#askAgainIfBlocked(poll))
  }

  /** An arbiter is needed only if another node may prepare, and so be left waiting for this one. */
  #arbiterIfNeeded(): Arbiter | undefined {
    const { root } = this
    const { context, deciders } = this.#roles
    const holdsReads = root.hasWrites && context.engine.control.holdsReadsUntilDecision
    const arbiter = root.mayHaveWrittenElsewhere || holdsReads ? deciders.arbiter : undefined
    return arbiter && root.sessions.hasAnyId ? arbiter : undefined
  }

  /** Tells the nodes where nothing counts that the transaction is over, and returns the others. */
  #dismissNodesWithNoVote(): VisitList {
    return this.root.sessions.list().filter(([node, sessionId]) => {
      if (sessionId === undefined) announceEnd(this.#roles.context, node, this.root.id)
      return sessionId !== undefined
    })
  }

  /**
   * If a postponed write had to wait for a lock, sends the writes as ordinary operations and starts
   * phase one again. Deadlock probes can follow an operation, and no backup has to wait for one.
   */
  #askAgainIfBlocked({ blockedAt, question }: Poll): Promise<void> | undefined {
    const { root } = this
    if (blockedAt === undefined || root.state !== 'active') return undefined
    this.#dropBallot()
    this.#poll = undefined
    this.#roles.gate.leave(root.id, undefined)
    const channel = root.channelTo(blockedAt, 'write')
    for (const write of question.writes) void channel.perform(write, ignore)
    return this.#askForVotes()
  }

  /** Commits in one of the three ways, or throws if the transaction has aborted. */
  #decide(): Promise<void> | undefined {
    const { context, deciders, proposer } = this.#roles
    const poll = this.#poll
    if (poll === undefined) return this.local.commit()
    const { sessionIds: others, question, voters } = poll
    const { ballot } = question
    // A poll has a ballot only if it was begun for this node's arbiter: see `#arbiterIfNeeded`.
    if (deciders.arbiter !== undefined && ballot !== undefined && voters.length > 0) {
      this.local.checkActive()
      const voter = context.identity.incarnation
      const entry = { coordinator: context.name, voter, others, ballot }
      return proposer.commit(this.root, deciders.arbiter, entry, voters)
    }
    this.#dropBallot()
    if (voters.length > 0) return this.local.commit((entry) => this.#saveDecision(entry, voters))
    const saved = this.local.commit()
    // Writes that others have voted on are synced under either durability.
    return this.local.hasWrites ? saved?.then(() => context.engine.sync()) : saved
  }

  /** Saves this store's writes together with the decision to commit, and delivers that. */
  #saveDecision(entry: Entry, voters: readonly Voter[]): Promise<void> {
    const { id, label } = this.root
    return this.#roles.coordinator.commit(id, voters, entry, label).catch((error: unknown) => {
      // A decision that may be on the disk must not be contradicted.
      if (codeOf(error) !== 'PACT_OUTCOME_UNKNOWN') this.announceAbort()
      throw error
    })
  }

  #dropBallot(): void {
    const ballot = this.#poll?.question.ballot
    if (ballot !== undefined) this.#roles.deciders.arbiter?.dropBallot?.(ballot)
  }
}
