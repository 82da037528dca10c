import { backoffDelay } from '../../base/backoff.js'
import type { Cancel } from '../../base/clock.js'
import { ExpiringMap } from '../../base/expiring-map.js'
import {
  isLocalTransaction,
  type LocalTransaction,
  type LockOwner,
  type WaitEdge,
} from '../../engine/index.js'
import type { Probe, Request } from '../messages/protocol.js'
import type { NodeContext } from '../node-context.js'
import { DistributedTransaction } from '../tree/distributed-transaction.js'
import { HomeTransaction } from '../tree/home-transaction.js'
import type { TransactionTrees } from '../tree/transaction-trees.js'
import { endsAtStall, holderProbes, isHolderProbe } from './holder-probes.js'
import { isYounger, rankOf } from './rank.js'
import { Waits } from './waits.js'

/** In milliseconds. Most waits are over sooner. Each further probe waits twice as long. */
const FIRST_DELAY = 1
/** However many wait, looking at them takes only a share of the time. */
const EDGES_PER_MILLISECOND = 50
/** With more transactions to probe for than this, each is probed for less than once in a tick. */
const PROBES_PER_TICK = 256
const ROUNDS_KEPT = 2 ** 14

/** The probes for one transaction, which all that wait for it here share. */
interface Watch {
  readonly id: string
  round: number
  dueAt: number
}

/**
 * Finds deadlocks that span nodes (Moss, 6.2). A probe starts where a transaction waits for a
 * younger one, follows the waits from node to node, and is dropped if it meets one that is younger
 * still. So in each cycle only the probe to the youngest comes back, and there is one victim.
 */
export class EdgeChasing {
  readonly #context: NodeContext
  readonly #trees: TransactionTrees
  readonly #waits: Waits
  #watches = new Map<LockOwner, Watch>()
  /** The last round of each probe that has been to each transaction. */
  readonly #rounds: ExpiringMap<number>
  /** Probes on their way. A later round takes the place of an earlier. */
  readonly #sent = new Map<string, Cancel>()
  #next: { at: number; cancel: Cancel } | undefined
  #leastDelay = FIRST_DELAY

  constructor(context: NodeContext, trees: TransactionTrees) {
    this.#context = context
    this.#trees = trees
    this.#rounds = new ExpiringMap({ lifetime: context.ticker.timeouts(1), capacity: ROUNDS_KEPT })
    this.#waits = new Waits(context, () => this.#lookAfter(0))
    trees.onEnlisted = (enlistment, root) => {
      this.#waits.watch(enlistment, root)
      const nextProbe = holderProbes(context, root)
      enlistment.host.probe = () => this.#follow(nextProbe(), root.local, true)
    }
  }

  receive({ probe, family, target }: Request<'probe'>): void {
    const member = this.#trees.member(family, target)
    if (member !== undefined) this.#follow(probe, member.local, false)
  }

  tick(): void {
    this.#rounds.tick()
  }

  close(): void {
    this.#waits.close()
    this.#next?.cancel()
  }

  #lookAfter(delay: number): void {
    if (this.#trees.active.size === 0) return this.#watches.clear()
    const { clock } = this.#context.engine
    const wait = Math.max(delay, this.#leastDelay)
    const at = clock.now() + wait
    if (this.#next !== undefined && this.#next.at <= at) return
    this.#next?.cancel()
    this.#next = { at, cancel: clock.after(wait, () => this.#startProbes()) }
  }

  /** A cycle may close behind a probe, or a probe be lost, so another follows, and another. */
  #startProbes(): void {
    const { engine, identity, ticker } = this.#context
    const now = engine.clock.now()
    const edges = this.#waits.foremost(this.#trees.enlisted)
    const [before, due] = [this.#watches, new Map<Watch, LocalTransaction>()]
    let soonest = Infinity
    this.#watches = new Map()
    this.#next = undefined
    const lookedAt = edges.length + this.#trees.enlisted.size
    this.#leastDelay = Math.min(FIRST_DELAY + lookedAt / EDGES_PER_MILLISECOND, ticker.timeout / 4)
    const longestDelay = ticker.interval * Math.max(1, before.size / PROBES_PER_TICK)
    for (const edge of edges) {
      const { awaited } = edge
      if (this.#watches.has(awaited) || !mayWait(awaited) || !leadsToYounger(edge)) continue
      const watch = before.get(awaited) ?? {
        id: identity.newId(),
        round: 0,
        dueAt: now + this.#waits.graceOf(edge),
      }
      this.#watches.set(awaited, watch)
      if (watch.dueAt <= now) {
        watch.dueAt = now + backoffDelay(++watch.round, FIRST_DELAY, longestDelay)
        due.set(watch, awaited)
      }
      soonest = Math.min(soonest, watch.dueAt)
    }
    for (const [{ id, round }, awaited] of due) {
      this.#follow({ id, round, rank: rankOf(awaited) }, awaited, true)
    }
    if (soonest < Infinity) this.#lookAfter(soonest - now)
  }

  /** A transaction cannot end while any of its descendants waits, on whichever node. */
  #follow(probe: Probe, first: LocalTransaction, isFromHere: boolean): void {
    const targets = [first]
    const isHolders = isHolderProbe(probe)
    for (const target of targets) {
      const visit = `${probe.id} ${target.id}`
      if (target.state !== 'active' || (this.#rounds.get(visit) ?? 0) >= probe.round) continue
      this.#rounds.set(visit, probe.round)
      if (isHolders && endsAtStall(this.#context, probe, target)) return
      for (const edge of this.#waits.within(target)) {
        const { awaited } = edge
        if (this.#watches.get(awaited)?.id === probe.id) return edge.breakUp()
        if (!mayWait(awaited)) continue
        if (isHolders || !isYounger(rankOf(awaited), probe.rank)) targets.push(awaited)
      }
      const member = DistributedTransaction.of(target)
      if (member === undefined) continue
      // Only its home knows where else it is at work, and each node where its procedures are.
      const nodes = busyNodesOf(member)
      if (!member.isAtHome && (isFromHere || target !== first)) nodes.add(member.home)
      for (const node of nodes) this.#send(node, `${visit} ${node}`, probe, member)
    }
  }

  #send(
    node: string,
    key: string,
    probe: Probe,
    { tree: family, id }: DistributedTransaction,
  ): void {
    const forget = (): void => void this.#sent.delete(key)
    const request = { probe, family: family.id, target: id }
    this.#sent.get(key)?.()
    this.#sent.set(key, this.#context.requests.send(node, 'probe', request, forget, forget))
  }
}

/** One that is prepared waits for no lock. */
function mayWait(contender: LockOwner): contender is LocalTransaction {
  return isLocalTransaction(contender) && contender.state === 'active'
}

/** Within one family it is not known which of the waiter's ancestors a cycle would pass through. */
function leadsToYounger({ waiter, awaited }: WaitEdge): boolean {
  if (!mayWait(waiter) || !mayWait(awaited)) return false
  const [from, to] = [rankOf(waiter), rankOf(awaited)]
  const rootOf = ({ priorities, origin }: Probe['rank']) => ({
    priorities: [priorities[0]],
    origin,
  })
  return !isYounger(rootOf(from), rootOf(to))
}

function busyNodesOf(member: DistributedTransaction, nodes = new Set<string>()): Set<string> {
  if (member instanceof HomeTransaction) for (const node of member.busyAt) nodes.add(node)
  for (const child of member.children) busyNodesOf(child, nodes)
  return nodes
}
