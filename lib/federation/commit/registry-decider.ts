// The arbiter that keeps decisions in a registry (registry.ts), which is etcd in practice. The
// coordinator proposes to commit, an impatient voter proposes to abort, and the first proposal for
// a ballot stands. The coordinator saves no decision in its own store.
//
// A periodic sweep closes old ballots and removes their decisions, and a closed ballot with no
// decision counts as aborted. So each ballot of this incarnation must be in `#undecided` or in
// `#undelivered`, with no gap between, until it has aborted or every voter has its commit.

import { ExpiringMap } from '../../base/expiring-map.js'
import { handled, ignore } from '../../base/promises.js'
import { settlesWithin } from '../../base/timed-wait.js'
import { messageOf, PactError, quote } from '../../errors.js'
import { incarnationOf } from '../identity.js'
import type { NodeContext } from '../node-context.js'
import { registryBallot, serialOf } from './ballots.js'
import type { Coordinator } from './coordinator.js'
import type { Arbiter, Decider, InDoubtView, Voter } from './decider.js'
import type { Ballot, Registry } from './registry.js'
import type { Answer } from './state-machine.js'

/** A voter remembers for this many timeouts, of at most this many coordinators, that it checked. */
const ADMITTED_TIMEOUTS = 60
const ADMITTED_KEPT = 4096
const FAILURES_BEFORE_WARNING = 4
/** After that warning the node calls less often, because each refused login costs etcd a hash. */
const TIMEOUTS_BETWEEN_FAILURES = 2

/** A decision to commit, as the registry holds it in JSON. `family` is the transaction's id. */
interface CommitRecord {
  readonly family: string
  readonly voters: readonly Voter[]
}

/** Decides transactions through a registry, both as their coordinator and as a voter. */
export class RegistryDecider implements Arbiter {
  readonly isArbiter = true
  readonly #context: NodeContext
  readonly #coordinator: Coordinator
  readonly #registry: Registry

  /** The incarnations of other coordinators that were found in this node's registry. */
  readonly #admitted: ExpiringMap<true>
  /** The checks of that kind that are under way, by incarnation. */
  readonly #admitting = new Map<string, Promise<void>>()

  #isOpen = false
  #opening: Promise<void> | undefined
  /** Set once the registry has lost this incarnation. None of its ballots can be decided then. */
  #loss: PactError | undefined
  #failuresInARow = 0

  #lastSerial = 0
  /** The serials of this incarnation's ballots whose outcome it does not know, in rising order. */
  readonly #undecided = new Set<number>()
  /** Committed ballots that some voter has not acknowledged, and may yet look up. */
  readonly #undelivered = new Set<Ballot>()
  #needsSweep = true
  #sweeping: Promise<void> | undefined

