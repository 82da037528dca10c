import type { Branch, NestedBranch, Participant } from '../../api/transaction.js'
import { handled, ignore, Mutex } from '../../base/promises.js'
import { aborted, type LocalTransaction, type StoreBranch } from '../../engine/index.js'
import { isPactError, quote, type PactError } from '../../errors.js'
import { gaveWay } from '../failures.js'
import { withParticipantTimeout, type NodeContext } from '../node-context.js'
import { attach, BranchHost, type AdapterBranch, type BranchRoot } from './branch-host.js'

// A transaction tree's branch in one participant of this node, from its `begin` to its vote.
//
// The members of a tree take turns at the participant under a lock. So those that use it at one time
// are each an ancestor of the next, and their work forms a stack of levels. The bottom level is the
// branch. Each level above is a savepoint, made by the participant's `nest`.
//
// - Each level has an owner. When the owner commits, the level is merged into the one below or passes
//   to the owner's parent. When the owner aborts, the level is rolled back.
// - A participant with no `nest` cannot roll back one level. The owner of the branch aborts instead.
// - If a savepoint cannot be ended, nobody knows what the branch holds, so it never votes Yes.
//
// There are three kinds of participant: a pactdb store, one of pactdb's adapters, and a user's own.
// The first two also stop taking operations when their user's work ends.

/** The limit is high because the conflicts may also be with other transactions, and those pass. */
const MAX_FORCED_RETRIES = 100

/** A level, once the participant has begun it. */
interface OpenLevel {
  /** What users are given. If the branch cannot nest, every level has the branch itself. */
  readonly handle: Branch | NestedBranch
  readonly savepoint?: Pick<NestedBranch, 'commit' | 'abort'> | undefined
}

/** The branch, or one savepoint in it. */
interface Level {
  /** The transaction whose end decides what becomes of the level. */
  owner: LocalTransaction
  /**
   * True if the level was given to no user. A carrier holds the work of a committed descendant
   * while that passes up through ancestors which have no level of their own.
   */
  isCarrier: boolean
  readonly opened: Promise<OpenLevel>
  /** Set if the participant is a store. */
  inStore?: StoreBranch | undefined
  /** Set if the participant is one of pactdb's adapters. */
  inAdapter?: AdapterBranch | undefined
}

/** How a level's operations ended: `'aborted'` with a reason if it cannot commit. */
type LevelState = Pick<LocalTransaction, 'state' | 'reason'>

/** One tree's use of one participant. Transactions are named by their local ones at this node. */
export class Enlistment {
  /** The participant's name. */
  readonly name: string
  readonly host: BranchHost
  /** Resolves once the savepoints being ended have ended, or have failed the branch. */
  savepointsEnding: Promise<void> | undefined
  readonly #context: NodeContext
  readonly #levels: Level[] = []
  readonly #branch: Promise<Branch>
  /** Fires the `signal` that the participant was given. */
  readonly #controller = new AbortController()
  /** Keeps the calls that begin and end levels in order. */
  readonly #mutex = new Mutex()
  /** The first error from ending a savepoint. */
  #failure: { error: unknown } | undefined

