import { allEnded, Deferred } from '../../base/promises.js'
import type { Outcome, ParticipantEntry } from '../../engine/index.js'
import { codeOf, messageOf, PactError, quote } from '../../errors.js'
import type { NodeContext } from '../node-context.js'
import type { DistributedTransaction } from '../tree/distributed-transaction.js'
import { announceEnd } from '../tree/notices.js'
import type { Coordinator } from './coordinator.js'
import type { Arbiter, Voter } from './decider.js'
import type { InDoubtTable, InDoubtTransaction } from './in-doubt-table.js'

/** How long a caller waits for the arbiter. The node itself goes on for as long as it takes. */
const TIMEOUTS_FOR_CALLER = 4

/**
 * The coordinator's part of a commit that an arbiter decides, once all have voted Yes. The
 * coordinator cannot save its own writes together with a decision that is made elsewhere. So it
 * prepares its store, proposes to commit, and then obeys the outcome like any voter.
 */
export class Proposer {
  readonly #context: NodeContext
  readonly #inDoubt: InDoubtTable
  readonly #coordinator: Coordinator
  /** For each caller that awaits an arbiter, the function that ends its wait. */
  readonly #waitingCallers = new Set<() => void>()

  constructor(context: NodeContext, inDoubt: InDoubtTable, coordinator: Coordinator) {
    this.#context = context
    this.#inDoubt = inDoubt
    this.#coordinator = coordinator
  }

  /**
   * Returns the caller's result. It resolves once the transaction has committed and each voter has
   * been tried, and rejects if the transaction has aborted or its outcome is unknown.
   */
  commit(
    root: DistributedTransaction,
    arbiter: Arbiter,
    entry: ParticipantEntry,
    yesVoters: readonly Voter[],
  ): Promise<void> {
    const { engine, ticker } = this.#context
    const result = new Deferred()
    const giveUp = (): void => result.reject(undecided(root.id))
    const cancelTimer = engine.clock.after(TIMEOUTS_FOR_CALLER * ticker.timeout, giveUp)
    const stopWaiting = (): void => {
      cancelTimer()
      this.#waitingCallers.delete(giveUp)
    }
    this.#waitingCallers.add(giveUp)
    void result.promise.then(stopWaiting, stopWaiting)

    const tx = this.#inDoubt.ensure(root.id, entry)
    const voters = withSelf(this.#context, yesVoters)
    const onDecidedByHand = (): void => result.reject(decidedByHand(root.id))
    this.#decide(root, arbiter, tx, voters, onDecidedByHand)
      .finally(stopWaiting)
      .then(() => arbiter.deliver(tx, voters))
      .then(result.resolve, result.reject)
    return result.promise
  }

  /** Ends every caller's wait. What is undecided stays so, for the next `federate`. */
  giveUp(): void {
    for (const giveUp of this.#waitingCallers) giveUp()
  }

  /** Prepares and proposes. Resolves if the outcome is a commit, and else aborts and rejects. */
  async #decide(
    root: DistributedTransaction,
    arbiter: Arbiter,
    tx: InDoubtTransaction,
    voters: readonly Voter[],
    onDecidedByHand: () => void,
  ): Promise<void> {
    const decision = new Deferred<Outcome>()
    this.#coordinator.undecided.add(root.id)
    try {
      // Another member of a three-phase commit has already made this node's participants abort.
      if (tx.outcome !== undefined) throw abortedByArbiter()
      tx.beginProposal({ voters, onOutcome: decision.resolve })
      await prepare(root, arbiter, tx)
      tx.propose()
      // This never resolves if the transaction is stranded, or the node closes first. The caller is
      // then answered by `giveUp`, and the id and the ballot stay undecided for this incarnation.
      const outcome = await decision.promise
      // The outcome has not been applied yet, so only an operator can have ended it in the store.
      if (!this.#context.engine.inDoubt.has(root.id)) onDecidedByHand()
      if (outcome === 'aborted') throw abortedByArbiter()
    } catch (error) {
      this.#abort(root, arbiter, tx, error)
      throw error
    } finally {
      this.#coordinator.undecided.delete(root.id)
    }
  }

  #abort(
    root: DistributedTransaction,
    arbiter: Arbiter,
    tx: InDoubtTransaction,
    reason: unknown,
  ): void {
    // The root is still active if it could not even begin to prepare.
    root.fail(reason)
    void tx.finish('aborted')
    if (tx.outcome === 'aborted' && tx.ballot !== undefined) arbiter.dropBallot?.(tx.ballot)
    for (const [node] of tx.others) announceEnd(this.#context, node, root.id)
  }
}

async function prepare(
  root: DistributedTransaction,
  arbiter: Arbiter,
  tx: InDoubtTransaction,
): Promise<void> {
  try {
    await allEnded([arbiter.enrol?.(tx, root.id) ?? Promise.resolve(), tx.prepareStore(root)])
  } catch (error) {
    if (codeOf(error) !== 'PACT_OUTCOME_UNKNOWN') throw error
    // Whether or not the prepare was saved, no commit will be proposed, so the outcome is known.
    const message = `The transaction did not commit, since preparing it failed. ${messageOf(error)}`
    throw new PactError('PACT_IO', message, { cause: error })
  }
}

/** Adds the coordinator, which is a voter already if any of its participants has voted Yes. */
function withSelf({ name, identity }: NodeContext, voters: readonly Voter[]): readonly Voter[] {
  const isThere = voters.some(([node]) => node === name)
  return isThere ? voters : [...voters, [name, identity.incarnation, []]]
}

function abortedByArbiter(): PactError {
  const message =
    'The transaction did not commit: a node gave up waiting for its decision or was restarted, ' +
    'or etcd has lost its record of this node. Run it again.'
  return new PactError('PACT_UNREACHABLE', message)
}

function undecided(id: string): PactError {
  const message =
    `The transaction ${quote(id)} was proposed for commit, but etcd or a majority of its nodes ` +
    'did not answer in time. It will commit everywhere or nowhere, and keeps its locks until then.'
  return new PactError('PACT_OUTCOME_UNKNOWN', message)
}

function decidedByHand(id: string): PactError {
  const message =
    `The transaction ${quote(id)} was decided by hand in this store. The other nodes follow ` +
    'its arbiter, which may have decided otherwise.'
  return new PactError('PACT_OUTCOME_UNKNOWN', message)
}
