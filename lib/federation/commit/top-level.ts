import { afterBoth, handled, ignore } from '../../base/promises.js'
import type { EndCause, Entry, Start } from '../../engine/index.js'
import { codeOf } from '../../errors.js'
import type { CommitGate } from '../backup/commit-gate.js'
import { gaveWay } from '../failures.js'
import type { VisitList, Write } from '../messages/protocol.js'
import type { NodeContext } from '../node-context.js'
import type { Channel } from '../tree/channel.js'
import { HomeTransaction } from '../tree/home-transaction.js'
import { announceEnd } from '../tree/notices.js'
import type { TransactionTrees } from '../tree/transaction-trees.js'
import { NO_CLAIM } from '../tree/visits.js'
import type { Coordinator } from './coordinator.js'
import type { Arbiter } from './decider.js'
import type { Deciders } from './deciders.js'
import type { Participant } from './participant.js'
import { Poll } from './poll.js'
import type { Proposer } from './proposer.js'

/** The parts of a node that see a commit through. */
export interface Roles {
  readonly context: NodeContext
  readonly trees: TransactionTrees
  readonly coordinator: Coordinator
  readonly participant: Participant
  readonly deciders: Deciders
  readonly proposer: Proposer
  readonly gate: CommitGate
}

/**
 * A top-level transaction, at its coordinator. It stays active while the votes are collected, and
 * so can still be aborted. Unless an arbiter decides, its own store need not prepare: its share
 * is saved with the decision.
 */
export class TopLevel extends HomeTransaction {
  readonly #roles: Roles
  /** Once it has asked for votes. */
  #poll: Poll | undefined
  #abortsAnswered: Promise<void> | undefined

  constructor(roles: Roles, priority: number, start: Start | undefined) {
    const { name, identity } = roles.context
    const id = identity.newId()
    super(roles.trees.open(id, name, id), undefined, [id, name, priority], start)
    this.#roles = roles
  }

