import { MiB } from '../../base/limits.js'
import { handled } from '../../base/promises.js'
import { makeDeletion, Scan, valueOfKey, type Key, type Version } from '../../engine/index.js'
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

/** A page takes no further entries once it is this large. */
const FULL_PAGE = MiB
const PRESENT = Buffer.alloc(0)

type Result = Reply<'operation'>
type Findings = Partial<Pick<Done, 'value' | 'page'>>

/** Runs a procedure as a child of the stand-in, and resolves with its packed result. */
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

  receive(request: Request<'operation'>): Result | Promise<Result> {
    const tx = this.#trees.standIn(request.lineage, request.entry)
    if (!(tx instanceof RemoteBranch)) return tx
    if (tx.state !== 'active') return resultOfEnded(tx)
    return tx.inOrder(request, () => this.#perform(tx, request.operation))
  }

  /**
   * Performs the writes that came with a request for a vote. Returns false if one must wait for a
   * lock, which a vote never does. Any failure is left for the vote to tell.
   */
  writeBeforeVote({ family, stamp, writes }: Request<'canCommit'>): boolean {
    const root = writes.length === 0 ? undefined : this.#trees.member(family)
    if (!(root instanceof RemoteBranch) || root.tree.stamp !== stamp) return true
    try {
      for (const write of writes) {
        if (root.wasBlocked || root.state !== 'active') break
        void handled(startWrite(root, write))
        root.wasBlocked = root.backlog !== undefined
      }
    } catch (error) {
      root.fail(error)
    }
    return !root.wasBlocked || root.state !== 'active'
  }

  async #perform(tx: RemoteBranch, operation: Operation): Promise<Result> {
    if (tx.state !== 'active') return resultOfEnded(tx)
    const { stamp } = tx.tree
    const trail = (): Trail | undefined => (operation.kind === 'call' ? trailOf(tx) : undefined)
    let result: Result
    try {
      const findings = await this.#start(tx, operation)
      if (findings !== undefined && 'outcome' in findings) return findings
      result = {
        outcome: 'done',
        stamp,
        value: findings?.value,
        page: findings?.page,
        trail: trail(),
      }
    } catch (error) {
      result = { outcome: 'failed', stamp, error: packError(error), trail: trail() }
    }
    // Nothing that it has read may leave the node before it is durable.
    const unsaved = tx.root.unsavedReads()
    if (unsaved !== undefined) await unsaved.catch(() => tx.giveWay())
    return tx.reason === undefined ? result : resultOfEnded(tx)
  }

  /** It takes its place among the transaction's operations before it returns. */
  #start(tx: RemoteBranch, operation: Operation): Promise<Findings | undefined> | Loss | undefined {
    switch (operation.kind) {
      case 'get': {
        const { key, forUpdate } = operation
        return tx.read(key, forUpdate ? 'update' : 'read', (version) => ({
          value: version && repack(tx, key, version),
        }))
      }
      case 'has':
        return tx.read(operation.key, 'read', (version) => ({ value: version && PRESENT }))
      case 'put':
      case 'delete':
        return startWrite(tx, operation) as Promise<undefined>
      case 'scan':
        return readPage(tx, operation).then((page) => ({ page }))
      case 'call':
        tx.stampsOfAncestors = operation.stamps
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
  if (write.kind === 'delete') return tx.write(key, makeDeletion(key))
  return tx.write(key, tx.engine.codec.encode(key, unpackValue(write.value)))
}

function resultOfEnded(tx: RemoteBranch): Result {
  const loss = lossOf(tx)
  const isOwnFailure = tx.state === 'aborted' && codeOf(tx.reason) !== 'PACT_UNREACHABLE'
  if (loss.outcome === 'victim' || !isOwnFailure) return loss
  const [{ context, stamp }, error] = [tx.tree, packError(tx.reason)]
  return {
    outcome: 'failed',
    stamp,
    error: { ...error, message: `At the node ${quote(context.name)}: ${error.message}` },
    trail: undefined,
  }
}

function trailOf(tx: RemoteBranch): Trail {
  return {
    visits: tx.visits.list(),
    hasRead: tx.isolation.hasReads() || tx.tree.enlistments.size > 0,
    hasBranches: tx.tree.hasBranches,
  }
}

function repack(tx: RemoteBranch, key: Key, version: Version): Buffer {
  return packValue(tx.engine.codec.decode(version), () => valueOfKey(key))
}

async function readPage(
  tx: RemoteBranch,
  operation: Extract<Operation, { kind: 'scan' }>,
): Promise<Page> {
  const { from, to, reverse, limit } = operation
  const scan = new Scan(tx, { from, to }, reverse)
  scan.number = operation.scan
  const entries: [Key, Buffer][] = []
  let [size, isLast] = [0, false]
  while (entries.length < limit && size < FULL_PAGE) {
    tx.checkActive()
    const found = await scan.next()
    isLast = found === undefined
    if (found === undefined) break
    const value = repack(tx, ...found)
    entries.push([found[0], value])
    size += found[0].length + value.length
  }
  return { entries, isLast, scan: scan.number ?? 0 }
}
