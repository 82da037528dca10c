import { ignore } from '../../base/promises.js'
import { nodeClosed } from '../failures.js'
import type { NodeContext } from '../node-context.js'
import { checkDirectories } from './check-directories.js'
import { Initiator } from './initiator.js'
import type { NodeParts } from './share.js'
import { Shares } from './shares.js'

/** The backups that a node leads, and its shares in anyone's. */
export class Backups {
  readonly shares: Shares
  readonly #context: NodeContext
  readonly #running = new Map<Initiator, Promise<void>>()

  constructor(parts: Omit<NodeParts, 'turns'>) {
    this.#context = parts.context
    this.shares = new Shares(parts)
  }

  async run(directories: unknown): Promise<void> {
    const initiator = new Initiator(this.#context, checkDirectories(directories))
    const outcome = initiator.run()
    this.#running.set(initiator, outcome.catch(ignore))
    await outcome.finally(() => this.#running.delete(initiator))
  }

  /** Held commits go on at once. Returns what must end while the node still has its messages. */
  close(): Promise<void>[] {
    for (const initiator of this.#running.keys()) initiator.fail(nodeClosed())
    return [...this.shares.close(), ...this.#running.values()]
  }
}