  override get hasWrites(): boolean {
    return super.hasWrites || (this.#poll?.voters.length ?? 0) > 0
  }

  /**
   * A running child could miss such a write. The other schemes validate before the votes, which
   * must come after the last write.
   */
  override get mayPostponeWrites(): boolean {
    return this.isolation.validate === undefined && this.parts.running.size === 0
  }

  protected override get outstanding(): Promise<void> | undefined {
    return this.#channelWithLastWrites === undefined ? super.outstanding : undefined
  }

  override end(cause: EndCause): Promise<void> | undefined {
    const woundDown = super.end(cause)
    return woundDown === undefined ? this.#askForVotes() : woundDown.then(() => this.#askForVotes())
  }

  /** It is called after every `end`, and throws if the transaction has aborted. */
  override commit(): Promise<void> | undefined {
    let saved: Promise<void> | undefined
    try {
      return (saved = this.#commit())
    } finally {
      this.#roles.gate.leave(this.id, saved)
    }
  }

  /**
   * An error that its work threw may tell of what was read. If a node had dropped its locks to
   * break a deadlock, those reads need not agree, and this rejects so that the work is run again.
   */
  override unsavedReads(): Promise<void> | undefined {
    return afterBoth(super.unsavedReads(), this.#abortsAnswered)
  }

  #commit(): Promise<void> | undefined {
    const { context, deciders, proposer } = this.#roles
    const poll = this.#poll
    if (
      deciders.arbiter === undefined ||
      poll?.question.ballot === undefined ||
      poll.voters.length === 0
    ) {
      this.#dropBallot()
      return super.commit()
    }
    this.checkActive()
    const { stamps: others, question, voters } = poll
    const [coordinator, voter] = [context.name, context.identity.incarnation]
    const entry = { coordinator, voter, others, ballot: question.ballot }
    return proposer.commit(this, deciders.arbiter, entry, voters)
  }

  protected override save(commit: Entry): Promise<void> {
    if (this.#poll === undefined) return super.save(commit)
    const { voters } = this.#poll
    // A transaction that others have voted on is synced under either durability.
    if (voters.length === 0) return super.save(commit).then(() => this.#roles.context.engine.sync())
    return this.#roles.coordinator
      .commit(this.id, voters, commit, this.label)
      .catch((error: unknown) => {
        if (codeOf(error) !== 'PACT_OUTCOME_UNKNOWN') this.announceAbort()
        throw error
      })
  }

  protected override announceAbort(): void {
    const { context, participant } = this.#roles
    this.#poll?.stop()
    this.#dropBallot()
    participant.doAbort(this.id, context.name)
    const checks: Promise<void>[] = []
    for (const [node, { hasRead, survivors, readers }] of this.visits) {
      const reliedOn = [...survivors, ...readers]
      const request = { family: this.id, mayRetry: this.isConflict, reliedOn }
      const check = context.requests.ask(node, 'doAbort', request).then(({ wasVictim }) => {
        if (wasVictim) throw gaveWay()
      }, ignore)
      if (hasRead && this.#hasWorkThrown) checks.push(check)
      else void handled(check)
    }
    if (checks.length > 0) this.#abortsAnswered = handled(Promise.all(checks).then(ignore))
  }

  get #hasWorkThrown(): boolean {
    return this.isEnding && this.#poll === undefined
  }

  #dropBallot(): void {
    const ballot = this.#poll?.question.ballot
    if (ballot !== undefined) this.#roles.deciders.arbiter?.dropBallot?.(ballot)
  }

  /** Only another node that may prepare can be left waiting for this one. */
  get #arbiter(): Arbiter | undefined {
    const holdsReads = this.hasWrites && this.engine.control.holdsReadsUntilDecision
    const arbiter =
      this.mayHaveWrittenElsewhere || holdsReads ? this.#roles.deciders.arbiter : undefined
    return arbiter && this.visits.list().some(([, stamp]) => stamp) ? arbiter : undefined
  }

  /**
   * Postponed writes can go with the request for a vote only to a sole voter. Another could leave
   * as a reader before these have their locks, or be prepared while they wait.
   */
  get #channelWithLastWrites(): Channel | undefined {
    if (!this.isEnding || this.visits.size !== 1 || this.tree.hasBranches) return undefined
    const [node] = this.busyAt
    const channel = this.busyAt.size === 1 ? this.channelTo(node, 'read') : undefined
    return channel?.hasPostponedWrites ? channel : undefined
  }

  #askForVotes(): Promise<void> | undefined {
    const { outstanding } = this
    if (outstanding !== undefined) return outstanding.then(() => this.#askForVotes())
    const writes = this.#channelWithLastWrites?.takePostponedWrites() ?? []
    return this.#roles.gate.enter(this, () => this.#collectVotes(writes))
  }

  /** Resolves once all have voted to commit, or it has been aborted. */
  #collectVotes(writes: readonly Write[]): Promise<void> | undefined {
    if (this.state !== 'active') return undefined
    const arbiter = this.#arbiter
    const ready = arbiter?.getReady?.()
    if (ready !== undefined) {
      return ready.then(
        () => this.#collectVotes(writes),
        (error: unknown) => this.fail(error),
      )
    }
    // The request for a vote tells all that the unanswered inheritances would.
    this.closeChannels()
    if (this.children.size > 0) this.inheritAll(NO_CLAIM)
    const visits = this.#dismissThoseWithNoVote()
    const { hasWrites: mayWrite, tree: family } = this
    const { hasBranches } = family
    // From here on the votes tell.
    this.mayHaveWrittenElsewhere = false
    try {
      // Also for a local one: other nodes may have built on a commit that it cannot see.
      this.#roles.context.engine.checkCertain()
    } catch (error) {
      this.fail(error)
      return undefined
    }
    if (visits.length + family.enlistments.size === 0 || !this.isValid(hasBranches))
      return undefined

    const ballot = arbiter?.newBallot()
    const poll = (this.#poll = new Poll(this, visits, { ballot, mayWrite, hasBranches, writes }))
    const polled = poll.run(this.#roles.participant)
    return writes.length === 0 ? polled : polled.then(() => this.#askAgainIfBlocked(poll))
  }

  /** The writes wait as operations, which probes follow, and which no backup waits for. */
  #askAgainIfBlocked({ blockedAt, question }: Poll): Promise<void> | undefined {
    if (blockedAt === undefined || this.state !== 'active') return undefined
    this.#dropBallot()
    this.#poll = undefined
    this.#roles.gate.leave(this.id, undefined)
    const channel = this.channelTo(blockedAt, 'write')
    for (const write of question.writes) void channel.perform(write, ignore)
    return this.#askForVotes()
  }

  /** Returns the visits that count. */
  #dismissThoseWithNoVote(): VisitList {
    return this.visits.list().filter(([node, stamp]) => {
      if (stamp === undefined) announceEnd(this.#roles.context, node, this.id)
      return stamp !== undefined
    })
  }
}
