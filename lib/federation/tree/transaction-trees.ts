import { ExpiringMap } from '../../base/expiring-map.js'
import { HighChurnMap } from '../../base/high-churn-map.js'
import { ignore } from '../../base/promises.js'
import { retryKeyOf, type Start } from '../../engine/index.js'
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
import type { DistributedTransaction, TransactionTree } from './distributed-transaction.js'
import { RemoteBranch } from './remote-branch.js'
import { Reruns } from './reruns.js'

const ENDINGS_KEPT = 1024

/** How a family left this node. */
interface Ending {
  readonly stamp: string | undefined
  /** If it was `'given up'` for a silent home, the family may come again, with a new stamp. */
  how: 'victim' | 'aborted' | 'given up' | 'voted'
  /** Why it was aborted here, which its home may not know. */
  readonly error?: SentError | undefined
  /** Any but a Yes, which its doubt keeps. The vote may be lost, and asked for again. */
  vote?: SentVote
}

/**
 * How trees lately left this node. One commit can defeat any number at once, and a victim that
 * is forgotten before its home has heard would be reported as lost, so only time limits those.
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

  get(family: string): Ending | undefined {
    return this.#victims.get(family) ?? this.#others.get(family)
  }

  set(family: string, ending: Ending): void {
    const endings = ending.how === 'victim' ? this.#victims : this.#others
    endings.set(family, ending)
  }

  tick(): void {
    this.#victims.tick()
    this.#others.tick()
  }
}

/** The trees that are active at this node, and some that lately were. */
export class TransactionTrees {
  /** If so, no family is let in from outside. */
  isClosing = false
  onEnlisted: TransactionTree['onEnlisted'] = ignore
  readonly active = new HighChurnMap<string, TransactionTree>()
  /** The active trees that have used a participant of this node. */
  readonly enlisted = new Set<TransactionTree>()
  /**
   * Turns away late messages. One that comes later still makes a new record with a new stamp, which
   * cannot commit, and is soon found to be an orphan.
   */
  readonly endings: Endings
  readonly #context: NodeContext
  /** Tries that met a conflict. The next one's locking learns from them. */
  readonly #lastTries: ExpiringMap<Start>
  readonly #reruns = new Reruns()
  #withNewStandIns = new HighChurnMap<string, TransactionTree>()

