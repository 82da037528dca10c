import { checkFunction, checkTransactionOptions } from '../api/check-options.js'
import type { TransactionOptions } from '../api/options.js'
import { yieldTurn, type Cancel } from '../base/clock.js'
import { ignore, rejected } from '../base/promises.js'
import type { FederatedWork, Node, NodeStats, Participants } from './api.js'
import { nodeClosed } from './failures.js'
import { FederatedHandle, type Procedures } from './handles/federated-handle.js'
import type { Messenger } from './messages/messenger.js'
import type { NodeContext } from './node-context.js'
import { OwnTransactions } from './own-transactions.js'
import { Services } from './services.js'

/** What users hold of a node. `api.ts` describes each method. */
export class OpenNode implements Node {
  readonly #messenger: Messenger
  readonly #procedures: Procedures
  readonly #services: Services
  readonly #own: OwnTransactions
  readonly #stopTicker: Cancel
  #closing: Promise<void> | undefined

  constructor(context: NodeContext, messenger: Messenger, procedures: Procedures) {
    this.#messenger = messenger
    this.#procedures = procedures
    this.#services = new Services(context, procedures)
    this.#own = new OwnTransactions(this.#services)
    messenger.outbox.expectsMore = () => this.#own.size > 1
    messenger.serve(this.#services.handlers)
    this.#stopTicker = context.engine.clock.every(context.ticker.interval, () => {
      context.ticker.ticks++
      messenger.tick()
      this.#services.tick()
    })
  }

  /** Resolves once the node has finished what it can without the others. */
  static async start(
    context: NodeContext,
    messenger: Messenger,
    procedures: Procedures,
  ): Promise<OpenNode> {
    const node = new OpenNode(context, messenger, procedures)
    const { recoveryScan, inDoubt, coordinator } = node.#services
    await recoveryScan.run()
    await inDoubt.recover()
    coordinator.tick()
    return node
  }

  get name(): string {
    return this.#services.context.name
  }

  transaction<T>(
    work: FederatedWork<unknown, Participants, T>,
    options?: TransactionOptions,
  ): Promise<T> {
    try {
      if (this.#closing !== undefined) throw nodeClosed()
      checkFunction(work, 'work')
      const checked = checkTransactionOptions(options)
      return this.#own.run((tx) => work(new FederatedHandle(tx, this.#procedures)), checked)
    } catch (error) {
      return rejected(error)
    }
  }

  backup(directories: Readonly<Record<string, string | URL>>): Promise<void> {
    if (this.#closing !== undefined) return rejected(nodeClosed())
    return this.#services.backups.run(directories)
  }

  stats(): NodeStats {
    const { outbox, requests } = this.#messenger
    const { coordinator, inDoubt, trees, deciders, recoveryScan } = this.#services
    return {
      messages: { ...outbox.counts },
      repeats: requests.repeats,
      frames: outbox.frames,
      undelivered: coordinator.undelivered,
      inDoubt: inDoubt.all.size + recoveryScan.unreachable,
      active: trees.active.size,
      requests: requests.size,
      remembered: trees.endings.size + inDoubt.outcomes.size + deciders.threePhase.rounds.size,
    }
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#close())
  }

  [Symbol.dispose](): void {
    void this.close()
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  async #close(): Promise<void> {
    const { context, trees, inDoubt, coordinator, edgeChasing, deciders } = this.#services
    trees.isClosing = true
    // These go first, since one of its own may be waiting for their locks.
    trees.abortStandIns()
    const backupsEnding = this.#services.backups.close()
    await this.#own.close()
    for (const ending of backupsEnding) await ending

    this.#stopTicker()
    edgeChasing.close()
    deciders.threePhase.sendForgets()
    this.#messenger.stopServing()
    await inDoubt.close()
    await deciders.close()
    coordinator.eraseDone()
    await context.engine.drain()
    // The last replies are on their way to the outbox.
    await yieldTurn(context.engine.clock)
    await this.#messenger.close().catch(ignore)
    context.engine.detach()
  }
}
