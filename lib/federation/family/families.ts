import { ignore } from '../../base/promises.js'
import type { Transaction } from '../../transaction/transaction.js'
import { lostWork, orphaned } from '../failures.js'
import type { Loss, Reply, Request, Step } from '../messages/protocol.js'
import { Recent } from '../recent.js'
import type { Site } from '../site.js'
import type { Family, Member } from './member.js'
import { StandIn } from './stand-in.js'

const ENDINGS_KEPT = 1024

/** How a family left this node. */
export interface Ending {
  readonly stamp: string | undefined
  how: 'victim' | 'aborted' | 'voted' | 'read-only'
}

/** The families that are active at this node, and some that lately were. */
export class Families {
  /** If so, no family is let in from outside. */
  isClosing = false
  onEnlisted: Family['onEnlisted'] = ignore
  readonly active = new Map<string, Family>()
  /**
   * Turns away late messages. One that comes later still makes a new record with a new stamp, which
   * cannot commit, and is soon found to be an orphan.
   */
  readonly endings: Recent<Ending>
  readonly #site: Site
  /** Tries that met a conflict, by rank. The next one's locking learns from them. */
  readonly #lastTries: Recent<Transaction>

  constructor(site: Site) {
    this.#site = site
    this.endings = new Recent(site.pulse, 1, ENDINGS_KEPT)
    this.#lastTries = new Recent(site.pulse, 1, ENDINGS_KEPT)
  }

  open(id: string, coordinator: string, stamp: string): Family {
    const family = {
      site: this.#site,
      id,
      coordinator,
      stamp,
      members: new Map(),
      enlistments: new Map(),
      onEnd: this.#onEnd,
      onEnlisted: this.onEnlisted,
    }
    this.active.set(id, family)
    return family
  }

  member(family: string, id: string = family): Member | undefined {
    return this.active.get(family)?.members.get(id)
  }

  /** The last of the lineage, which is made along with its ancestors if need be and may be. */
  standIn(lineage: readonly Step[], stamp: string | undefined): StandIn | Loss {
    const [id] = lineage[0]
    let member = this.member(id) ?? (stamp === undefined ? this.#admit(lineage[0]) : undefined)
    if (member === undefined) return this.lossOfFamily(id)
    const { family } = member
    if (stamp !== undefined && stamp !== family.stamp) return LOST
    for (const step of lineage.slice(1)) {
      const known = family.members.get(step[0])
      if (known === undefined && (member.state !== 'active' || step[1] === this.#site.name))
        return lossOf(member)
      member = known ?? new StandIn(family, member, step)
    }
    return member instanceof StandIn ? member : LOST
  }

  lossOfFamily(id: string): Loss {
    return this.endings.get(id)?.how === 'victim' ? { outcome: 'victim', id } : LOST
  }

  /** An abort may overtake the work that it is for, so it leaves a mark even then. */
  abort({ lineage, keepReads, reliedOn }: Request<'doAbort'>): Reply<'doAbort'> {
    const [id] = lineage[0]
    const wasVictim =
      this.endings.get(id)?.how === 'victim' ||
      reliedOn.some((child) => this.member(id, child)?.isConflict)
    const member = lineage.length > 1 ? this.standIn(lineage, undefined) : this.member(id)
    if (member instanceof StandIn) {
      if (keepReads) member.fail(orphaned())
      else member.giveWay(orphaned())
    }
    if (lineage.length === 1 && !wasVictim) {
      // Whatever it gave way to, no deadlock here was the cause.
      const { stamp, how = 'aborted' } = this.endings.get(id) ?? {}
      this.endings.set(id, { stamp, how: how === 'victim' ? 'aborted' : how })
    }
    return { wasVictim }
  }

  /** Ends the work of other nodes' transactions. */
  abortGuests(): void {
    for (const { id } of this.active.values()) {
      const root = this.member(id)
      if (root instanceof StandIn) root.fail(lostWork(this.#site.name))
    }
  }

  tick(): void {
    this.endings.tick()
    this.#lastTries.tick()
  }

  #admit(step: Step): Member | undefined {
    const [id, coordinator, priority] = step
    const { name, identity, engine } = this.#site
    if (this.isClosing || coordinator === name || this.endings.get(id)) return undefined
    engine.priorities.witness(priority)
    const lastTry = this.#lastTries.get(`${priority} ${coordinator}`)
    return new StandIn(this.open(id, coordinator, identity.newId()), undefined, step, lastTry)
  }

  readonly #onEnd = (root: Member): void => {
    const { id, stamp, coordinator } = root.family
    this.active.delete(id)
    if (root.isAtHome) return
    const how = root.state !== 'aborted' ? 'voted' : root.isConflict ? 'victim' : 'aborted'
    this.endings.set(id, { stamp, how })
    if (root.isConflict) this.#lastTries.set(`${root.priority} ${coordinator}`, root)
  }
}

const LOST: Loss = { outcome: 'lost' }

/** Why a member that is no longer active can do nothing more. */
export function lossOf(member: Member): Loss {
  let loss = LOST
  for (let at: Member | undefined = member; at !== undefined; at = at.parent) {
    if (at.isConflict) loss = { outcome: 'victim', id: at.id }
  }
  return loss
}
