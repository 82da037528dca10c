import type { Transaction } from '../../transaction/transaction.js'
import { gaveWay } from '../failures.js'
import { encloses } from '../family/kinship.js'
import { Member } from '../family/member.js'
import { announceVictim } from '../family/notices.js'
import type { Probe } from '../messages/protocol.js'
import type { Site } from '../site.js'
import { isYounger, rankOf } from './rank.js'

// A guest knows that a branch is stalled, but not by whom: it may be a branch of any node. So a
// transaction whose branch lies idle sends a probe along its own waits. If that meets a stalled
// one, a deadlock is assumed, and the younger of the two gives way. Its id says whose it is:
//
//     holder_<family>_<random>

const MARK = 'holder_'

/** Each call of the result gives the next round. */
export function holderProbes({ engine }: Site, root: Member): () => Probe {
  let id: string | undefined
  let round = 0
  return () => {
    id ??= `${MARK}${root.id}_${engine.clock.randomBytes(4).toString('hex')}`
    return { id, round: ++round, rank: rankOf(root) }
  }
}

export function isHolderProbe({ id }: Probe): boolean {
  return id.startsWith(MARK)
}

/** Whether the probe has met a stall in the target, and ends there. */
export function endsAtStall(site: Site, probe: Probe, target: Transaction): boolean {
  if (!(target instanceof Member)) return false
  const [, family] = probe.id.split('_')
  const isOwn = target.family.id === family
  for (const { host, user } of target.family.enlistments.values()) {
    if (host.stall === undefined || !encloses(target, user)) continue
    if (!host.stall.onMet(isOwn ? 'itself' : 'another') || isOwn) continue
    if (isYounger(rankOf(target.root), probe.rank)) host.abort(gaveWay())
    else announceVictim(site, probe.rank.origin, family, family)
    return true
  }
  return false
}
