import { show } from '../../api/check-options.js'
import type { TransactionOptions } from '../../api/options.js'
import type { Work } from '../../api/transaction.js'
import { handled, rejected } from '../../base/promises.js'
import { PactError, quote } from '../../errors.js'
import { isName, NAME } from '../../network/names.js'
import { Handle, startChild, type Transaction } from '../../engine/index.js'
import type {
  FederatedTransaction,
  FederatedWork,
  Participants,
  Procedure,
  RemoteStore,
} from '../api.js'
import { packOptional, unpackValue } from '../messages/payloads.js'
import type { SessionIds } from '../messages/protocol.js'
import type { DistributedTransaction } from '../tree/distributed-transaction.js'
import { HomeTransaction } from '../tree/home-transaction.js'
import { RemoteHandle } from './remote-handle.js'

export type Procedures = ReadonlyMap<string, Procedure>

/** What users hold of a node's transaction. `../api.ts` describes each method. */
export class FederatedHandle extends Handle<unknown> implements FederatedTransaction {
  readonly #tx: HomeTransaction
  readonly #procedures: Procedures

  constructor(tx: Transaction, procedures: Procedures) {
    super(tx)
    if (!(tx instanceof HomeTransaction)) throw new Error('Work must run at its home')
    this.#tx = tx
    this.#procedures = procedures
  }

  at<W>(node: string): RemoteStore<W> {
    checkNode(node)
    return node === this.#tx.home ? new Handle(this.#tx) : new RemoteHandle(this.#tx, node)
  }

  /**
   * The subtransaction is this node's, and the procedure its child. So the caller has the last
   * word, and can abort a procedure that has committed but whose reply has not come.
   */
  call<T>(node: string, procedure: string, args?: unknown): Promise<T> {
    return startChild(this.#tx, () => {
      checkNode(node)
      if (typeof procedure !== 'string') {
        throw new TypeError(`The name of a procedure must be a string, not ${show(procedure)}`)
      }
      const packed = packOptional(args, () => `For the procedure ${quote(procedure)}, args`)
      const work = (sub: Transaction) => this.handleOf(sub).#callAt(node, procedure, packed)
      return [async (sub) => unpackValue(await work(sub)) as T, {}]
    })
  }

  use<Name extends string>(name: Name): Promise<Awaited<ReturnType<Participants[Name]['begin']>>> {
    try {
      this.#tx.checkUsable('write')
      const { participants } = this.#tx.tree.context
      const participant = participants.get(name)
      if (participant === undefined) {
        throw new TypeError(`The node has no participant ${show(name)}. ${listOf(participants)}`)
      }
      return handled(this.#tx.use(name, participant)) as ReturnType<typeof this.use<Name>>
    } catch (error) {
      return handled(rejected(error))
    }
  }

  override transaction<T>(
    work: FederatedWork<unknown, Participants, T>,
    options?: TransactionOptions,
  ): Promise<T> {
    return super.transaction(work as Work<unknown, T>, options)
  }

  /** As this transaction's work. Each try gets its own copy of the arguments. */
  async runProcedure(name: string, args: Buffer | undefined): Promise<Buffer | undefined> {
    const procedure = this.#procedures.get(name)
    if (procedure === undefined) {
      const message = `The node ${quote(this.#tx.home)} has no procedure ${quote(name)}. ${listOf(this.#procedures)}`
      throw new PactError('PACT_FORMAT', message)
    }
    const result: unknown = await procedure(this, unpackValue(args))
    return packOptional(result, () => `For the procedure ${quote(name)}, result`)
  }

  protected override handleOf(sub: Transaction): FederatedHandle {
    return new FederatedHandle(sub, this.#procedures)
  }

  #callAt(node: string, procedure: string, args: Buffer | undefined): Promise<Buffer | undefined> {
    if (node === this.#tx.home) return this.runProcedure(procedure, args)
    this.#tx.isCall = true
    const call = { kind: 'call', procedure, args, stamps: stampsSeenBy(this.#tx) } as const
    return this.#tx.channelTo(node, 'write').perform(call, ({ value }) => value)
  }
}

function checkNode(node: unknown): void {
  if (!isName(node)) throw new TypeError(`A node is given by ${NAME.expected}, not ${show(node)}`)
}

function listOf(known: ReadonlyMap<string, unknown>): string {
  const names = [...known.keys()].slice(0, 20).map((name) => quote(name))
  return names.length === 0 ? 'It has none.' : `It has: ${names.join(', ')}.`
}

function stampsSeenBy(tx: DistributedTransaction): SessionIds {
  const stamps = new Map<string, string>()
  for (let at: DistributedTransaction | undefined = tx; at !== undefined; at = at.parent) {
    for (const [node, { stamp }] of at.visits) if (stamp !== undefined) stamps.set(node, stamp)
    for (const [node, stamp] of at.stampsOfAncestors) stamps.set(node, stamp)
  }
  return [...stamps]
}
