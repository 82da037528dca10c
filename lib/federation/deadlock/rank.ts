import type { LocalTransaction } from '../../engine/index.js'
import type { Probe } from '../messages/protocol.js'

/** A transaction's place in an order on which all nodes agree, and each store's locks too. */
export type Rank = Probe['rank']

export function rankOf(tx: LocalTransaction): Rank {
  const priorities: number[] = []
  for (let at: LocalTransaction | undefined = tx; at; at = at.parent)
    priorities.unshift(at.priority)
  return { priorities, origin: tx.origin }
}

/** By the priorities where two lines part. Of one line, the ancestor counts as the younger. */
export function isYounger(a: Rank, b: Rank): boolean {
  if (a.priorities[0] === b.priorities[0] && a.origin !== b.origin) return a.origin > b.origin
  const parting = a.priorities.findIndex((priority, i) => priority !== b.priorities[i])
  if (parting < 0) return a.priorities.length < b.priorities.length
  return parting < b.priorities.length && a.priorities[parting] > b.priorities[parting]
}
