import { ReadWriteSet } from '../../../dist/concurrency/read-write-set.js'
import { Attempt, Rounds } from '../../../dist/federation/commit/three-phase.js'
import { EdgeChasing } from '../../../dist/federation/deadlock/edge-chasing.js'
import { TransactionTrees } from '../../../dist/federation/tree/transaction-trees.js'
import { Orphans } from '../../../dist/federation/tree/orphans.js'
import { LogManager } from '../../../dist/recovery/log/log-manager.js'
import { ShadowManager } from '../../../dist/recovery/shadow/shadow-manager.js'
import { Transaction } from '../../../dist/transaction/transaction.js'

// Each takes one protection away, from outside and for the rest of the process.

function withoutSyncOf(matches) {
  for (const { prototype } of [LogManager, ShadowManager]) {
    const { save } = prototype
    prototype.save = function ({ entries, versions, mustSync }) {
      return save.call(this, { entries, versions, mustSync: mustSync && !entries.some(matches) })
    }
  }
}

export const nothing = () => undefined

export const withoutSyncOfDecisions = () =>
  withoutSyncOf(({ kind, id }) => kind === 'metadata' && id.startsWith('commit'))

export const withoutSyncOfPrepares = () => withoutSyncOf(({ kind }) => kind === 'prepare')

export const withoutSyncOfCommits = () => withoutSyncOf(({ kind }) => kind === 'decide')

/** A node that has restarted cannot be told from one that has not. */
export function withoutStamps() {
  const { open } = TransactionTrees.prototype
  TransactionTrees.prototype.open = function (id, coordinator) {
    return open.call(this, id, coordinator, id)
  }
}

export function withoutProbes() {
  EdgeChasing.prototype.receive = nothing
}

export function withoutOrphanChecks() {
  Orphans.prototype.tick = nothing
}

export const withoutSyncOfRounds = () =>
  withoutSyncOf(({ kind, id, text }) => kind === 'metadata' && id.startsWith('round') && text)

/** As in the textbook: a leader goes on with whoever has answered. */
export function withoutQuorums() {
  const { propose } = Attempt.prototype
  Attempt.prototype.propose = async function (outcome) {
    return (await propose.call(this, outcome)) ?? outcome
  }
}

export function withoutMemoryOfCommits() {
  const { save } = Rounds.prototype
  Rounds.prototype.save = async function (id, round) {
    return round.hasCommitted ? this.erase(id) : save.call(this, id, round)
  }
}

/** Commits still abort their rivals, but nothing is checked against what is prepared. */
export function withoutValidation() {
  ReadWriteSet.prototype.validate = nothing
}

export function withoutReadsAtVoters() {
  Transaction.prototype.mustPrepare = function () {
    return this.hasWrites
  }
}

/** As in the textbook: a writer does not wait for earlier readers. */
export function withoutWaitsForEarlier() {
  const { blocks } = ReadWriteSet.prototype
  ReadWriteSet.prototype.blocks = function (request) {
    const isOnlyReader = request.kind === 'key' && !request.lock.writers.includes(this)
    const isExempt =
      isOnlyReader && this.root !== request.locker.root && !request.locker.takesOrdinaryLocks
    return !isExempt && blocks.call(this, request)
  }
}
