import { MiB } from '../../base/limits.js'
import { handled } from '../../base/promises.js'
import { valueOfKey, type Key, type Version } from '../../engine/index.js'
import { codeOf, quote } from '../../errors.js'
import { packError, packValue, unpackValue } from '../messages/payloads.js'
import type {
  Done,
  Loss,
  Operation,
  Page,
  Reply,
  Request,
  Trail,
  Write,
} from '../messages/protocol.js'
import { RemoteBranch } from './remote-branch.js'
import { lossOf, type TransactionTrees } from './transaction-trees.js'

// The receiving end of `operation` requests: the reads, writes and calls of other nodes'
// transactions.
//
// Each is performed by the transaction's `RemoteBranch`, with the same operations that a local
// handle uses. No reply leaves before all that the tree has read here is durable.

/** A page takes no further entries once it is this large. */
const FULL_PAGE_BYTES = MiB
/** The value that answers a `has` of an object that exists. */
const PRESENT = Buffer.alloc(0)

type Result = Reply<'operation'>
type ReadResult = Partial<Pick<Done, 'value' | 'page'>>

/** Runs a procedure as a child of a remote branch, and resolves with its packed result. */
export type RunProcedure = (
  parent: RemoteBranch,
  name: string,
  args: Buffer | undefined,
) => Promise<Buffer | undefined>

/** Performs the operations of other nodes' transactions on this store. */
export class Operations {
  readonly #trees: TransactionTrees
  readonly #runProcedure: RunProcedure

  constructor(trees: TransactionTrees, runProcedure: RunProcedure) {
    this.#trees = trees
    this.#runProcedure = runProcedure
  }

  /** Answers a request. A repeated request gets the first result, and is not performed again. */
  receive(request: Request<'operation'>): Result | Promise<Result> {
    const tx = this.#trees.remoteBranch(request.lineage, request.entry)
    if (!(tx instanceof RemoteBranch)) return tx
    if (tx.state !== 'active') return resultOfEnded(tx)
    return tx.inOrder(request, () => this.#perform(tx, request.operation))
  }

  /**
   * Performs the writes that came with a request for a vote. Returns false if one must wait for a
   * lock, which a vote never does: the home then sends them as operations, and asks again. If a
   * write fails, the branch aborts, and the vote reports that.
   */
  writeBeforeVote({ family: treeId, stamp: sessionId, writes }: Request<'canCommit'>): boolean {
    const root = writes.length === 0 ? undefined : this.#trees.member(treeId)
    if (!(root instanceof RemoteBranch) || root.tree.sessionId !== sessionId) return true
    try {
      for (const write of writes) {
        if (root.wasBlocked || root.state !== 'active') break
        void handled(startWrite(root, write))
        root.wasBlocked = root.local.backlog !== undefined
      }
    } catch (error) {
      root.fail(error)
    }
    return !root.wasBlocked || root.state !== 'active'
  }

  async #perform(tx: RemoteBranch, operation: Operation): Promise<Result> {
    if (tx.state !== 'active') return resultOfEnded(tx)
    const { sessionId } = tx.tree
    const trail = (): Trail | undefined => (operation.kind === 'call' ? trailOf(tx) : undefined)
    let result: Result
    try {
      const read = await this.#start(tx, operation)
      if (read !== undefined && 'outcome' in read) return read
      result = {
        outcome: 'done',
        stamp: sessionId,
        value: read?.value,
        page: read?.page,
        trail: trail(),
      }
    } catch (error) {
      result = { outcome: 'failed', stamp: sessionId, error: packError(error), trail: trail() }
    }
    // What the operation read must be durable before it leaves the node.
    const unsaved = tx.root.local.unsavedReads()
    if (unsaved !== undefined) await unsaved.catch(() => tx.giveWay())
    return tx.local.reason === undefined ? result : resultOfEnded(tx)
  }

  /** Starts the operation. It has its place in the transaction's order by the time this returns. */
  #start(
    tx: RemoteBranch,
    operation: Operation,
  ): Promise<ReadResult | undefined> | Loss | undefined {
    const { objects } = tx.local
    switch (operation.kind) {
      case 'get': {
        const { key, forUpdate } = operation
        return objects.read(key, forUpdate, (version) => ({
          value: version && repack(tx, key, version),
        }))
      }
      case 'has':
        return objects.read(operation.key, false, (version) => ({ value: version && PRESENT }))
      case 'put':
      case 'delete':
        return startWrite(tx, operation) as Promise<undefined>
      case 'scan':
        return readPage(tx, operation).then((page) => ({ page }))
      case 'call':
        tx.sessionIdsOfAncestors = operation.stamps
        return this.#runProcedure(tx, operation.procedure, operation.args).then((value) => ({
          value,
        }))
      case 'inherit':
        return tx.inherit(operation.claim)
    }
  }
}

function startWrite(tx: RemoteBranch, write: Write): Promise<void> {
  const { key } = write
  const { objects } = tx.local
  if (write.kind === 'delete') return objects.delete(key)
  return objects.write(key, objects.encode(key, unpackValue(write.value)))
}

/** The reply for a branch that has ended: its own error, or else that it is a victim or is lost. */
function resultOfEnded(tx: RemoteBranch): Result {
  const loss = lossOf(tx)
  const isOwnFailure = tx.state === 'aborted' && codeOf(tx.local.reason) !== 'PACT_UNREACHABLE'
  if (loss.outcome === 'victim' || !isOwnFailure) return loss
  const { context, sessionId } = tx.tree
  const error = packError(tx.local.reason)
  return {
    outcome: 'failed',
    stamp: sessionId,
    error: { ...error, message: `At the node ${quote(context.name)}: ${error.message}` },
    trail: undefined,
  }
}

/**
 * What the caller of a procedure inherits: where the procedure has been, and whether it read here.
 */
function trailOf(tx: RemoteBranch): Trail {
  return {
    visits: tx.sessions.list(),
    hasRead: tx.local.hasReads || tx.tree.enlistments.size > 0,
    hasBranches: tx.tree.hasBranches,
  }
}

/** Turns a version, whose encoding only this store can read, into a value for a message. */
function repack(tx: RemoteBranch, key: Key, version: Version): Buffer {
  return packValue(tx.local.objects.codec.opaque.decode(version), () => valueOfKey(key))
}

/** Reads the next page of a scan. `operation.scan` ties the pages of one scan together. */
async function readPage(
  tx: RemoteBranch,
  operation: Extract<Operation, { kind: 'scan' }>,
): Promise<Page> {
  const { from, to, reverse, limit } = operation
  const scan = tx.local.objects.scan({ from, to }, reverse, operation.scan)
  const entries: [Key, Buffer][] = []
  let [size, isLast] = [0, false]
  while (entries.length < limit && size < FULL_PAGE_BYTES) {
    tx.local.checkActive()
    const found = await scan.next(limit - entries.length)
    isLast = found === undefined
    if (found === undefined) break
    const value = repack(tx, ...found)
    entries.push([found[0], value])
    size += found[0].length + value.length
  }
  return { entries, isLast, scan: scan.number ?? 0 }
}
