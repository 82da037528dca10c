import type { LocalTransaction } from '../../engine/index.js'
import { gaveWay } from '../failures.js'
import type { Probe } from '../messages/protocol.js'
import type { NodeContext } from '../node-context.js'
import { DistributedTransaction } from '../tree/distributed-transaction.js'
import { announceVictim } from '../tree/notices.js'
import { isYounger, rankOf } from './rank.js'

// A guest knows that a branch is stalled, but not by whom: it may be a branch of any node. So a
// transaction whose branch lies idle sends a probe along its own waits. If that meets a stalled
// one, a deadlock is assumed, and the younger of the two gives way. Its id says whose it is:
//
//     holder_<family>_<random>

const MARK = 'holder_'

/** Each call of the result gives the next round. */
export function holderProbes({ engine }: NodeContext, root: DistributedTransaction): () => Probe {
  let id: string | undefined
  let round = 0
  return () => {
    id ??= `${MARK}${root.id}_${engine.clock.randomBytes(4).toString('hex')}`
    return { id, round: ++round, rank: rankOf(root.local) }
  }
}

export function isHolderProbe({ id }: Probe): boolean {
  return id.startsWith(MARK)
}

/** Whether the probe has met a stall in the target, and ends there. */
export function endsAtStall(context: NodeContext, probe: Probe, target: LocalTransaction): boolean {
  const member = DistributedTransaction.of(target)
  if (member === undefined) return false
  const [, family] = probe.id.split('_')
  const isOwn = member.tree.id === family
  for (const { host, user } of member.tree.enlistments.values()) {
    if (host.stall === undefined || !target.encloses(user)) continue
    if (!host.stall.onMet(isOwn ? 'itself' : 'another') || isOwn) continue
    if (isYounger(rankOf(member.root.local), probe.rank)) host.abort(gaveWay())
    else announceVictim(context, probe.rank.origin, family, family)
    return true
  }
  return false
}
