import type { Cancel } from '../../base/clock.js'
import { Deferred, ignore } from '../../base/promises.js'
import { overlap } from '../../engine/index.js'
import { PactError, quote } from '../../errors.js'
import type { NodeContext } from '../node-context.js'
import { failedAt, unreachable, withLeftovers } from './failures.js'
import {
  pollingPauses,
  unpackFailure,
  type Failed,
  type Opened,
  type Progress,
  type BackupStep,
} from './messages.js'

const RENEWALS_PER_TIMEOUT = 5

/**
 * Leads the nodes through the steps of one backup, which `backups.ts` lists, and renews their
 * leases meanwhile. At the first failure it stops, and tells every node to discard its copy.
 */
export class BackupInitiator {
  readonly #context: NodeContext
  /** One client for each node, in the order of the nodes' names. */
  readonly #clients: BackupClient[]
  readonly #outcome = new Deferred()
  /** Set by the first failure. No further step or renewal is sent then, other than `discard`. */
  #isOver = false
  /** True once every copy is written, and the nodes are being told to keep them. */
  #hasBegunKeep = false
  #stopRenewing: Cancel = ignore
  /**
   * The shortest timeout of any node, which sets the pace: each node's lease lasts its own timeout.
   */
  #shortestTimeout: number

  constructor(context: NodeContext, directories: ReadonlyMap<string, string>) {
    this.#context = context
    this.#shortestTimeout = context.ticker.timeout
    this.#clients = [...directories]
      .sort(([a], [b]) => (a < b ? -1 : 1))
      .map(([node, directory]) => new BackupClient(context, node, directory))
  }

