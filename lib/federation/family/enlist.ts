import type { Branch, Participant } from '../../api/transaction.js'
import { handled } from '../../base/promises.js'
import { TURN } from '../../codec/key-range.js'
import { inTime } from '../in-time.js'
import { Enlistment } from './enlistment.js'
import type { Member } from './member.js'

/** Resolves with the participant's branch, once it is the transaction's turn to use it. */
export function enlist(
  tx: Member,
  name: string,
  participant: Participant<Branch>,
): Promise<unknown> {
  return tx.perform(
    () => tx.isolation.access(`${TURN}${tx.family.id} ${name}`, 'write'),
    () => handled(handleOf(tx, name, participant)),
  )
}

async function handleOf(
  tx: Member,
  name: string,
  participant: Participant<Branch>,
): Promise<unknown> {
  const { site, enlistments, onEnlisted } = tx.family
  const known = enlistments.get(name)
  const enlistment = known ?? new Enlistment(site, name, participant, tx, tx.root)
  if (known === undefined) {
    enlistments.set(name, enlistment)
    if (tx.root.state === 'active') tx.family.enlisted.add(tx.family)
    tx.family.branches++
    tx.family.hasBranches = true
    try {
      await inTime(site, name, enlistment.begun)
    } catch (error) {
      // Nothing has been done with it, so the work may go on without it, or try again.
      if (enlistments.get(name) === enlistment) enlistments.delete(name)
      void enlistment.abort(error)
      throw error
    }
    onEnlisted(enlistment, tx.root)
  } else {
    await inTime(site, name, enlistment.begun)
  }
  tx.checkActive()
  // Another call has given up on it meanwhile.
  if (enlistments.get(name) !== enlistment) return handleOf(tx, name, participant)
  return inTime(site, name, enlistment.handleFor(tx))
}