  /** Begins the branch for `user`, the first member of the tree to ask for it. */
  constructor(
    name: string,
    participant: Participant<Branch>,
    user: LocalTransaction,
    root: BranchRoot,
  ) {
    this.name = name
    this.host = new BranchHost(root, () => this.user)
    this.#context = root.tree.context
    const branchContext = { id: root.local.id, signal: this.#controller.signal }
    const begin = async (): Promise<Branch> => {
      const branch = await participant.begin(branchContext)
      checkBranch(name, branch)
      bottom.inStore = this.#context.engine.transactions.adoptBranch(branch)
      bottom.inStore?.join(root.local)
      bottom.inAdapter = attach(branch, this.host)
      // A branch that can nest belongs to the root, so it outlasts a failed user and keeps its reads.
      if (branch.nest !== undefined) Object.assign(bottom, { owner: root.local, isCarrier: false })
      return branch
    }
    this.#branch = handled(this.#mutex.runExclusive(begin))
    const opened = handled(
      this.#branch.then((branch) => ({ handle: bottom.inAdapter?.handle ?? branch })),
    )
    const bottom: Level = { owner: user, isCarrier: true, opened }
    this.#levels.push(bottom)
  }

  /** Settles as the participant's `begin` does. */
  get begun(): Promise<unknown> {
    return this.#branch
  }

  /** The transaction that the whole branch stands or falls with. */
  get owner(): LocalTransaction {
    return this.#levels[0].owner
  }

  /** The transaction that used the branch last, or has inherited that use. */
  get user(): LocalTransaction {
    return this.#top.owner
  }

  /** If the participant is a store: the branch, as a transaction of that store. */
  get inStore(): LocalTransaction | undefined {
    return this.#levels[0].inStore?.tx
  }

  /** If the participant is a store: the conflict that has cost any level its locks there. */
  get conflictInStore(): PactError | undefined {
    const victim = this.#levels.find(({ inStore }) => inStore?.tx.isConflict)?.inStore?.tx
    return victim && (isPactError(victim.reason) ? victim.reason : gaveWay())
  }

  /** Gives `tx` a level and its handle. The branch must have begun, and `tx` must hold the lock. */
  async handleFor(tx: LocalTransaction): Promise<unknown> {
    if (this.user !== tx && this.user !== tx.parent) this.#push(tx, true)
    if (this.user !== tx || this.#top.isCarrier) this.#push(tx, false)
    const { opened } = this.#top
    // Nobody has waited for the savepoints that a remote branch ended.
    await this.savepointsEnding
    return (await opened).handle
  }

  /** If `tx` has a level in a store or an adapter: stops its operations, and waits for them. */
  finishOperations(tx: LocalTransaction): Promise<LevelState> | undefined {
    const { owner, isCarrier, inStore, inAdapter } = this.#top
    if (owner !== tx || isCarrier) return undefined
    if (inStore === undefined) return inAdapter && finishInAdapter(inAdapter)
    return this.#mutex.runExclusive(() => inStore.finishOperations()).then(() => inStore.tx)
  }

  /** Leaves a child's levels to its parent, after the child's provisional commit. */
  passOn(child: LocalTransaction, parent: LocalTransaction): void {
    while (this.user === child) {
      const isMerged = !this.#top.isCarrier || this.#levels.at(-2)?.owner === parent
      if (isMerged) this.#pop((savepoint) => savepoint?.commit())
      else this.#top.owner = parent
    }
  }

  /** Rolls back the levels of an aborted transaction that does not own the whole branch. */
  undo(tx: LocalTransaction): void {
    while (this.user === tx) {
      // An operation that is waiting in the store then fails with the real reason.
      this.#top.inStore?.tx.fail(tx.reason)
      this.#pop((savepoint) => {
        if (savepoint !== undefined) return savepoint.abort()
        throw this.#mayRetryFor(tx) ? tx.reason : cannotUndo(this.name, tx.reason)
      })
    }
  }

  /** Asks for the branch's vote, once all savepoints have ended. A rejection is a No. */
  async prepare(id: string): Promise<'yes' | 'read-only'> {
    await this.savepointsEnding
    await this.#mutex.runExclusive(ignore)
    if (this.#failure !== undefined) throw this.#failure.error
    const vote: unknown = await (this.#levels[0].inStore ?? (await this.#branch)).prepare(id)
    if (vote === 'yes' || vote === 'read-only') return vote
    throw new TypeError(`The participant ${quote(this.name)} must vote 'yes' or 'read-only'`)
  }

  /** Aborts the branch. This skips the mutex, whose holder may be waiting for the abort. */
  async abort(reason: unknown): Promise<void> {
    // The signal's listeners are users' code, which must not run inside ours.
    await Promise.resolve()
    if (this.#controller.signal.aborted) return
    // Work that goes on using a store's branch then fails with the real reason.
    this.inStore?.fail(reason)
    this.#controller.abort(reason)
    await this.#branch.then((branch) => branch.abort()).catch(ignore)
  }

  get #top(): Level {
    return this.#levels[this.#levels.length - 1]
  }

  /** True if the branch's owner should be retried, now that `child` cannot be undone alone. */
  #mayRetryFor(child: LocalTransaction): boolean {
    if (!child.isConflict) return false
    return !this.host.hasRelatives(child) || this.host.countForcedRetry() < MAX_FORCED_RETRIES
  }

  #push(owner: LocalTransaction, isCarrier: boolean): void {
    const inAdapter = this.#top.inAdapter?.nest()
    if (inAdapter !== undefined) {
      this.#levels.push({ owner, isCarrier, inAdapter, opened: Promise.resolve(inAdapter) })
      return
    }
    const below = this.#top.opened
    const open = async (): Promise<OpenLevel> => {
      const { handle } = await below
      const nested = await handle.nest?.()
      level.inStore = this.#context.engine.transactions.adoptBranch(nested)
      return { handle: nested ?? handle, savepoint: level.inStore ?? nested }
    }
    const level: Level = { owner, isCarrier, opened: this.#mutex.runExclusive(open) }
    this.#levels.push(level)
  }

  /** Removes the top level now, and calls `end` in its turn. If that fails, the owner aborts. */
  #pop(end: (savepoint: OpenLevel['savepoint']) => unknown): void {
    const { opened, inAdapter } = this.#top
    this.#levels.pop()
    if (inAdapter !== undefined) return void end(inAdapter)
    const fail = (error: unknown): void => {
      this.#failure ??= { error }
      if (isPactError(error)) this.owner.abort(error)
      else this.owner.fail(error)
    }
    const ended = this.#mutex.runExclusive(async () => end((await opened).savepoint))
    const ending = withParticipantTimeout(this.#context, this.name, ended)
      .catch(fail)
      .then(() => {
        if (this.savepointsEnding === ending) this.savepointsEnding = undefined
      })
    this.savepointsEnding = ending
  }
}

function finishInAdapter(level: AdapterBranch): Promise<LevelState> {
  return level.finishOperations().then(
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
