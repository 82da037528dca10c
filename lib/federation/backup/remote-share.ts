import { ignore } from '../../base/promises.js'
import { quote, type PactError } from '../../errors.js'
import type { NodeContext } from '../node-context.js'
import { failedAt, unreachable } from './failures.js'
import { unpackFailure, type Failed, type Opened, type Progress, type Step } from './messages.js'
import { growingPauses } from './pauses.js'

/** A node's share of a backup, as the initiator sees it. Its failures name the node. */
export class RemoteShare {
  readonly node: string
  opened: Opened | undefined
  readonly #context: NodeContext
  readonly #directory: string
  #mayHoldCopy = false
  #isSilent = false
  #isRenewing = false

  constructor(context: NodeContext, node: string, directory: string) {
    this.#context = context
    this.node = node
    this.#directory = directory
  }

  /** Where a copy may be, unless it is known that there is none. */
  get leftover(): string | undefined {
    if (!this.#mayHoldCopy) return undefined
    return `${quote(this.opened?.realPath ?? this.#directory)} on the node ${quote(this.node)}`
  }

  async open(): Promise<void> {
    const request = { directory: this.#directory }
    this.opened = await this.#check(this.#context.requests.ask(this.node, 'openBackup', request))
  }

  ask(step: Step): Promise<Progress> {
    this.#mayHoldCopy ||= step.kind === 'copy'
    const request = { stamp: this.opened?.stamp ?? '', step }
    return this.#check(this.#context.requests.ask(this.node, 'stepBackup', request))
  }

  /** Asks until the step is done, or is no longer wanted. Resolves with whether it is done. */
  async finish(step: Step, isWanted: () => boolean): Promise<boolean> {
    const pause = growingPauses(this.#context)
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

  /** It never rejects, and does not wait a second time for a node that has been silent. */
  async discard(): Promise<void> {
    if (this.opened === undefined) return
    const { ticker } = this.#context
    const deadline = ticker.ticks + ticker.ticksPerTimeout
    const told = this.finish({ kind: 'discard' }, () => ticker.ticks <= deadline).catch(ignore)
    if (!this.#isSilent && (await told) === true) this.#mayHoldCopy = false
  }

  async #check<T extends Opened | Progress>(asked: Promise<T | Failed>): Promise<T> {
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