  constructor(context: NodeContext) {
    this.#context = context
    this.endings = new Endings(context.ticker)
    this.#lastTries = new ExpiringMap({
      lifetime: context.ticker.timeouts(1),
      capacity: ENDINGS_KEPT,
    })
  }

  open(id: string, coordinator: string, stamp: string): TransactionTree {
    const family = {
      context: this.#context,
      id,
      coordinator,
      stamp,
      members: new Map(),
      enlistments: new Map(),
      branches: 0,
      hasBranches: false,
      stragglers: new Set<DistributedTransaction>(),
      reruns: this.#reruns,
      enlisted: this.enlisted,
      onEnd: this.#onEnd,
      onEnlisted: this.onEnlisted,
    }
    this.active.set(id, family)
    return family
  }

  member(family: string, id: string = family): DistributedTransaction | undefined {
    return this.active.get(family)?.members.get(id)
  }

  /**
   * Finds or makes the stand-in for the last of the lineage, and those for its ancestors. A sender
   * that has been here gives the family's stamp, and any other the terms for letting the family in.
   */
  standIn(lineage: readonly LineageEntry[], entry: string | Terms): RemoteBranch | Loss {
    const [id, coordinator] = lineage[0]
    const [stamp, terms] = typeof entry === 'string' ? [entry] : [undefined, entry]
    const { name, engine } = this.#context
    if (terms !== undefined && terms.scheme !== engine.control.name) {
      const error = otherScheme(coordinator, terms.scheme, name, engine.control.name)
      return { outcome: 'lost', error: packError(error) }
    }
    let member = this.member(id) ?? (terms && this.#admit(lineage[0], terms))
    if (member === undefined) return this.lossOfFamily(id)
    const { tree: family } = member
    if (stamp !== undefined && stamp !== family.stamp) return LOST
    for (const step of lineage.slice(1)) {
      const known = family.members.get(step[0])
      if (known === undefined && (member.state !== 'active' || step[1] === this.#context.name))
        return lossOf(member)
      member = known ?? this.#newStandIn(family, member, step)
    }
    return member instanceof RemoteBranch ? member : LOST
  }

  lossOfFamily(id: string): Loss {
    const { how, error } = this.endings.get(id) ?? {}
    return how === 'victim' ? { outcome: 'victim', id } : { outcome: 'lost', error }
  }

  /**
   * Tells whether any of what it relied on here had already given way in a conflict. An abort may
   * overtake the work that it is for, so it leaves a mark even then.
   */
  abort({ family: id, mayRetry, reliedOn }: Request<'doAbort'>): Reply<'doAbort'> {
    const root = this.member(id)
    if (root instanceof RemoteBranch) {
      if (mayRetry) this.#keepForRetry(root)
      if (reliedOn.some((child) => this.member(id, child)?.isConflict)) root.giveWay()
      else root.fail(orphaned())
    }
    const { stamp, how = 'given up' } = this.endings.get(id) ?? {}
    if (how === 'given up') this.endings.set(id, { stamp, how: 'aborted' })
    return { wasVictim: how === 'victim' }
  }

  /** If it has overtaken the child's work, the stand-in is made only to turn that work away. */
  abortChild({ lineage, terms, keepReads }: Request<'abortChild'>): void {
    const child = this.standIn(lineage, terms)
    if (!(child instanceof RemoteBranch)) return
    if (keepReads) child.fail(orphaned())
    else child.giveWay(orphaned())
  }

  /** Ends the work of other nodes' transactions. */
  abortStandIns(): void {
    for (const { id } of this.active.values()) {
      const root = this.member(id)
      if (root instanceof RemoteBranch) root.fail(lostWork(this.#context.name))
    }
  }

  /** The active trees that have gained a stand-in since the last call. */
  takeThoseWithNewStandIns(): Iterable<TransactionTree> {
    const trees = this.#withNewStandIns
    this.#withNewStandIns = new HighChurnMap()
    return trees.values()
  }

  tick(): void {
    this.endings.tick()
    this.#lastTries.tick()
  }

  #admit(step: LineageEntry, { losses, timestamp }: Terms): DistributedTransaction | undefined {
    const [id, coordinator, priority] = step
    const { name, identity, engine } = this.#context
    const hasEnded = (this.endings.get(id)?.how ?? 'given up') !== 'given up'
    if (this.isClosing || coordinator === name || hasEnded) return undefined
    engine.hybridClock.witness(priority)
    const { hints, startedAt } =
      this.#lastTries.get(retryKeyOf({ priority, origin: coordinator })) ?? {}
    const start = { failedAttempts: losses, timestamp, hints, startedAt }
    return this.#newStandIn(this.open(id, coordinator, identity.newId()), undefined, step, start)
  }

  #newStandIn(
    family: TransactionTree,
    parent: DistributedTransaction | undefined,
    step: LineageEntry,
    start?: Start,
  ): RemoteBranch {
    this.#withNewStandIns.set(family.id, family)
    return new RemoteBranch(family, parent, step, start)
  }

  /** Not the try itself, which would keep its writes in memory. */
  #keepForRetry(root: DistributedTransaction): void {
    this.#lastTries.set(retryKeyOf(root), root.nextRetryState)
  }

  readonly #onEnd = (root: DistributedTransaction): void => {
    this.active.delete(root.id)
    this.enlisted.delete(root.tree)
    this.#withNewStandIns.delete(root.id)
    if (root.isAtHome) return
    this.endings.set(root.id, endingOf(root))
    if (root.isConflict) this.#keepForRetry(root)
  }
}

function endingOf({ tree: { stamp }, state, isConflict, reason }: DistributedTransaction): Ending {
  if (state !== 'aborted') return { stamp, how: 'voted' }
  if (isConflict) return { stamp, how: 'victim' }
  if (codeOf(reason) === 'PACT_UNREACHABLE') return { stamp, how: 'given up' }
  return { stamp, how: 'aborted', error: packError(reason) }
}

/** Why a member that is no longer active can do nothing more. */
export function lossOf({ victim }: DistributedTransaction): Loss {
  return victim === undefined ? LOST : { outcome: 'victim', id: victim.id }
}
