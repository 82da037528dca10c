import type { Branch, Participant } from '../../api/transaction.js'
import { Deferred } from '../../base/promises.js'
import type { EndCause, Transaction } from '../../engine/index.js'
import { isConflict } from '../failures.js'
import { unpackError } from '../messages/payloads.js'
import type { Loss, Operation, Reply, Trail, VisitList } from '../messages/protocol.js'
import { Channel, type Sender } from './channel.js'
import { DistributedTransaction, type TransactionTree } from './distributed-transaction.js'
import { enlist } from './enlist.js'
import type { Enlistment } from './enlistment.js'
import { NO_CLAIM } from './visits.js'

/**
 * A transaction at the node where its work runs. Only here can it commit, and only this says so.
 */
export class HomeTransaction extends DistributedTransaction implements Sender {
  /** Whether it, or a child that has committed, may have written outside this store. */
  protected mayHaveWrittenElsewhere = false
  readonly #channels = new Map<string, Channel>()
  readonly #busyAt = new Set<string>()
  #sharesEnding = 0
  #idle: Deferred | undefined

  static begin(
    family: TransactionTree,
    parent: DistributedTransaction,
    priority?: number,
  ): HomeTransaction {
    const { identity, name, engine } = family.context
    return new this(family, parent, [identity.newId(), name, priority ?? engine.hybridClock.next()])
  }

  override get hasWrites(): boolean {
    return super.hasWrites || this.mayHaveWrittenElsewhere
  }

  get mayPostponeWrites(): boolean {
    return false
  }

  /** The nodes at which an operation of its own is under way. */
  get busyAt(): ReadonlySet<string> {
    return this.#busyAt
  }

  protected override get outstanding(): Promise<void> | undefined {
    return this.#isIdle ? undefined : (this.#idle ??= new Deferred()).promise
  }

  override beginChild(priority?: number): Transaction {
    return HomeTransaction.begin(this.tree, this, priority)
  }

  override start<T>(work: (tx: Transaction) => T): T {
    if (this.tree.enlistments.size === 0) return work(this)
    // Queued first, so that it runs before anything that the work puts in either queue.
    const wake = (): void => void (this.isDormant = false)
    void Promise.resolve().then(wake)
    process.nextTick(wake)
    const result = work(this)
    this.isDormant = true
    return result
  }

  channelTo(node: string, purpose: 'read' | 'write'): Channel {
    this.mayHaveWrittenElsewhere ||= purpose === 'write'
    let channel = this.#channels.get(node)
    if (channel === undefined) this.#channels.set(node, (channel = new Channel(this, node)))
    return channel
  }

  use(name: string, participant: Participant<Branch>): Promise<unknown> {
    this.mayHaveWrittenElsewhere = true
    const enlisted = enlist(this, name, participant)
    // Work that returns without its branch has forgotten an await.
    const leave = this.parts.enter()
    enlisted.then(leave, leave)
    return enlisted
  }

  /** What it was given in stores that are participants ends with it, and as strictly. */
  override end(cause: EndCause): Promise<void> | undefined {
    for (const enlistment of this.tree.enlistments.values()) void this.#windDownShareOf(enlistment)
    return super.end(cause)
  }

  override fail(reason: unknown): void {
    // After a conflict in a participant, its whole branch must start anew. Any but a store can
    // only tell of one by what it throws.
    const thrown = this.isEnding && !isOutOfRetries(reason) ? reason : undefined
    for (const enlistment of this.tree.enlistments.values()) {
      if (enlistment.user !== this || this.isConflict) continue
      const conflict = enlistment.conflictInStore ?? (isConflict(thrown) ? thrown : undefined)
      if (conflict !== undefined) enlistment.owner.abort(conflict, true)
    }
    super.fail(reason)
  }

  noteBusy(node: string, isBusy: boolean): void {
    if (isBusy) this.#busyAt.add(node)
    else this.#busyAt.delete(node)
    this.#wakeIfIdle()
  }

  noteResult(node: string, { kind }: Operation, result: Reply<'operation'>): void {
    if (result.outcome === 'victim' || result.outcome === 'lost') return this.noteLoss(node, result)
    const hasRead = result.trail?.hasRead ?? (kind === 'get' || kind === 'has' || kind === 'scan')
    this.addVisits([[node, result.stamp, hasRead, NO_CLAIM]])
    if (result.trail !== undefined) this.#follow(result.trail)
    if (result.outcome === 'failed') this.fail(unpackError(result.error, node))
  }

  noteLoss(node: string, loss: Loss): void {
    if (loss.outcome === 'lost')
      return this.loseWorkAt(node, loss.error && unpackError(loss.error, node))
    this.tree.members.get(loss.id)?.giveWay()
    this.giveWay()
  }

  protected afterEnd(leftToParent: VisitList): void {
    this.closeChannels()
    const { parent } = this
    // The reply to the call tells of a procedure's commit, and a parent's abort of its child's.
    if (this.state === 'aborted') {
      if (!(parent instanceof HomeTransaction) || parent.state === 'active') this.announceAbort()
    } else if (parent instanceof HomeTransaction && parent.state === 'active') {
      parent.mayHaveWrittenElsewhere ||= this.mayHaveWrittenElsewhere
      for (const [node, stamp, , claim] of leftToParent) {
        if (stamp !== undefined) parent.channelTo(node, 'read').inherit(claim)
      }
    }
  }

  protected announceAbort(): void {
    const request = {
      lineage: this.lineage,
      terms: this.terms,
      keepReads: this.victim === undefined,
    }
    for (const [node] of this.visits) this.tree.context.requests.send(node, 'abortChild', request)
  }

  protected closeChannels(): void {
    for (const [node, channel] of this.#channels) {
      channel.close(this.reason)
      this.noteBusy(node, false)
    }
  }

  get #isIdle(): boolean {
    return this.#busyAt.size + this.#sharesEnding === 0
  }

  #wakeIfIdle(): void {
    if (!this.#isIdle) return
    this.#idle?.resolve()
    this.#idle = undefined
  }

  async #windDownShareOf(enlistment: Enlistment): Promise<void> {
    const woundDown = enlistment.windDown(this)
    if (woundDown === undefined) return
    this.#sharesEnding++
    const share = await woundDown
    if (share.state === 'aborted') this.fail(share.reason)
    this.#sharesEnding--
    this.#wakeIfIdle()
  }

  /** A procedure may have come back to this node, and left stand-ins here. */
  #follow({ visits, hasBranches }: Trail): void {
    const { name } = this.tree.context
    this.tree.hasBranches ||= hasBranches
    this.addVisits(visits.filter(([node]) => node !== name))
    if (this.state !== 'active') return
    const [, stamp, , claim = NO_CLAIM] = visits.find(([node]) => node === name) ?? []
    const loss = this.inheritAll(stamp === undefined ? NO_CLAIM : claim)
    if (loss !== undefined) this.noteLoss(name, loss)
  }
}

function isOutOfRetries(error: unknown): boolean {
  return isConflict(error) && isConflict(error.cause)
}
