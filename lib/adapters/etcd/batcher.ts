import type { Cancel, Clock } from '../../base/clock.js'
import { Deque } from '../../base/deque.js'
import { Deferred } from '../../base/promises.js'
import type { RegistryUser } from '../../federation/commit/registry.js'
import type { Cluster } from './cluster.js'
import { OPERATIONS_OF_A_PROPOSAL, type Proposal, type Verdict } from './proposal.js'
import { MOST_OPERATIONS, transaction, type Answer, type Operation } from './transactions.js'

const MOST_PROPOSALS = MOST_OPERATIONS - OPERATIONS_OF_A_PROPOSAL
/** A third of what etcd takes by default. A larger proposal goes alone. */
const MOST_BYTES = 512 * 1024
/** With so many requests under way, proposals gather until one ends, or for the longest wait. */
const BUSY = 2
const LONGEST_WAIT = 20
/** More requests would only queue in etcd, where they time out and are sent again. */
const MOST_UNDER_WAY = 4

interface Waiting {
  readonly proposal: Proposal
  readonly answer: Deferred<Answer>
  readonly verdict: Promise<Verdict>
  readonly since: number
}

/**
 * Puts proposals that are made at about the same time into one request. Those of a burst wait here,
 * in order, for as long as etcd keeps answering.
 */
export class Batcher {
  readonly #cluster: Cluster
  readonly #clock: Clock
  readonly #timeout: number
  readonly #longestWait: number
  readonly #neverRun: Operation
  readonly #queue = new Deque<Waiting>()
  readonly #queuedByKey = new Map<string, Waiting>()
  #underWay = 0
  #answeredAt = -Infinity
  /** Set while proposals are gathering. */
  #cancelWait: Cancel | undefined

  constructor(cluster: Cluster, { clock, timeout }: RegistryUser, spareKey: string) {
    this.#cluster = cluster
    this.#clock = clock
    this.#timeout = timeout
    this.#longestWait = Math.min(timeout / 10, LONGEST_WAIT)
    // etcd 3.4 checks its quota and permissions only against operations that are not nested.
    this.#neverRun = { kind: 'put', key: spareKey, value: '' }
  }

  propose(proposal: Proposal): Promise<Verdict> {
    // etcd refuses a key twice in a request, and a second proposal would only find the first.
    const earlier = this.#queuedByKey.get(proposal.key)
    if (earlier !== undefined) return earlier.verdict
    if (this.#queue.length === 0) this.#schedule()
    const answer = new Deferred<Answer>()
    const verdict = answer.promise.then((given) => proposal.verdictIn(given))
    const waiting = { proposal, answer, verdict, since: this.#clock.now() }
    this.#queue.push(waiting)
    this.#queuedByKey.set(proposal.key, waiting)
    return verdict
  }

  #schedule(): void {
    if (this.#underWay < BUSY) this.#clock.afterMicrotasks(this.#flush)
    else this.#cancelWait = this.#clock.after(this.#longestWait, this.#flush)
  }

  readonly #flush = (): void => {
    this.#cancelWait?.()
    this.#cancelWait = undefined
    while (this.#queue.length > 0 && this.#underWay < MOST_UNDER_WAY) {
      void this.#send(this.#takeBatch())
    }
  }

  #takeBatch(): Waiting[] {
    const batch = [this.#takeFirst()]
    let { bytes } = batch[0].proposal
    while (this.#queue.length > 0 && batch.length < MOST_PROPOSALS) {
      bytes += this.#queue.at(0).proposal.bytes
      if (bytes > MOST_BYTES) break
      batch.push(this.#takeFirst())
    }
    return batch
  }

  #takeFirst(): Waiting {
    const first = this.#queue.at(0)
    this.#queue.remove(first)
    this.#queuedByKey.delete(first.proposal.key)
    return first
  }

  async #send(batch: readonly Waiting[]): Promise<void> {
    this.#underWay++
    try {
      const steps = batch.map(({ proposal }) => proposal.step)
      const { nested } = await this.#cluster.run(transaction([], steps, [this.#neverRun]))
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
