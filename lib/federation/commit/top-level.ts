import { afterBoth, Deferred, handled, ignore } from '../../base/promises.js'
import { systemCode } from '../../errors.js'
import type { Entry } from '../../recovery/recovery-manager.js'
import type { EndCause, Start } from '../../transaction/transaction.js'
import type { CommitGate } from '../backup/commit-gate.js'
import { gaveWay } from '../failures.js'
import type { Channel } from '../family/channel.js'
import type { Families } from '../family/families.js'
import { HomeTransaction } from '../family/home-transaction.js'
import { NO_CLAIM } from '../family/visits.js'
import { unpackError } from '../messages/payloads.js'
import type { SentVote, Stamps, VisitList, Write } from '../messages/protocol.js'
import type { Site } from '../site.js'
import type { Arbiter } from './arbiter.js'
import type { Arbiters } from './arbiters.js'
import type { Arbitration } from './arbitration.js'
import type { Coordinator, Voter } from './coordinator.js'
import type { Vote } from './doubts.js'
import type { Participant } from './participant.js'

/** The parts of a node that see a commit through. */
export interface Roles {
  readonly site: Site
  readonly families: Families
  readonly coordinator: Coordinator
  readonly participant: Participant
  readonly arbiters: Arbiters
  readonly arbitration: Arbitration
  readonly gate: CommitGate
}

/**
 * A top-level transaction, at its coordinator. It stays active while the votes are collected, and
 * so can still be aborted. Unless an arbiter decides, its own store need not prepare: its share
 * is saved with the decision.
 */
export class TopLevel extends HomeTransaction {
  readonly #roles: Roles
  readonly #voters: Voter[] = []
  /** Once it has asked for votes, if an arbiter is to decide. */
  #poll: { readonly ballot: string; readonly others: Stamps } | undefined
  /** Once it has asked for votes. */
  #stopVoting: (() => void) | undefined
  #abortsAnswered: Promise<void> | undefined

  constructor(roles: Roles, priority: number, start: Start | undefined) {
    const { name, identity } = roles.site
    const id = identity.newId()
    super(roles.families.open(id, name, id), undefined, [id, name, priority], start)
    this.#roles = roles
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
    return woundDown === undefined ? this.#vote() : woundDown.then(() => this.#vote())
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
    const { site, arbiters, arbitration } = this.#roles
    if (arbiters.own === undefined || this.#poll === undefined || this.#voters.length === 0) {
      this.#dropBallot()
      return super.commit()
    }
    this.checkActive()
    const entry = { coordinator: site.name, voter: site.identity.incarnation, ...this.#poll }
    return arbitration.commit(this, arbiters.own, entry, this.#voters)
  }

  protected override save(commit: Entry): Promise<void> {
    if (this.#stopVoting === undefined) return super.save(commit)
    // A transaction that others have voted on is synced under either durability.
    if (this.#voters.length === 0)
      return super.save(commit).then(() => this.#roles.site.recovery.flush())
    return this.#roles.coordinator.commit(this.id, this.#voters, commit).catch((error: unknown) => {
      if (systemCode(error) !== 'PACT_OUTCOME_UNKNOWN') this.announceAbort()
      throw error
    })
  }

  protected override announceAbort(): void {
    const { site, participant } = this.#roles
    this.#stopVoting?.()
    this.#dropBallot()
    participant.doAbort(this.id, site.name)
    const checks: Promise<void>[] = []
    for (const [node, { hasRead, survivors, readers }] of this.visits) {
      const reliedOn = [...survivors, ...readers]
      const request = { family: this.id, mayRetry: this.isConflict, reliedOn }
      const check = site.requests.ask(node, 'doAbort', request).then(({ wasVictim }) => {
        if (wasVictim) throw gaveWay()
      }, ignore)
      if (hasRead && this.#hasWorkThrown) checks.push(check)
      else void handled(check)
    }
    if (checks.length > 0) this.#abortsAnswered = handled(Promise.all(checks).then(ignore))
  }

  get #hasWorkThrown(): boolean {
    return this.isEnding && this.#stopVoting === undefined
  }

  #dropBallot(): void {
    if (this.#poll !== undefined) this.#roles.arbiters.own?.dropBallot?.(this.#poll.ballot)
  }

  /** Only another node that may prepare can be left waiting for this one. */
  get #arbiter(): Arbiter | undefined {
    const holdsReads = this.hasWrites && this.engine.control.holdsReadsUntilDecision
    const arbiter =
      this.mayHaveWrittenElsewhere || holdsReads ? this.#roles.arbiters.own : undefined
    return arbiter && this.visits.list().some(([, stamp]) => stamp) ? arbiter : undefined
  }

  /**
   * Postponed writes can go with the request for a vote only to a sole voter. Another could leave
   * as a reader before these have their locks, or be prepared while they wait.
   */
  get #channelWithLastWrites(): Channel | undefined {
    if (!this.isEnding || this.visits.size !== 1 || this.family.hasBranches) return undefined
    const [node] = this.busyAt
    const channel = this.busyAt.size === 1 ? this.channelTo(node, 'read') : undefined
    return channel?.hasPostponedWrites ? channel : undefined
  }

  #vote(): Promise<void> | undefined {
    const { outstanding } = this
    if (outstanding !== undefined) return outstanding.then(() => this.#vote())
    const writes = this.#channelWithLastWrites?.takePostponedWrites() ?? []
    return this.#roles.gate.enter(this, () => this.#collectVotes(writes))
  }

  /** The node has not voted. Its writes wait as operations, which probes follow and no backup awaits. */
  async #writeAndVoteAgain(node: string, writes: readonly Write[]): Promise<void> {
    this.#dropBallot()
    this.#poll = this.#stopVoting = undefined
    this.#roles.gate.leave(this.id, undefined)
    for (const write of writes) void this.channelTo(node, 'write').perform(write, ignore)
    await this.#vote()
  }

