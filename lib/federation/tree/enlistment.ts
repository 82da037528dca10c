import type { Branch, NestedBranch, Participant } from '../../api/transaction.js'
import { handled, ignore, Mutex } from '../../base/promises.js'
import { aborted, ManualHandle, type EnlistedBranch, type Transaction } from '../../engine/index.js'
import { isPactError, quote, type PactError } from '../../errors.js'
import { gaveWay } from '../failures.js'
import { withParticipantTimeout, type NodeContext } from '../node-context.js'
import { Host, JOIN, type Guest, type GuestBranch } from './enlistment-host.js'

/** It is high, since the conflicts may also be with other transactions, and those pass. */
const MOST_RERUNS = 100

/** The branch or a part of it. A branch that cannot nest has no parts: its users share it. */
interface Opened {
  /** What users are given. */
  readonly handle: Branch | NestedBranch
  readonly part?: Pick<NestedBranch, 'commit' | 'abort'> | undefined
}

interface Level {
  /** The transaction whose end decides what becomes of it. */
  owner: Transaction
  /** If so, no user has it. It only carries ended work up from one owner to the next. */
  isCarrier: boolean
  readonly opened: Promise<Opened>
  inStore?: EnlistedBranch | undefined
  inGuest?: GuestBranch | undefined
}

type Rest = Pick<Transaction, 'state' | 'reason'>

/**
 * A family's use of one participant. Its members take turns under a lock, so those that use it at
 * one time are each an ancestor of the next: a stack, as savepoints are.
 */
export class Enlistment {
  readonly name: string
  readonly host: Host
  /** Resolves once the parts that are being ended have been, or have failed the branch. */
  partsEnding: Promise<void> | undefined
  readonly #context: NodeContext
  readonly #levels: Level[] = []
  readonly #branch: Promise<Branch>
  readonly #controller = new AbortController()
  /** Calls that start and end parts keep their order. */
  readonly #turns = new Mutex()
  #failure: { error: unknown } | undefined

  constructor(
    context: NodeContext,
    name: string,
    participant: Participant<Branch>,
    user: Transaction,
    root: Transaction,
  ) {
    this.name = name
    this.host = new Host(context, root, () => this.user)
    this.#context = context
    const branchContext = { id: root.id, signal: this.#controller.signal }
    const begin = async (): Promise<Branch> => {
      const branch = await participant.begin(branchContext)
      checkBranch(name, branch)
      base.inStore = ManualHandle.enlist(branch)
      base.inStore?.tx.becomeBranchOf(root)
      base.inGuest = (branch as Partial<Guest>)[JOIN]?.(this.host)
      // So that it outlasts a user that fails, and keeps that one's reads locked.
      if (branch.nest !== undefined) Object.assign(base, { owner: root, isCarrier: false })
      return branch
    }
    this.#branch = handled(this.#turns.runExclusive(begin))
    const opened = handled(
      this.#branch.then((branch) => ({ handle: base.inGuest?.handle ?? branch })),
    )
    const base: Level = { owner: user, isCarrier: true, opened }
    this.#levels.push(base)
  }

  get begun(): Promise<unknown> {
    return this.#branch
  }

  /** The transaction that the whole branch stands or falls with. */
  get owner(): Transaction {
    return this.#levels[0].owner
  }

  /** The transaction that has used it last, or has inherited that use. */
  get user(): Transaction {
    return this.#top.owner
  }

  /** If the participant is a store: the transaction that the branch is there. */
  get inStore(): Transaction | undefined {
    return this.#levels[0].inStore?.tx
  }

  /**
   * If the participant is a store: the conflict in which it has dropped any of the branch's locks.
   */
  get conflictInStore(): PactError | undefined {
    const victim = this.#levels.find(({ inStore }) => inStore?.tx.isConflict)?.inStore?.tx
    return victim && (isPactError(victim.reason) ? victim.reason : gaveWay())
  }

  /** If the transaction has a share of a store or a guest, resolves once that is at rest. */
  windDown(tx: Transaction): Promise<Rest> | undefined {
    const { owner, isCarrier, inStore, inGuest } = this.#top
    if (owner !== tx || isCarrier) return undefined
    if (inStore === undefined) return inGuest && restOf(inGuest)
    return this.#turns.runExclusive(() => inStore.windDown()).then(() => inStore.tx)
  }

  /** Once it has begun. The transaction must hold the turn. */
  async handleFor(tx: Transaction): Promise<unknown> {
    if (this.user !== tx && this.user !== tx.parent) this.#push(tx, true)
    if (this.user !== tx || this.#top.isCarrier) this.#push(tx, false)
    const { opened } = this.#top
    // The parts of a stand-in are ended with nobody waiting for them.
    await this.partsEnding
    return (await opened).handle
  }

  /** After a provisional commit. */
  passOn(child: Transaction, parent: Transaction): void {
    while (this.user === child) {
      const isMerged = !this.#top.isCarrier || this.#levels.at(-2)?.owner === parent
      if (isMerged) this.#endTop((part) => part?.commit())
      else this.#top.owner = parent
    }
  }

  /** After the abort of one that is not the owner. */
  undo(tx: Transaction): void {
    while (this.user === tx) {
      // So that an operation which is waiting there is told the real reason.
      this.#top.inStore?.tx.fail(tx.reason)
      this.#endTop((part) => {
        if (part !== undefined) return part.abort()
        throw this.#mayRerunFor(tx) ? tx.reason : cannotUndo(this.name, tx.reason)
      })
    }
  }

