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
import { endsAtStall, holderProbes, isHolderProbe } from './hidden-waits.js'
import { isYounger, rankOf, NodeWaitsFor } from './waits-for.js'

/**
 * The milliseconds before a wait gets its first probe. Most waits are over sooner. Each further
 * probe waits twice as long.
 */
const FIRST_DELAY = 1
/**
 * The pause between two looks at the waits grows by a millisecond for this many edges, so that
 * looking takes only a share of the time.
 */
const EDGES_PER_MILLISECOND = 50
/** With more transactions to probe for than this, each is probed for less than once in a tick. */
const PROBES_PER_TICK = 256
const ROUNDS_KEPT = 2 ** 14

/**
 * The rounds of probes for one awaited transaction, which all of its waiters at this node share.
 */
interface ProbeSchedule {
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
  readonly #waits: NodeWaitsFor
  #schedules = new Map<LockOwner, ProbeSchedule>()
  /**
   * For each probe and transaction, the last round that has visited it. A round visits each
   * transaction once.
   */
  readonly #rounds: ExpiringMap<number>
  /** The probes that are being sent, so that a later round can cancel an earlier one. */
  readonly #sent = new Map<string, Cancel>()
  #next: { at: number; cancel: Cancel } | undefined
  #leastDelay = FIRST_DELAY

  constructor(context: NodeContext, trees: TransactionTrees) {
    this.#context = context
    this.#trees = trees
    this.#rounds = new ExpiringMap({ lifetime: context.ticker.timeouts(1), capacity: ROUNDS_KEPT })
    this.#waits = new NodeWaitsFor(context, () => this.#scheduleProbes(0))
    trees.onEnlisted = (enlistment, root) => {
      this.#waits.watch(enlistment, root)
      const nextProbe = holderProbes(context, root)
      enlistment.host.probe = () => this.#follow(nextProbe(), root.local, true)
    }
  }

  receive({ probe, family: treeId, target }: Request<'probe'>): void {
    const distributed = this.#trees.member(treeId, target)
    if (distributed !== undefined) this.#follow(probe, distributed.local, false)
  }

  tick(): void {
    this.#rounds.tick()
  }

  close(): void {
    this.#waits.close()
    this.#next?.cancel()
  }

  #scheduleProbes(delay: number): void {
    if (this.#trees.active.size === 0) return this.#schedules.clear()
    const { clock } = this.#context.engine
    const wait = Math.max(delay, this.#leastDelay)
    const at = clock.now() + wait
    if (this.#next !== undefined && this.#next.at <= at) return
    this.#next?.cancel()
    this.#next = { at, cancel: clock.after(wait, () => this.#startProbes()) }
  }

  /**
   * Starts the probes that are due. A cycle may close behind a probe, or a probe may be lost, so
   * they are repeated.
   */
  #startProbes(): void {
    const { engine, identity, ticker } = this.#context
    const now = engine.clock.now()
    const edges = this.#waits.leadingEdges(this.#trees.enlisted)
    const [before, due] = [this.#schedules, new Map<ProbeSchedule, LocalTransaction>()]
    let soonest = Infinity
    this.#schedules = new Map()
    this.#next = undefined
    const lookedAt = edges.length + this.#trees.enlisted.size
    this.#leastDelay = Math.min(FIRST_DELAY + lookedAt / EDGES_PER_MILLISECOND, ticker.timeout / 4)
    const longestDelay = ticker.interval * Math.max(1, before.size / PROBES_PER_TICK)
    for (const edge of edges) {
      const { awaited } = edge
      if (this.#schedules.has(awaited) || !mayWait(awaited) || !leadsToYounger(edge)) continue
      const schedule = before.get(awaited) ?? {
        id: identity.newId(),
        round: 0,
        dueAt: now + this.#waits.probeDelayOf(edge),
      }
      this.#schedules.set(awaited, schedule)
      if (schedule.dueAt <= now) {
        schedule.dueAt = now + backoffDelay(++schedule.round, FIRST_DELAY, longestDelay)
        due.set(schedule, awaited)
      }
      soonest = Math.min(soonest, schedule.dueAt)
    }
    for (const [{ id, round }, awaited] of due) {
      this.#follow({ id, round, rank: rankOf(awaited) }, awaited, true)
    }
    if (soonest < Infinity) this.#scheduleProbes(soonest - now)
  }

  /**
   * Takes a probe along the waits at this node, and sends it on to other nodes. A transaction
   * cannot end while any of its descendants waits, on whichever node, so their waits count as its
   * own.
   */
  #follow(probe: Probe, first: LocalTransaction, isFromHere: boolean): void {
    const targets = [first]
    const isFromHolder = isHolderProbe(probe)
    for (const target of targets) {
      const visit = `${probe.id} ${target.id}`
      if (target.state !== 'active' || (this.#rounds.get(visit) ?? 0) >= probe.round) continue
      this.#rounds.set(visit, probe.round)
      if (isFromHolder && endsAtStall(this.#context, probe, target)) return
      for (const edge of this.#waits.within(target)) {
        const { awaited } = edge
        if (this.#schedules.get(awaited)?.id === probe.id) return edge.breakUp()
        if (!mayWait(awaited)) continue
        if (isFromHolder || !isYounger(rankOf(awaited), probe.rank)) targets.push(awaited)
      }
      const distributed = DistributedTransaction.of(target)
      if (distributed === undefined) continue
      // Only a transaction's home node knows where else it is at work, and only the node that runs
      // one of its procedures knows where that procedure is at work.
      const nodes = busyNodesOf(distributed)
      if (!distributed.isAtHome && (isFromHere || target !== first)) nodes.add(distributed.home)
      for (const node of nodes) this.#send(node, `${visit} ${node}`, probe, distributed)
    }
  }

  #send(node: string, key: string, probe: Probe, { tree, id }: DistributedTransaction): void {
    const forget = (): void => void this.#sent.delete(key)
    const request = { probe, family: tree.id, target: id }
    this.#sent.get(key)?.()
    this.#sent.set(key, this.#context.requests.send(node, 'probe', request, forget, forget))
  }
}

/** Only an active transaction can wait for a lock. */
function mayWait(owner: LockOwner): owner is LocalTransaction {
  return isLocalTransaction(owner) && owner.state === 'active'
}

/**
 * True if a probe should start at this edge. An edge within one tree always gets one, because it is
 * not known which of the waiter's ancestors a cycle would pass through.
 */
function leadsToYounger({ waiter, awaited }: WaitEdge): boolean {
  if (!mayWait(waiter) || !mayWait(awaited)) return false
  const [from, to] = [rankOf(waiter), rankOf(awaited)]
  const rootOf = ({ priorities, origin }: Probe['rank']) => ({
    priorities: [priorities[0]],
    origin,
  })
  return !isYounger(rootOf(from), rootOf(to))
}

function busyNodesOf(distributed: DistributedTransaction, nodes = new Set<string>()): Set<string> {
  if (distributed instanceof HomeTransaction) for (const node of distributed.busyAt) nodes.add(node)
  for (const child of distributed.children) busyNodesOf(child, nodes)
  return nodes
}