  /** Resolves once all have voted to commit, or it has been aborted. */
  #collectVotes(writes: readonly Write[]): Promise<void> | undefined {
    if (this.state !== 'active') return undefined
    const { site, participant } = this.#roles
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
    const hasOwnBranches = this.family.enlistments.size > 0
    const terms = { mayWrite: this.hasWrites, hasBranches: this.family.hasBranches }
    let awaited = visits.length + (hasOwnBranches ? 1 : 0)
    // From here on the votes tell.
    this.mayHaveWrittenElsewhere = false
    try {
      // Also for a local one: other nodes may have built on a commit that it cannot see.
      site.engine.queue?.checkCertain()
    } catch (error) {
      this.fail(error)
      return undefined
    }
    if (awaited === 0 || !this.isValid(terms.hasBranches)) return undefined

    const allIn = new Deferred()
    const count = (node: string, vote: Vote | SentVote): void => {
      this.#count(node, vote)
      if (--awaited === 0) allIn.resolve()
    }
    const ballot = arbiter?.newBallot()
    const stamps: Stamps = visits.map(([node, stamp = '']) => [node, stamp])
    if (ballot !== undefined) this.#poll = { ballot, others: stamps }
    const cancels = visits.map(([node, stamp = '', , claim]) => {
      const others = stamps.filter(([other]) => other !== node)
      return site.requests.send(
        node,
        'canCommit',
        { family: this.id, stamp, claim, others, ballot, ...terms, writes },
        (vote) => {
          if (vote.outcome !== 'blocked') count(node, vote)
          else void this.#writeAndVoteAgain(node, writes).then(allIn.resolve)
        },
        (error) => this.fail(error),
      )
    })
    this.#stopVoting = () => {
      for (const cancel of cancels) cancel()
      allIn.resolve()
    }
    if (hasOwnBranches)
      void participant
        .prepare(this.family, ballot ? stamps : [], ballot)
        .then((vote) => count(site.name, vote))
    return allIn.promise
  }

  /** Returns the visits that count. */
  #dismissThoseWithNoVote(): VisitList {
    const request = { family: this.id, mayRetry: false, reliedOn: [] }
    return this.visits.list().filter(([node, stamp]) => {
      if (stamp === undefined) this.#roles.site.requests.send(node, 'doAbort', request)
      return stamp !== undefined
    })
  }

  #count(node: string, vote: Vote | SentVote): void {
    if (vote.outcome === 'yes') {
      this.#voters.push([node, vote.voter, vote.participants])
      this.mayHaveWrittenElsewhere = true
    } else if (vote.outcome === 'no') {
      this.fail('reason' in vote ? vote.reason : unpackError(vote.error, node))
    } else if (vote.outcome !== 'read-only') {
      this.noteLoss(node, vote)
    }
  }
}
