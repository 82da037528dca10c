import type { Branch, NestedBranch } from '../../api/transaction.js'
import { ignore } from '../../base/promises.js'
import { retryKeyOf, type Transaction } from '../../engine/index.js'
import type { PactError } from '../../errors.js'
import type { NodeContext } from '../node-context.js'
import { encloses } from './kinship.js'
import type { Reruns } from './reruns.js'
import type { Visits } from './visits.js'

/** The hook by which a branch of one of our own adapters meets its host. It is not public. */
export const JOIN = Symbol('join')

export interface Guest {
  [JOIN](host: Host): GuestBranch
}

/** A guest's branch, or a part of it. It starts and ends at once, and keeps its own order. */
export interface GuestBranch {
  /** What users are given. It cannot end the share. */
  readonly handle: Branch | NestedBranch
  nest(): GuestBranch
  commit(): Promise<void>
  abort(): Promise<void>
  /** It takes no more operations. Resolves once it is at rest, or rejects if it cannot commit. */
  windDown(): Promise<void>
}

export interface Stall {
  /**
   * Called when a transaction that has a branch somewhere waits for this one, or is this one.
   * Returns whether it is still stalled.
   */
  onMet(holder: 'another' | 'itself'): boolean
}

/** Every user of a participant is a member of a family, which cannot be imported from here. */
interface Relative extends Transaction {
  readonly children: ReadonlySet<Relative>
  readonly isAtHome: boolean
  readonly isDormant: boolean
  readonly visits: Visits
  readonly tree: {
    readonly members: ReadonlyMap<string, Relative>
    readonly branches: number
    readonly stragglers: Set<Relative>
    readonly reruns: Reruns
  }
}

/** What a guest may know of the transaction that it works for, and do to it. */
export class Host {
  /** Set by the guest while it may be waiting for another branch. */
  stall: Stall | undefined
  /** For the guest to call, again and again, while it has what others need and is not at work. */
  probe: () => void = ignore
  readonly root: Transaction
  readonly #context: NodeContext
  readonly #user: () => Transaction

  constructor(context: NodeContext, root: Transaction, user: () => Transaction) {
    this.#context = context
    this.root = root
    this.#user = user
  }

  /** The same for each try of one transaction. */
  get key(): string {
    return retryKeyOf(this.root)
  }

  /** The node's. */
  get timeout(): number {
    return this.#context.ticker.timeout
  }

  get hasWorkEnded(): boolean {
    return this.root.isEnding
  }

  /** Whether the transaction is sure to have no other branch, at any node. */
  get isOnlyBranch(): boolean {
    const { isAtHome, visits, tree } = this.root as Relative
    return isAtHome && visits.size === 0 && tree.branches === 1
  }

  /** The descendants of the branch's user whose work may be running now, with its handle. */
  get bystanders(): Transaction[] {
    const user = this.#user() as Relative
    const line = [...user.children]
    for (const member of line) line.push(...member.children)
    const { stragglers } = user.tree
    for (const member of stragglers) {
      if (member.isEnding) stragglers.delete(member)
      else if (encloses(user, member.parent)) line.push(member)
    }
    return line.filter(({ isAtHome, isDormant }) => isAtHome && !isDormant)
  }

  /** Whether a subtransaction has had anyone but its ancestors in the family. */
  hasRelatives(child: Transaction): boolean {
    return (this.root as Relative).tree.members.size > child.depth + 1
  }

  /** This try is lost to a child's conflict. Returns how many have been. */
  countRerun(): number {
    return (this.root as Relative).tree.reruns.add(this.root)
  }

  /** Whatever its work catches. After a conflict it is run again. */
  abort(reason: PactError): void {
    this.root.abort(reason)
  }
}