  constructor(context: NodeContext, coordinator: Coordinator, registry: Registry) {
    this.#context = context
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
    if (this.#undecided.delete(serialOf(ballot))) this.#needsSweep = true
  }

  /**
   * Checks that the coordinator uses this same registry. In another, a voter would decide alone.
   */
  admit(id: string): Promise<void> | undefined {
    const incarnation = incarnationOf(id)
    if (this.#admitted.get(incarnation)) return undefined
    let checked = this.#admitting.get(incarnation)
    if (checked === undefined) {
      checked = this.#lookUp(incarnation).finally(() => this.#admitting.delete(incarnation))
      this.#admitting.set(incarnation, checked)
    }
    return checked
  }

  async ask(tx: InDoubtView, voters?: readonly Voter[]): Promise<Answer> {
    try {
      const text = voters && JSON.stringify({ family: tx.id, voters } satisfies CommitRecord)
      const outcome = await this.#registry.propose(ballotOf(tx), text)
      if (outcome !== 'unknown') return outcome
      if (voters !== undefined) this.#noteLoss()
      return 'not mine'
    } catch (error) {
      tx.warnIfLate(`it is tried again. ${messageOf(error)}`, error)
      return 'silent'
    }
  }

  deliver(tx: InDoubtView, voters: readonly Voter[]): Promise<void> {
    const ballot = ballotOf(tx)
    this.#undecided.delete(ballot.serial)
    return this.#deliver(ballot, { family: tx.id, voters }, tx.label)
  }

  /** Opens the registry if that has failed so far, and else sweeps it. */
  tick(): void {
    const { ticks, ticksPerTimeout } = this.#context.ticker
    this.#admitted.tick()
    const period =
      this.#failuresInARow < FAILURES_BEFORE_WARNING ? 1 / 4 : TIMEOUTS_BETWEEN_FAILURES
    if (ticks % Math.ceil(period * ticksPerTimeout) === 0) void (this.getReady() ?? this.#sweep())
  }

  /** Gives a last sweep a short while. The next incarnation's first sweep removes what is left. */
  async close(): Promise<void> {
    const { engine, ticker } = this.#context
    const sweeping = this.#isOpen ? (this.#sweeping ?? this.#sweep()) : undefined
    if (sweeping !== undefined) await settlesWithin(engine.clock, sweeping, ticker.timeout / 4)
    this.#registry.close()
  }

  /** Registers this incarnation, and delivers the commits that earlier ones left. */
  async #open(): Promise<void> {
    for (const { ballot, text } of await this.#countFailure(this.#registry.open())) {
      void this.#deliver(ballot, JSON.parse(text) as CommitRecord)
    }
    this.#isOpen = true
  }

  async #lookUp(incarnation: string): Promise<void> {
    if (await this.#registry.isCurrent(incarnation)) {
      this.#admitted.set(incarnation, true)
      return
    }
    const message =
      `The node ${quote(this.#context.name)} does not find the transaction's coordinator in etcd. ` +
      'Give both nodes the same cluster and prefix.'
    throw new PactError('PACT_FORMAT', message)
  }

  #deliver(ballot: Ballot, { family: id, voters }: CommitRecord, label?: string): Promise<void> {
    this.#undelivered.add(ballot)
    return this.#coordinator.deliver({
      id,
      voters,
      ballot: registryBallot(ballot.serial),
      // Even a copy of the coordinator can remove the decision, so it must hear from the very
      // voters.
      keeper: this.#context.identity.incarnation,
      onDone: () => {
        this.#undelivered.delete(ballot)
        this.#needsSweep = true
      },
      label,
    })
  }

  /** Closes the ballots below the lowest undecided one, and removes the decisions nobody needs. */
  #sweep(): Promise<void> | undefined {
    if (!this.#needsSweep || this.#sweeping !== undefined) return undefined
    this.#needsSweep = false
    const [floor = this.#lastSerial + 1] = this.#undecided
    const checkAfterFailure = async (): Promise<void> => {
      this.#needsSweep = true
      if (!(await this.#registry.isCurrent(this.#context.identity.incarnation))) this.#noteLoss()
    }
    const swept = this.#countFailure(this.#registry.sweep(floor, [...this.#undelivered]))
    return (this.#sweeping = swept
      .catch(checkAfterFailure)
      .catch(ignore)
      .finally(() => (this.#sweeping = undefined)))
  }

  /** Wraps a background call. No user sees its failures, so several in a row cause a warning. */
  async #countFailure<T>(call: Promise<T>): Promise<T> {
    try {
      const result = await call
      this.#failuresInARow = 0
      return result
    } catch (error) {
      if (++this.#failuresInARow === FAILURES_BEFORE_WARNING) {
        const message = `${messageOf(error)} It is tried again.`
        this.#context.engine.warn('PACT_DECISIONS_FAILED', message, error)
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

/**
 * Takes the registry's place at a node that has no `decisions` option. Such a node votes No. If it
 * voted Yes before it was restarted without the option, only the coordinator can tell it the
 * outcome.
 */
export class MissingRegistry implements Decider {
  readonly isArbiter = true
  readonly #node: string

  constructor(node: string) {
    this.#node = node
  }

  admit(): Promise<void> {
    const message =
      `The transaction is decided in etcd, but the node ${quote(this.#node)} was given no ` +
      'decisions option. Give all nodes the same.'
    return Promise.reject(new PactError('PACT_FORMAT', message))
  }

  ask(tx: InDoubtView): Promise<Answer> {
    tx.warnOnce('it is decided in etcd. Give federate that option again.')
    return Promise.resolve('silent')
  }
}

function ballotOf({ id, ballot = '' }: InDoubtView): Ballot {
  return { incarnation: incarnationOf(id), serial: serialOf(ballot) }
}
