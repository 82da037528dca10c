import type { Branch, NestedBranch } from '../../api/transaction.js'
import { ExpiringMap } from '../../base/expiring-map.js'
import { ignore } from '../../base/promises.js'
import { retryKeyOf, type LocalTransaction } from '../../engine/index.js'
import type { PactError } from '../../errors.js'
import type { NodeContext } from '../node-context.js'
import type { RunningWork, TreeMember } from './missing-await.js'
import type { RemoteSessions } from './remote-sessions.js'

// The interface between a node and the branches of pactdb's own adapters, such as PostgreSQL's.
//
// A user's participant offers only the public `Branch`. An adapter's branch can do more: it starts
// and ends savepoints without a wait, checks for a forgotten `await`, and helps to find deadlocks.
// For that it is attached to its transaction. The node gives it a `BranchHost`, and gets an
// `AdapterBranch` back. None of this is public.

/** An adapter's branch or one of its savepoints, as the node sees it. It orders its own calls. */
export interface AdapterBranch {
  /** What users are given. They cannot commit or prepare through it. */
  readonly handle: Branch | NestedBranch
  nest(): AdapterBranch
  commit(): Promise<void>
  abort(): Promise<void>
  /** Takes no more operations. Resolves once all have ended, or rejects if it cannot commit. */
  finishOperations(): Promise<void>
}

type Attach = (host: BranchHost) => AdapterBranch

/**
 * The key under which a branch carries its `Attach`. A symbol cannot clash with a method of a user's
 * branch, and unlike an entry in a `WeakMap` it survives when a user's wrapper spreads the branch.
 */
const ATTACH = Symbol('attach')

/** For an adapter: marks a branch so that a node which begins it will call `attach`. */
export function attachable<B extends Branch>(branch: B, attach: Attach): B {
  return Object.assign(branch, { [ATTACH]: attach })
}

/** For a node: attaches an adapter's branch. Returns `undefined` for any other branch. */
export function attach(
  branch: Branch & { readonly [ATTACH]?: Attach },
  host: BranchHost,
): AdapterBranch | undefined {
  return branch[ATTACH]?.(host)
}

/** A wait inside a participant, which may be for another branch. No probe can follow it. */
export interface Stall {
  /**
   * Called when a transaction that holds a branch somewhere waits for the stalled transaction, or
   * is that transaction itself. Returns whether the stall goes on.
   */
  onMet(holder: 'another' | 'itself'): boolean
}

/** What a branch's host needs of the top-level transaction at this node. */
export interface BranchRoot extends TreeMember {
  readonly sessions: RemoteSessions
  readonly tree: {
    readonly context: NodeContext
    readonly members: ReadonlyMap<string, TreeMember>
    readonly branches: number
    readonly runningWork: RunningWork
    readonly forcedRetries: ForcedRetries
  }
}

/** What an adapter's branch may know of the transaction that it works for, and do to it. */
export class BranchHost {
  /** The adapter sets this while its branch may be waiting for another branch. */
  stall: Stall | undefined
  /** Sends a deadlock probe. The adapter repeats this while its branch holds locks and is idle. */
  probe: () => void = ignore
  readonly #root: BranchRoot
  readonly #user: () => LocalTransaction

  /** `user` gives the member of the tree that has the branch at the moment. */
  constructor(root: BranchRoot, user: () => LocalTransaction) {
    this.#root = root
    this.#user = user
  }

  /** A key that all attempts of one transaction share. */
  get key(): string {
    return retryKeyOf(this.#root.local)
  }

  /** The transaction's priority: the lower, the older. */
  get priority(): number {
    return this.#root.local.priority
  }

  /** The node's `timeout`, in milliseconds. */
  get timeout(): number {
    return this.#root.tree.context.ticker.timeout
  }

  /** True once the function of a top-level transaction of this node has settled. */
  get hasWorkEnded(): boolean {
    return this.#root.local.isEnding
  }

  /** True if the transaction is sure to have no other branch, at any node. */
  get isOnlyBranch(): boolean {
    const { isAtHome, sessions, tree } = this.#root
    return isAtHome && sessions.size === 0 && tree.branches === 1
  }

  /** The subtransactions that may be the source of a statement that the branch is given now. */
  get runningSubtransactions(): LocalTransaction[] {
    const { members, runningWork } = this.#root.tree
    const user = members.get(this.#user().id)
    return user === undefined ? [] : runningWork.below(user)
  }

  /** True if the tree has had any member here but `child` and its ancestors. */
  hasRelatives(child: LocalTransaction): boolean {
    return this.#root.tree.members.size > child.depth + 1
  }

  /** Records that a child's conflict costs this whole attempt. Returns how many it has cost. */
  countForcedRetry(): number {
    return this.#root.tree.forcedRetries.add(this.#root.local)
  }

  /** Aborts the whole transaction, whatever its work catches. After a conflict it is retried. */
  abort(reason: PactError): void {
    this.#root.local.abort(reason)
  }
}

/** Old counts are evicted, because no event tells us that a transaction has stopped retrying. */
const COUNTS_KEPT = 10_000

/**
 * Counts the attempts that a transaction has lost because a participant could not undo one child
 * alone. If that child's conflict is with a sibling, every attempt may meet it again, and priority
 * does not help. The count lets the transaction fail in the end.
 */
export class ForcedRetries {
  readonly #counts = new ExpiringMap<{ count: number; attemptId: string }>({
    capacity: COUNTS_KEPT,
  })

  /** Counts the attempt, at most once, and returns the count for its transaction. */
  add(root: LocalTransaction): number {
    const key = retryKeyOf(root)
    const { count: before = 0, attemptId } = this.#counts.get(key) ?? {}
    const count = attemptId === root.id ? before : before + 1
    this.#counts.set(key, { count, attemptId: root.id })
    return count
  }
}
