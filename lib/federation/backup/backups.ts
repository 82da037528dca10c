import { show } from '../../api/check-options.js'
import { ignore } from '../../base/promises.js'
import { directoryOf } from '../../engine/index.js'
import { messageOf, quote } from '../../errors.js'
import { isName, NAME } from '../../network/names.js'
import { TABLE } from '../check-options.js'
import { nodeClosed } from '../failures.js'
import type { NodeContext } from '../node-context.js'
import { BackupInitiator } from './initiator.js'
import { BackupServer, type BackupContext } from './server.js'

// A backup of several nodes is a blocking checkpoint: no distributed transaction is in one node's
// copy and missing from another's. The initiator takes every node through each step before the
// next:
//
// - open: the node checks its directory, and returns a session id.
// - reserve: it waits for any other backup's snapshot, and locks the directory.
// - hold: it defers new distributed commits that write, until those under way have ended
//   everywhere.
// - copy: it takes a snapshot, lets the commits go on, and writes the copy, marked as partial.
// - keep: it removes the mark.
//
// Each step, and `renew`, extends the node's lease. A node whose lease runs out ends its hold, and
// removes a copy that it has not kept. After any failure the initiator sends `discard`, which
// removes even a kept copy. Nothing about a backup is saved, so a node that restarts fails it.

/** A node's backups: the ones that it initiates, and its part in any node's. */
export class Backups {
  /** Answers the backup requests of any node, this one included. */
  readonly server: BackupServer
  readonly #context: NodeContext
  /**
   * The backups that this node is initiating, each with a promise of its end that never rejects.
   */
  readonly #running = new Map<BackupInitiator, Promise<void>>()

  constructor(parts: Omit<BackupContext, 'mutex'>) {
    this.#context = parts.context
    this.server = new BackupServer(parts)
  }

  /** Backs up each named node into its directory. This is `node.backup()`. */
  async run(directories: unknown): Promise<void> {
    const initiator = new BackupInitiator(this.#context, checkDirectories(directories))
    const outcome = initiator.run()
    this.#running.set(initiator, outcome.catch(ignore))
    await outcome.finally(() => this.#running.delete(initiator))
  }

  /**
   * Fails every backup, and lets held commits go on at once. Returns the promises that must settle
   * before the node stops sending messages.
   */
  close(): Promise<void>[] {
    for (const initiator of this.#running.keys()) initiator.fail(nodeClosed())
    return [...this.server.close(), ...this.#running.values()]
  }
}

/**
 * Checks the argument of `backup()`. Each location stays as given, since only its node can resolve
 * it.
 */
function checkDirectories(given: unknown): Map<string, string> {
  const entries = TABLE.accepts(given)
    ? Object.entries<unknown>(given as Record<string, unknown>)
    : []
  if (entries.length === 0) {
    throw new TypeError(`backup needs an object with a directory for each node, not ${show(given)}`)
  }
  return new Map(entries.map(([node, location]) => [node, checkEntry(node, location)]))
}

function checkEntry(node: string, location: unknown): string {
  if (!isName(node)) throw new TypeError(`The node ${quote(node)} needs ${NAME.expected}`)
  try {
    directoryOf(location)
  } catch (cause) {
    const message = `The directory for the node ${quote(node)} is wrong: ${messageOf(cause)}`
    throw new TypeError(message, { cause })
  }
  return String(location)
}
