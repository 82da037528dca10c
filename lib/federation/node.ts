import { checkFunction, checkTransactionOptions } from '../api/check-options.js'
import type { TransactionOptions } from '../api/options.js'
import { yieldTurn, type Cancel } from '../base/clock.js'
import { ignore, rejected } from '../base/promises.js'
import type { FederatedWork, Node, NodeStats, Participants } from './api.js'
import { NodeComponents } from './components.js'
import { nodeClosed } from './failures.js'
import { FederatedHandle, type Procedures } from './handles/federated-handle.js'
import type { Messenger } from './messages/messenger.js'
import type { NodeContext } from './node-context.js'
import { OwnTransactions } from './own-transactions.js'

/**
 * The node that `federate` returns. It owns the timer and the order of starting and closing, and
 * leaves the protocol to its `NodeComponents`. `Node` in api.ts describes each public method.
 */
export class OpenNode implements Node {
  readonly #messenger: Messenger
  readonly #procedures: Procedures
  readonly #components: NodeComponents
  readonly #ownTransactions: OwnTransactions
  readonly #stopTicker: Cancel
  #closing: Promise<void> | undefined

  constructor(context: NodeContext, messenger: Messenger, procedures: Procedures) {
    this.#messenger = messenger
    this.#procedures = procedures
    this.#components = new NodeComponents(context, procedures)
    this.#ownTransactions = new OwnTransactions(this.#components)
    messenger.outbox.expectsMore = () => this.#ownTransactions.size > 1
    messenger.serve(this.#components.handlers)
    this.#stopTicker = context.engine.clock.every(context.ticker.interval, () => {
      context.ticker.ticks++
      messenger.tick()
      this.#components.tick()
    })
  }

  /** Starts a node, and resolves once it has recovered all that it can without other nodes. */
  static async start(
    context: NodeContext,
    messenger: Messenger,
    procedures: Procedures,
  ): Promise<OpenNode> {
    const node = new OpenNode(context, messenger, procedures)
    const { recoveryScan, inDoubt, coordinator } = node.#components
    await recoveryScan.run()
    await inDoubt.recover()
    coordinator.tick()
    return node
  }

  get name(): string {
    return this.#components.context.name
  }

  transaction<T>(
    work: FederatedWork<unknown, Participants, T>,
    options?: TransactionOptions,
  ): Promise<T> {
    try {
      if (this.#closing !== undefined) throw nodeClosed()
      checkFunction(work, 'work')
      const checked = checkTransactionOptions(options)
      return this.#ownTransactions.run(
        (tx) => work(new FederatedHandle(tx, this.#procedures)),
        checked,
      )
    } catch (error) {
      return rejected(error)
    }
  }

  backup(directories: Readonly<Record<string, string | URL>>): Promise<void> {
    if (this.#closing !== undefined) return rejected(nodeClosed())
    return this.#components.backups.run(directories)
  }

  stats(): NodeStats {
    const { outbox, requests } = this.#messenger
    const { coordinator, inDoubt, trees, deciders, recoveryScan } = this.#components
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

  /**
   * Ends the transactions while messages still flow, then stops the protocol, and then the link.
   */
  async #close(): Promise<void> {
    const { context, trees, inDoubt, coordinator, edgeChasing, deciders } = this.#components
    trees.isClosing = true
    // Other nodes' work is aborted first, because this node's own may be waiting for its locks.
    trees.abortRemoteBranches()
    const backupsEnding = this.#components.backups.close()
    await this.#ownTransactions.close()
    for (const ending of backupsEnding) await ending

    this.#stopTicker()
    edgeChasing.close()
    deciders.threePhase.sendForgets()
    this.#messenger.stopServing()
    await inDoubt.close()
    await deciders.close()
    coordinator.eraseDone()
    await context.engine.drain()
    // The last replies need one more turn to reach the outbox.
    await yieldTurn(context.engine.clock)
    await this.#messenger.close().catch(ignore)
    context.engine.detach()
  }
}
