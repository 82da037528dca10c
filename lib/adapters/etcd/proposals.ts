import type { Cancel, Clock } from '../../base/clock.js'
import { Deque } from '../../base/deque.js'
import { Deferred } from '../../base/promises.js'
import type { Outcome } from '../../engine/index.js'
import type { RegistryUser } from '../../federation/commit/registry.js'
import type { Cluster } from './cluster.js'
import { decisionValue, textOf, type Floor, type Layout } from './layout.js'
import {
  MAX_OPERATIONS,
  transaction,
  type Answer,
  type Operation,
  type Transaction,
} from './transactions.js'

// Proposals of decisions, and their batching. The first proposal for a ballot wins, and each later
// one learns the outcome that stands.

/** `'unknown'` means that this cluster cannot be the one that the ballot's coordinator used. */
export type ProposalOutcome = Outcome | 'unknown'

/** etcd counts the longest list in a nested transaction, which is a proposal's three conditions. */
const OPERATIONS_OF_A_PROPOSAL = 3

/** One etcd transaction, which writes a decision only if its ballot is open and has none yet. */
export class Proposal {
  readonly key: string
  readonly transaction: Transaction
  /** An upper bound on the bytes that this proposal adds to a request. */
  readonly bytes: number
  readonly #layout: Layout
  readonly #serial: number
  readonly #outcome: Outcome

  constructor(layout: Layout, serial: number, text: string | undefined) {
    const key = layout.decisionKey(serial)
    const value = decisionValue(text)
    this.key = key
    this.transaction = transaction(
      [{ kind: 'revision', key, revision: '0' }, ...layout.floorIsBelow(serial + 1)],
      [{ kind: 'put', key, value }],
      [
        { kind: 'get', key },
        { kind: 'get', key: layout.floorKey },
      ],
    )
    this.bytes = 8 * Buffer.byteLength(key) + Buffer.byteLength(value)
    this.#layout = layout
    this.#serial = serial
    this.#outcome = text === undefined ? 'aborted' : 'committed'
  }

  outcomeIn({ succeeded, found }: Answer): ProposalOutcome {
    if (succeeded) return this.#outcome
    const existing = found.find(({ key }) => key === this.key)
    if (existing !== undefined) return textOf(existing) === undefined ? 'aborted' : 'committed'
    const floor = this.#layout.floorIn(found)
    return floor !== undefined && this.#wasClosedBy(floor) ? 'aborted' : 'unknown'
  }

  #wasClosedBy(floor: Floor): boolean {
    if (this.#layout.owns(floor)) return floor.serial > this.#serial
    const { life } = this.#layout.incarnation
    return floor.firstLife <= life && life <= floor.life
  }
}

const MAX_PROPOSALS = MAX_OPERATIONS - OPERATIONS_OF_A_PROPOSAL
/** A request holds a third of what etcd takes by default. A larger proposal goes alone. */
const MAX_BYTES = 512 * 1024
/** With this many requests under way, proposals gather until one ends, or for `LONGEST_WAIT` ms. */
const BUSY = 2
const LONGEST_WAIT = 20
/** More requests would only queue in etcd, where they time out and are sent again. */
const MAX_UNDER_WAY = 4

interface QueuedProposal {
  readonly proposal: Proposal
  readonly answer: Deferred<Answer>
  readonly outcome: Promise<ProposalOutcome>
  readonly since: number
}

/**
 * Puts proposals that are made at about the same time into one request. The proposals of a burst
 * wait here, in order, for as long as etcd keeps answering.
 */
export class Batcher {
  readonly #cluster: Cluster
  readonly #clock: Clock
  readonly #timeout: number
  readonly #longestWait: number
  readonly #neverRun: Operation
  readonly #queue = new Deque<QueuedProposal>()
  readonly #queuedByKey = new Map<string, QueuedProposal>()
  #underWay = 0
  #answeredAt = -Infinity
  /** This is set while proposals are gathering. */
  #cancelWait: Cancel | undefined

  constructor(cluster: Cluster, { clock, timeout }: RegistryUser, spareKey: string) {
    this.#cluster = cluster
    this.#clock = clock
    this.#timeout = timeout
    this.#longestWait = Math.min(timeout / 10, LONGEST_WAIT)
    // etcd 3.4 checks its quota and permissions only against operations that are not nested.
    this.#neverRun = { kind: 'put', key: spareKey, value: '' }
  }

  propose(proposal: Proposal): Promise<ProposalOutcome> {
    // etcd refuses a key twice in a request, and a second proposal would only find the first.
    const earlier = this.#queuedByKey.get(proposal.key)
    if (earlier !== undefined) return earlier.outcome
    if (this.#queue.length === 0) this.#schedule()
    const answer = new Deferred<Answer>()
    const outcome = answer.promise.then((given) => proposal.outcomeIn(given))
    const waiting = { proposal, answer, outcome, since: this.#clock.now() }
    this.#queue.push(waiting)
    this.#queuedByKey.set(proposal.key, waiting)
    return outcome
  }

  #schedule(): void {
    if (this.#underWay < BUSY) this.#clock.afterMicrotasks(this.#flush)
    else this.#cancelWait = this.#clock.after(this.#longestWait, this.#flush)
  }

  readonly #flush = (): void => {
    this.#cancelWait?.()
    this.#cancelWait = undefined
    while (this.#queue.length > 0 && this.#underWay < MAX_UNDER_WAY) {
      void this.#send(this.#takeBatch())
    }
  }

  #takeBatch(): QueuedProposal[] {
    const batch = [this.#takeFirst()]
    let { bytes } = batch[0].proposal
    while (this.#queue.length > 0 && batch.length < MAX_PROPOSALS) {
      bytes += this.#queue.at(0).proposal.bytes
      if (bytes > MAX_BYTES) break
      batch.push(this.#takeFirst())
    }
    return batch
  }

  #takeFirst(): QueuedProposal {
    const first = this.#queue.at(0)
    this.#queue.remove(first)
    this.#queuedByKey.delete(first.proposal.key)
    return first
  }

  async #send(batch: readonly QueuedProposal[]): Promise<void> {
    this.#underWay++
    try {
      const nestedTransactions = batch.map(({ proposal }) => proposal.transaction)
      const { nested } = await this.#cluster.run(
        transaction([], nestedTransactions, [this.#neverRun]),
      )
      this.#answeredAt = this.#clock.now()
      batch.forEach(({ answer }, place) => answer.resolve(nested[place]))
    } catch (error) {
      for (const { answer } of batch) answer.reject(error)
      this.#rejectStalled(error)
    }
    const isDue = --this.#underWay < BUSY || this.#cancelWait === undefined
    if (isDue && this.#queue.length > 0) this.#clock.afterMicrotasks(this.#flush)
  }

  /** Without this, a long queue would wait out one timeout after another while etcd is down. */
  #rejectStalled(error: unknown): void {
    const limit = this.#clock.now() - this.#timeout / 2
    if (this.#answeredAt > limit) return
    while (this.#queue.length > 0 && this.#queue.at(0).since <= limit) {
      this.#takeFirst().answer.reject(error)
    }
  }
}
