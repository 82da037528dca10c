import { ExpiringMap } from '../../base/expiring-map.js'
import { handled, ignore } from '../../base/promises.js'
import { settlesWithin } from '../../base/timed-wait.js'
import type { Outcome } from '../../engine/index.js'
import { messageOf, PactError, quote } from '../../errors.js'
import { incarnationOf } from '../identity.js'
import type { NodeContext } from '../node-context.js'
import { registryBallot, serialOf } from './ballots.js'
import type { Coordinator } from './coordinator.js'
import type { Voter } from './decider.js'
import type { Arbiter } from './decider.js'
import type { InDoubtTable, InDoubtTransaction } from './in-doubt-table.js'
import type { Ballot, Registry } from './registry.js'

/** For so many timeouts, and so many coordinators, a voter need not check the registry again. */
const ADMITTED_TIMEOUTS = 60
const ADMITTED_KEPT = 4096
const FAILURES_BEFORE_WARNING = 4
/** A login that is refused costs etcd a password hash. */
const TIMEOUTS_BETWEEN_FAILURES = 2

/** The text of a decision to commit. */
interface Commit {
  readonly family: string
  readonly voters: readonly Voter[]
}

/** The arbiter that has a registry decide: of all proposals for a ballot, the first stands. */
export class Registrar implements Arbiter {
  readonly #context: NodeContext
  readonly #doubts: InDoubtTable
  readonly #coordinator: Coordinator
  readonly #registry: Registry
  readonly #admitted: ExpiringMap<true>
  readonly #admitting = new Map<string, Promise<void>>()
  readonly #proposed = new WeakSet<InDoubtTransaction>()
  #isOpen = false
  /** Once set, no ballot of this incarnation can be decided any more. */
  #loss: PactError | undefined
  #failuresInARow = 0
  #opening: Promise<void> | undefined
  #lastSerial = 0
  /** In rising order: this incarnation's ballots whose outcome it does not know. */
  readonly #undecided = new Set<number>()
  /** Commits that some voter has not acknowledged, and may yet look up. */
  readonly #kept = new Set<Ballot>()
  #hasGarbage = true
  #sweeping: Promise<void> | undefined

