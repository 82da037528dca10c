import { allEnded, Deferred } from '../../base/promises.js'
import type { Outcome, ParticipantEntry } from '../../engine/index.js'
import { codeOf, messageOf, PactError, quote } from '../../errors.js'
import type { NodeContext } from '../node-context.js'
import type { DistributedTransaction } from '../tree/distributed-transaction.js'
import { announceEnd } from '../tree/notices.js'
import type { Coordinator } from './coordinator.js'
import type { Voter } from './decider.js'
import type { Arbiter } from './decider.js'
import type { InDoubtTable, InDoubtTransaction } from './in-doubt-table.js'
import type { Termination } from './termination.js'

/** How long a caller waits for the arbiter. The node goes on without it. */
const TIMEOUTS_OF_PATIENCE = 4

/**
 * The coordinator's part once all have voted Yes, if an arbiter decides. It cannot save its own
 * writes with the decision, so it prepares and then obeys like any voter.
 */
export class Proposer {
  readonly #context: NodeContext
  readonly #doubts: InDoubtTable
  readonly #coordinator: Coordinator
  readonly #termination: Termination
  readonly #waiting = new Set<() => void>()

  constructor(
    context: NodeContext,
    doubts: InDoubtTable,
    coordinator: Coordinator,
    termination: Termination,
  ) {
    this.#context = context
    this.#doubts = doubts
    this.#coordinator = coordinator
    this.#termination = termination
  }

  /** Settles as the caller is to be told. */
  commit(
    root: DistributedTransaction,
    arbiter: Arbiter,
    entry: ParticipantEntry,
    voters: readonly Voter[],
  ) {
    const { clock } = this.#context.engine
    const told = new Deferred()
    const giveUp = (): void => told.reject(undecided(root.id))
    const cancel = clock.after(TIMEOUTS_OF_PATIENCE * this.#context.ticker.timeout, giveUp)
    const stopWaiting = (): void => {
      cancel()
      this.#waiting.delete(giveUp)
    }
    this.#waiting.add(giveUp)
    void told.promise.then(stopWaiting, stopWaiting)
    const doubt = this.#doubts.ensure(root.id, entry)
    const onByHand = (): void => told.reject(decidedByHand(root.id))
    this.#decide(root, arbiter, doubt, voters, onByHand)
      .finally(stopWaiting)
      .then(() => arbiter.deliver(doubt, withSelf(this.#context, voters)))
      .then(told.resolve, told.reject)
    return told.promise
  }

  /** Callers stop waiting. What is undecided stays so, for the next `federate`. */
  giveUp(): void {
    for (const giveUp of this.#waiting) giveUp()
  }

  /** Resolves if it has committed. */
  async #decide(
    root: DistributedTransaction,
    arbiter: Arbiter,
    doubt: InDoubtTransaction,
    voters: readonly Voter[],
    onByHand: () => void,
  ) {
    const awaited = (doubt.awaited = new Deferred<Outcome>())
    this.#coordinator.undecided.add(root.id)
    try {
      // Another member has had its participants abort.
      if (doubt.outcome !== undefined) throw outrun()
      await this.#prepare(root, arbiter, doubt)
      doubt.proposal = withSelf(this.#context, voters)
      void this.#termination.advance(doubt)
      const outcome = await awaited.promise
      // Unless an operator has been at work, carrying it out has only just begun.
      if (!this.#context.engine.inDoubt.has(root.id)) onByHand()
      if (outcome === 'aborted') throw outrun()
    } catch (error) {
      this.#abort(root, doubt, error)
      throw error
    } finally {
      this.#coordinator.undecided.delete(root.id)
    }
  }

  async #prepare(
    root: DistributedTransaction,
    arbiter: Arbiter,
    doubt: InDoubtTransaction,
  ): Promise<void> {
    doubt.isBusy = true
    try {
      await allEnded([
        arbiter.enrol?.(doubt, root.id) ?? Promise.resolve(),
        this.#doubts.prepareStore(root, doubt),
      ])
    } catch (error) {
      // Whether or not the prepare was saved, no commit will be proposed.
      if (codeOf(error) !== 'PACT_OUTCOME_UNKNOWN') throw error
      const message = `The transaction did not commit, since preparing it failed. ${messageOf(error)}`
      throw new PactError('PACT_IO', message, { cause: error })
    }
  }

  #abort(root: DistributedTransaction, doubt: InDoubtTransaction, reason: unknown): void {
    // It is still active if it could not even begin to prepare.
    root.fail(reason)
    doubt.isBusy = false
    void this.#doubts.finish(doubt, 'aborted')
    for (const [node] of doubt.others) announceEnd(this.#context, node, root.id)
  }
}

/** It is among them already if any of its participants has voted Yes. */
function withSelf({ name, identity }: NodeContext, voters: readonly Voter[]): readonly Voter[] {
  const isThere = voters.some(([node]) => node === name)
  return isThere ? voters : [...voters, [name, identity.incarnation, []]]
}

function outrun(): PactError {
  const message =
    'The transaction did not commit: a node gave up waiting for its decision or was restarted, ' +
    'or etcd has lost its record of this node. Run it again.'
  return new PactError('PACT_UNREACHABLE', message)
}

function undecided(family: string): PactError {
  const message =
    `The transaction ${quote(family)} was proposed for commit, but etcd or a majority of its nodes ` +
    'did not answer in time. It will commit everywhere or nowhere, and keeps its locks until then.'
  return new PactError('PACT_OUTCOME_UNKNOWN', message)
}

function decidedByHand(family: string): PactError {
  const message =
    `The transaction ${quote(family)} was decided by hand in this store. The other nodes follow ` +
    'its arbiter, which may have decided otherwise.'
  return new PactError('PACT_OUTCOME_UNKNOWN', message)
}