  async run(): Promise<void> {
    this.#keepRenewing()
    this.#takeSteps().then(this.#outcome.resolve, this.fail)
    try {
      await this.#outcome.promise
    } catch (error) {
      await Promise.all(this.#clients.map((client) => client.discard()))
      const left = this.#clients.flatMap(({ leftover }) => leftover ?? [])
      throw left.length > 0 && error instanceof PactError ? withLeftovers(error, left) : error
    } finally {
      this.#stopRenewing()
    }
  }

  /** Makes `run` discard the copies, and reject with this reason. */
  readonly fail = (reason: unknown): void => {
    this.#isOver = true
    this.#outcome.reject(reason)
  }

  readonly #isRunning = (): boolean => !this.#isOver

  async #takeSteps(): Promise<void> {
    const clients = this.#clients
    await Promise.all(clients.map((client) => this.#open(client)))
    checkDirectoriesApart(clients)
    // All backups take the nodes in one order, so no two can wait for each other.
    for (const client of clients) await client.pollUntilDone({ kind: 'reserve' }, this.#isRunning)
    await this.#drain()
    await Promise.all(
      clients.map((client) => client.pollUntilDone({ kind: 'copy' }, this.#isRunning)),
    )
    this.#hasBegunKeep = true
    await Promise.all(
      clients.map((client) => client.pollUntilDone({ kind: 'keep' }, this.#isRunning)),
    )
  }

  /**
   * A node's lease starts when it opens, so renewals speed up at once, without waiting for the
   * others.
   */
  async #open(client: BackupClient): Promise<void> {
    await client.open()
    const timeout = client.opened?.timeout ?? Infinity
    if (timeout < this.#shortestTimeout && this.#isRunning()) {
      this.#shortestTimeout = timeout
      this.#stopRenewing()
      this.#keepRenewing()
    }
  }

  /**
   * Holds commits at every node, in rounds, until one round finds none under way anywhere. Each
   * round admits the commits that the last one found, since those may need a vote from a holding
   * node.
   */
  async #drain(): Promise<void> {
    const pause = pollingPauses(this.#context.engine.clock, this.#context.ticker)
    let admit: string[] = []
    for (let round = 0; this.#isRunning(); round++) {
      const step = { kind: 'hold', round, admit } as const
      const replies = await Promise.all(this.#clients.map((client) => client.ask(step)))
      admit = [...new Set(replies.flatMap(({ commits }) => commits))]
      if (admit.length === 0) return
      await pause()
    }
  }

  /**
   * Renews every lease, again and again. The timer also keeps the process alive while the caller
   * waits.
   */
  #keepRenewing(): void {
    // A node that has kept its copy may stop. If one stops before that, its `keep` step fails.
    const onFailure = (error: unknown): void => {
      if (!this.#hasBegunKeep) this.fail(error)
    }
    if (this.#isRunning()) for (const client of this.#clients) client.renew().catch(onFailure)
    const delay = this.#shortestTimeout / RENEWALS_PER_TIMEOUT
    this.#stopRenewing = this.#context.engine.clock.after(delay, () => this.#keepRenewing())
  }
}

/**
 * Throws if two nodes of one process have overlapping directories. Nodes of different processes
 * that share a directory find it locked instead.
 */
function checkDirectoriesApart(clients: readonly BackupClient[]): void {
  for (const [i, { node, opened: a }] of clients.entries()) {
    for (const { node: other, opened: b } of clients.slice(i + 1)) {
      if (a === undefined || a.disk !== b?.disk || !overlap(a.realPath, b.realPath)) continue
      throw new TypeError(
        `The nodes ${quote(node)} and ${quote(other)} each need a directory of their own, ` +
          'and neither may lie within the other',
      )
    }
  }
}

/** The initiator's connection to one node, for one backup. Every error names the node. */
class BackupClient {
  readonly node: string
  /** The node's reply to `openBackup`, once it has come. */
  opened: Opened | undefined
  readonly #context: NodeContext
  readonly #directory: string
  /** True from the request for `copy` until the node has confirmed `discard`. */
  #mayHoldCopy = false
  /** True once any request to the node has failed without an answer. */
  #isSilent = false
  #isRenewing = false

  constructor(context: NodeContext, node: string, directory: string) {
    this.#context = context
    this.node = node
    this.#directory = directory
  }

  /** Where the node's copy may still be, in words, or `undefined` if there is certainly none. */
  get leftover(): string | undefined {
    if (!this.#mayHoldCopy) return undefined
    return `${quote(this.opened?.realPath ?? this.#directory)} on the node ${quote(this.node)}`
  }

  async open(): Promise<void> {
    const request = { directory: this.#directory }
    this.opened = await this.#unwrap(this.#context.requests.ask(this.node, 'openBackup', request))
  }

  /** Asks for a step once, and resolves with its progress. */
  ask(step: BackupStep): Promise<Progress> {
    this.#mayHoldCopy ||= step.kind === 'copy'
    const request = { stamp: this.opened?.stamp ?? '', step }
    return this.#unwrap(this.#context.requests.ask(this.node, 'stepBackup', request))
  }

  /** Asks until the step is done, or is no longer wanted. Resolves with whether it is done. */
  async pollUntilDone(step: BackupStep, isWanted: () => boolean): Promise<boolean> {
    const pause = pollingPauses(this.#context.engine.clock, this.#context.ticker)
    while (isWanted()) {
      if ((await this.ask(step)).outcome === 'done') return true
      await pause()
    }
    return false
  }

  async renew(): Promise<void> {
    if (this.opened === undefined || this.#isRenewing) return
    this.#isRenewing = true
    await this.ask({ kind: 'renew' }).finally(() => (this.#isRenewing = false))
  }

  /**
   * Tells the node to remove its copy. This never rejects, and does not wait a second time for a
   * node that has already been silent.
   */
  async discard(): Promise<void> {
    if (this.opened === undefined) return
    const { ticker } = this.#context
    const deadline = ticker.ticks + ticker.ticksPerTimeout
    const told = this.pollUntilDone({ kind: 'discard' }, () => ticker.ticks <= deadline).catch(
      ignore,
    )
    if (!this.#isSilent && (await told) === true) this.#mayHoldCopy = false
  }

  async #unwrap<T extends Opened | Progress>(asked: Promise<T | Failed>): Promise<T> {
    const reply = await asked.catch((error: unknown) => {
      const cause = error as PactError
      this.#isSilent = true
      if (cause.code !== 'PACT_UNREACHABLE') throw failedAt(this.node, cause)
      throw failedAt(this.node, unreachable(this.#context.ticker.timeout, cause))
    })
    if (reply.outcome === 'failed') throw failedAt(this.node, unpackFailure(reply))
    return reply
  }
}