  constructor(
    context: NodeContext,
    doubts: InDoubtTable,
    coordinator: Coordinator,
    registry: Registry,
  ) {
    this.#context = context
    this.#doubts = doubts
    this.#coordinator = coordinator
    this.#registry = registry
    this.#admitted = new ExpiringMap({
      lifetime: context.ticker.timeouts(ADMITTED_TIMEOUTS),
      capacity: ADMITTED_KEPT,
    })
    void this.getReady()
  }

  getReady(): Promise<void> | undefined {
    if (this.#loss !== undefined) return handled(Promise.reject(this.#loss))
    if (this.#isOpen) return undefined
    return (this.#opening ??= handled(this.#open().finally(() => (this.#opening = undefined))))
  }

  newBallot(): string {
    this.#undecided.add(++this.#lastSerial)
    return registryBallot(this.#lastSerial)
  }

  dropBallot(ballot: string): void {
    if (this.#undecided.delete(serialOf(ballot))) this.#hasGarbage = true
  }

  /** In another registry than its coordinator's, a voter would decide for itself alone. */
  admit(family: string): Promise<void> | undefined {
    const incarnation = incarnationOf(family)
    if (this.#admitted.get(incarnation)) return undefined
    let checked = this.#admitting.get(incarnation)
    if (checked === undefined) {
      checked = this.#check(incarnation).finally(() => this.#admitting.delete(incarnation))
      this.#admitting.set(incarnation, checked)
    }
    return checked
  }

  async settle(doubt: InDoubtTransaction): Promise<Outcome | undefined> {
    const { family, proposal: voters } = doubt
    const isFirstProposal = voters !== undefined && !this.#proposed.has(doubt)
    if (isFirstProposal) this.#proposed.add(doubt)
    try {
      const text = voters && JSON.stringify({ family, voters } satisfies Commit)
      const outcome = await this.#registry.propose(ballotOf(doubt), text)
      if (outcome !== 'unknown') return outcome
      if (voters !== undefined) this.#noteLoss()
      // It was not written, and no other proposal to commit was ever made.
      if (isFirstProposal) return 'aborted'
      // From here on it is an operator's to end.
      doubt.awaited = undefined
      const why =
        'etcd knows nothing of its coordinator. Give federate the cluster and the prefix that it ' +
        'had. If those are lost, decide it with commitPrepared or abortPrepared at each node.'
      this.#doubts.warnOnce(doubt, why)
    } catch (error) {
      this.#doubts.warnIfLate(doubt, `it is tried again. ${messageOf(error)}`, error)
    }
    return undefined
  }

  /** A commit stays undecided here until `deliver` keeps it, so that no sweep falls between. */
  noteOutcome({ awaited, ballot = '' }: InDoubtTransaction, outcome: Outcome): void {
    if (awaited !== undefined && outcome === 'aborted') this.dropBallot(ballot)
  }

  deliver(doubt: InDoubtTransaction, voters: readonly Voter[]): Promise<void> {
    const ballot = ballotOf(doubt)
    this.#undecided.delete(ballot.serial)
    return this.#deliver(ballot, { family: doubt.family, voters }, doubt.label)
  }

  tick(): void {
    const { ticks, ticksPerTimeout } = this.#context.ticker
    this.#admitted.tick()
    const period =
      this.#failuresInARow < FAILURES_BEFORE_WARNING ? 1 / 4 : TIMEOUTS_BETWEEN_FAILURES
    if (ticks % Math.ceil(period * ticksPerTimeout) === 0) void (this.getReady() ?? this.#sweep())
  }

  /** What a last sweep leaves is for the next incarnation's first. */
  async close(): Promise<void> {
    const { engine, ticker } = this.#context
    const sweeping = this.#isOpen ? (this.#sweeping ?? this.#sweep()) : undefined
    if (sweeping !== undefined) await settlesWithin(engine.clock, sweeping, ticker.timeout / 4)
    this.#registry.close()
  }

  async #open(): Promise<void> {
    for (const { ballot, text } of await this.#counting(this.#registry.open())) {
      void this.#deliver(ballot, JSON.parse(text) as Commit)
    }
    this.#isOpen = true
  }

  async #check(incarnation: string): Promise<void> {
    if (await this.#registry.isCurrent(incarnation)) {
      this.#admitted.set(incarnation, true)
      return
    }
    const message =
      `The node ${quote(this.#context.name)} does not find the transaction's coordinator in etcd. ` +
      'Give both nodes the same cluster and prefix.'
    throw new PactError('PACT_FORMAT', message)
  }

  #deliver(ballot: Ballot, { family, voters }: Commit, label?: string): Promise<void> {
    this.#kept.add(ballot)
    const onDone = (): void => {
      this.#kept.delete(ballot)
      this.#hasGarbage = true
    }
    // Even a copy of the coordinator can remove it, and so must hear from the very voters.
    const keeper = this.#context.identity.incarnation
    const delivery = {
      family,
      voters,
      ballot: registryBallot(ballot.serial),
      keeper,
      onDone,
      label,
    }
    return this.#coordinator.deliver(delivery)
  }

  #sweep(): Promise<void> | undefined {
    if (!this.#hasGarbage || this.#sweeping !== undefined) return undefined
    this.#hasGarbage = false
    const [floor = this.#lastSerial + 1] = this.#undecided
    const checkAfterFailure = async (): Promise<void> => {
      this.#hasGarbage = true
      if (!(await this.#registry.isCurrent(this.#context.identity.incarnation))) this.#noteLoss()
    }
    return (this.#sweeping = this.#counting(this.#registry.sweep(floor, [...this.#kept]))
      .catch(checkAfterFailure)
      .catch(ignore)
      .finally(() => (this.#sweeping = undefined)))
  }

  /** For the calls that no user awaits. */
  async #counting<T>(call: Promise<T>): Promise<T> {
    try {
      const result = await call
      this.#failuresInARow = 0
      return result
    } catch (error) {
      if (++this.#failuresInARow === FAILURES_BEFORE_WARNING) {
        this.#context.engine.warn(
          'PACT_DECISIONS_FAILED',
          `${messageOf(error)} It is tried again.`,
          error,
        )
      }
      throw error
    }
  }

  #noteLoss(): void {
    if (this.#loss !== undefined) return
    const message =
      `etcd has lost its record of the node ${quote(this.#context.name)}: it was wiped or restored, or ` +
      'a copy of the store is running. Stop any copy, and call federate again.'
    this.#loss = new PactError('PACT_UNREACHABLE', message)
    this.#context.engine.warn('PACT_DECISIONS_FAILED', message)
  }
}

function ballotOf({ family, ballot = '' }: InDoubtTransaction): Ballot {
  return { incarnation: incarnationOf(family), serial: serialOf(ballot) }
}
