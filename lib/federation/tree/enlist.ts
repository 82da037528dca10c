import type { Branch, Participant } from '../../api/transaction.js'
import { handled } from '../../base/promises.js'
import { PARTICIPANT_LOCK_PREFIX } from '../../engine/index.js'
import { withParticipantTimeout } from '../node-context.js'
import type { DistributedTransaction } from './distributed-transaction.js'
import { Enlistment } from './enlistment.js'

/** Resolves with the participant's branch, once it is the transaction's turn to use it. */
export function enlist(
  tx: DistributedTransaction,
  name: string,
  participant: Participant<Branch>,
): Promise<unknown> {
  return tx.perform(
    () => tx.isolation.access(`${PARTICIPANT_LOCK_PREFIX}${tx.tree.id} ${name}`, 'write'),
    () => handled(handleOf(tx, name, participant)),
  )
}

async function handleOf(
  tx: DistributedTransaction,
  name: string,
  participant: Participant<Branch>,
): Promise<unknown> {
  const { context, enlistments, onEnlisted } = tx.tree
  const known = enlistments.get(name)
  const enlistment = known ?? new Enlistment(context, name, participant, tx, tx.root)
  if (known === undefined) {
    enlistments.set(name, enlistment)
    if (tx.root.state === 'active') tx.tree.enlisted.add(tx.tree)
    tx.tree.branches++
    tx.tree.hasBranches = true
    try {
      await withParticipantTimeout(context, name, enlistment.begun)
    } catch (error) {
      // Nothing has been done with it, so the work may go on without it, or try again.
      if (enlistments.get(name) === enlistment) enlistments.delete(name)
      void enlistment.abort(error)
      throw error
    }
    onEnlisted(enlistment, tx.root)
  } else {
    await withParticipantTimeout(context, name, enlistment.begun)
  }
  tx.checkActive()
  // Another call has given up on it meanwhile.
  if (enlistments.get(name) !== enlistment) return handleOf(tx, name, participant)
  return withParticipantTimeout(context, name, enlistment.handleFor(tx))
}