  async prepare(id: string): Promise<'yes' | 'read-only'> {
    await this.partsEnding
    await this.#turns.runExclusive(ignore)
    if (this.#failure !== undefined) throw this.#failure.error
    const vote: unknown = await (this.#levels[0].inStore ?? (await this.#branch)).prepare(id)
    if (vote === 'yes' || vote === 'read-only') return vote
    throw new TypeError(`The participant ${quote(this.name)} must vote 'yes' or 'read-only'`)
  }

  /** It does not wait its turn, since the calls before it may wait for what it frees. */
  async abort(reason: unknown): Promise<void> {
    // Listeners are users' code, which must not run in the midst of the engine's.
    await Promise.resolve()
    if (this.#controller.signal.aborted) return
    // So that work which goes on using a store's branch is told the real reason.
    this.inStore?.fail(reason)
    this.#controller.abort(reason)
    await this.#branch.then((branch) => branch.abort()).catch(ignore)
  }

  get #top(): Level {
    return this.#levels[this.#levels.length - 1]
  }

  #mayRerunFor(child: Transaction): boolean {
    if (!child.isConflict) return false
    return !this.host.hasRelatives(child) || this.host.countRerun() < MOST_RERUNS
  }

  #push(owner: Transaction, isCarrier: boolean): void {
    const inGuest = this.#top.inGuest?.nest()
    if (inGuest !== undefined) {
      this.#levels.push({ owner, isCarrier, inGuest, opened: Promise.resolve(inGuest) })
      return
    }
    const outer = this.#top.opened
    const open = async (): Promise<Opened> => {
      const { handle } = await outer
      const part = await handle.nest?.()
      level.inStore = ManualHandle.enlist(part)
      return { handle: part ?? handle, part: level.inStore ?? part }
    }
    const level: Level = { owner, isCarrier, opened: this.#turns.runExclusive(open) }
    this.#levels.push(level)
  }

  /** If a part cannot be ended, nobody knows what the branch holds, so it must not commit. */
  #endTop(end: (part: Opened['part']) => unknown): void {
    const { opened, inGuest } = this.#top
    this.#levels.pop()
    if (inGuest !== undefined) return void end(inGuest)
    const fail = (error: unknown): void => {
      this.#failure ??= { error }
      if (isPactError(error)) this.owner.abort(error)
      else this.owner.fail(error)
    }
    const ended = this.#turns.runExclusive(async () => end((await opened).part))
    const ending = withParticipantTimeout(this.#context, this.name, ended)
      .catch(fail)
      .then(() => {
        if (this.partsEnding === ending) this.partsEnding = undefined
      })
    this.partsEnding = ending
  }
}

function restOf(share: GuestBranch): Promise<Rest> {
  return share.windDown().then(
    () => ({ state: 'active', reason: undefined }),
    (reason: unknown) => ({ state: 'aborted', reason }),
  )
}

function checkBranch(participant: string, branch: unknown): void {
  const { prepare, abort } = Object(branch) as Partial<Record<keyof Branch, unknown>>
  if (typeof prepare === 'function' && typeof abort === 'function') return
  throw new TypeError(
    `The begin of ${quote(participant)} must give a branch with prepare and abort`,
  )
}

function cannotUndo(participant: string, cause: unknown): PactError {
  return aborted(
    `a subtransaction failed after using the participant ${quote(participant)}, whose branch ` +
      'holds other work too, and has no nest() to undo only a part',
    cause,
  )
}
