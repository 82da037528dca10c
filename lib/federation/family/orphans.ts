import { abandoned, orphaned } from '../failures.js'
import type { Reply, Request } from '../messages/protocol.js'
import type { Site } from '../site.js'
import type { Families } from './families.js'
import type { Family, Member } from './member.js'

const TICKS_BETWEEN_CHECKS = 3

interface Watch {
  checkAt: number
  /** The homes that have yet to answer. */
  readonly asked: Set<string>
}

/**
 * Finds stand-ins whose transactions have ended, or whose homes have died, by asking those homes.
 * An abort is announced, so this is for when the announcement or the announcer is lost.
 */
export class Orphans {
  readonly #site: Site
  readonly #families: Families
  readonly #watches = new WeakMap<Family, Watch>()

  constructor(site: Site, families: Families) {
    this.#site = site
    this.#families = families
  }

  tick(): void {
    const { ticks } = this.#site.pulse
    for (const family of this.#families.active.values()) {
      const watch = this.#watches.get(family)
      if (watch === undefined) {
        this.#watches.set(family, { checkAt: ticks + 1, asked: new Set() })
      } else if (ticks >= watch.checkAt) {
        watch.checkAt = ticks + TICKS_BETWEEN_CHECKS
        for (const [home, standIns] of standInsByHome(family)) this.#ask(home, standIns, watch)
      }
    }
  }

  /**
   * A provisional commit may yet count, and so may all of a family that has voted here. A victim's
   * work is left for its coordinator to end, which would otherwise find it lost and not try again.
   */
  status({ family, ids }: Request<'getStatus'>, asker: string): Reply<'getStatus'> {
    const how = this.#families.endings.get(family)?.how
    if (how === 'voted' || how === 'victim') return { ended: [] }
    return { ended: ids.filter((id) => hasEnded(this.#families.member(family, id), asker)) }
  }

  #ask(home: string, standIns: Member[], { asked }: Watch): void {
    if (asked.has(home)) return
    asked.add(home)
    const { family } = standIns[0]
    this.#site.requests.send(
      home,
      'getStatus',
      { family: family.id, ids: standIns.map(({ id }) => id) },
      ({ ended }) => {
        asked.delete(home)
        for (const id of ended) {
          const member = family.members.get(id)
          if (member?.home === home) member.fail(orphaned())
        }
      },
      (error) => {
        asked.delete(home)
        for (const standIn of standIns) standIn.fail(abandoned(home, error))
      },
    )
  }
}

/**
 * No parent inherits at a node where nothing counts, yet a failed child may have left locks there.
 */
function hasEnded(member: Member | undefined, asker: string): boolean {
  if (member === undefined || member.state === 'aborted') return true
  return member.state === 'committed' && member.visits.stampAt(asker) === undefined
}

function standInsByHome(family: Family): Map<string, Member[]> {
  const byHome = new Map<string, Member[]>()
  const visit = (member: Member): void => {
    if (!member.isAtHome) {
      const standIns = byHome.get(member.home) ?? []
      byHome.set(member.home, standIns)
      standIns.push(member)
    }
    member.children.forEach(visit)
  }
  const root = family.members.get(family.id)
  if (root !== undefined) visit(root)
  return byHome
}
