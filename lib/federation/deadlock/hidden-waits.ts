import type { Contender } from '../../concurrency/concurrency-control.js'
import { gaveWay } from '../failures.js'
import { Member } from '../family/member.js'
import type { Site } from '../site.js'
import { isYounger, rankOf } from './rank.js'

const TICKS_BEFORE_GIVING_WAY = 2

/**
 * No probe can follow a wait inside a participant that is no store. So if two families that both use
 * one have stood in each other's way here for a while, a deadlock is assumed: the younger gives way.
 */
export class HiddenWaits {
  readonly #site: Site
  #ages = new Map<object, number>()

  constructor(site: Site) {
    this.#site = site
  }

  tick(): void {
    const { participants, engine } = this.#site
    if (participants.size === 0) return
    const before = this.#ages
    this.#ages = new Map()
    for (const { wait, waiter, awaited } of engine.control.waitsFor.edges()) {
      const [a, b] = [enlistedRootOf(waiter), enlistedRootOf(awaited)]
      if (a === undefined || b === undefined || a === b) continue
      const age = (before.get(wait) ?? -1) + 1
      this.#ages.set(wait, age)
      if (age >= TICKS_BEFORE_GIVING_WAY) (isYounger(rankOf(a), rankOf(b)) ? a : b).abort(gaveWay())
    }
  }
}

function enlistedRootOf(contender: Contender): Member | undefined {
  if (!(contender instanceof Member) || contender.state !== 'active') return undefined
  const enlistments = [...contender.family.enlistments.values()]
  return enlistments.some(({ inStore }) => inStore === undefined) ? contender.root : undefined
}
