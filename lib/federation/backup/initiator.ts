import type { Cancel } from '../../base/clock.js'
import { Deferred, ignore } from '../../base/promises.js'
import { overlap } from '../../engine/index.js'
import { PactError, quote } from '../../errors.js'
import type { NodeContext } from '../node-context.js'
import { withLeftovers } from './failures.js'
import { growingPauses } from './pauses.js'
import { RemoteShare } from './remote-share.js'

const RENEWALS_PER_TIMEOUT = 5

/** Leads the nodes through one backup. docs/internals/protocol.md has the steps. */
export class Initiator {
  readonly #context: NodeContext
  /** In the order of their names. */
  readonly #shares: RemoteShare[]
  readonly #outcome = new Deferred()
  #isOver = false
  #isKeeping = false
  #stopRenewing: Cancel = ignore
  /** Each node counts its lease by its own timeout. */
  #shortestTimeout: number

  constructor(context: NodeContext, directories: ReadonlyMap<string, string>) {
    this.#context = context
    this.#shortestTimeout = context.ticker.timeout
    this.#shares = [...directories]
      .sort(([a], [b]) => (a < b ? -1 : 1))
      .map(([node, directory]) => new RemoteShare(context, node, directory))
  }

  async run(): Promise<void> {
    this.#keepRenewing()
    this.#takeSteps().then(this.#outcome.resolve, this.fail)
    try {
      await this.#outcome.promise
    } catch (error) {
      await Promise.all(this.#shares.map((share) => share.discard()))
      const left = this.#shares.flatMap(({ leftover }) => leftover ?? [])
      throw left.length > 0 && error instanceof PactError ? withLeftovers(error, left) : error
    } finally {
      this.#stopRenewing()
    }
  }

  readonly fail = (reason: unknown): void => {
    this.#isOver = true
    this.#outcome.reject(reason)
  }

  readonly #isRunning = (): boolean => !this.#isOver

  async #takeSteps(): Promise<void> {
    const shares = this.#shares
    await Promise.all(shares.map((share) => this.#open(share)))
    checkApart(shares)
    // All backups take the nodes in one order, so no two can wait for each other.
    for (const share of shares) await share.finish({ kind: 'reserve' }, this.#isRunning)
    await this.#drain()
    await Promise.all(shares.map((share) => share.finish({ kind: 'copy' }, this.#isRunning)))
    this.#isKeeping = true
    await Promise.all(shares.map((share) => share.finish({ kind: 'keep' }, this.#isRunning)))
  }

  /** Its lease runs from now, however long the others take to open. */
  async #open(share: RemoteShare): Promise<void> {
    await share.open()
    const timeout = share.opened?.timeout ?? Infinity
    if (timeout < this.#shortestTimeout && this.#isRunning()) {
      this.#shortestTimeout = timeout
      this.#stopRenewing()
      this.#keepRenewing()
    }
  }

  /** Until one and the same round finds no commit under way at any node. */
  async #drain(): Promise<void> {
    const pause = growingPauses(this.#context)
    let admit: string[] = []
    for (let round = 0; this.#isRunning(); round++) {
      const step = { kind: 'hold', round, admit } as const
      const replies = await Promise.all(this.#shares.map((share) => share.ask(step)))
      admit = [...new Set(replies.flatMap(({ commits }) => commits))]
      if (admit.length === 0) return
      await pause()
    }
  }

  /** Its timer also keeps the process alive while the caller waits. */
  #keepRenewing(): void {
    // A node that has kept its copy may stop. One that has not is found out by that step.
    const onFailure = (error: unknown): void => {
      if (!this.#isKeeping) this.fail(error)
    }
    if (this.#isRunning()) for (const share of this.#shares) share.renew().catch(onFailure)
    const delay = this.#shortestTimeout / RENEWALS_PER_TIMEOUT
    this.#stopRenewing = this.#context.engine.clock.after(delay, () => this.#keepRenewing())
  }
}

/** Nodes of other processes that share a directory find it locked instead. */
function checkApart(shares: readonly RemoteShare[]): void {
  for (const [i, { node, opened: a }] of shares.entries()) {
    for (const { node: other, opened: b } of shares.slice(i + 1)) {
      if (a === undefined || a.disk !== b?.disk || !overlap(a.realPath, b.realPath)) continue
      throw new TypeError(
        `The nodes ${quote(node)} and ${quote(other)} each need a directory of their own, ` +
          'and neither may lie within the other',
      )
    }
  }
}
