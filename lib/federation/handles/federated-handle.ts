import { checkFunction, checkTransactionOptions, show } from '../../api/check-options.js'
import type {
  GetOptions,
  Key,
  KeyBounds,
  RangeOptions,
  TransactionOptions,
} from '../../api/options.js'
import { handled, rejected } from '../../base/promises.js'
import {
  TRANSACTION,
  type LocalTransaction,
  type LocalTransactions,
  type ObjectMethods,
} from '../../engine/index.js'
import { PactError, quote } from '../../errors.js'
import { isName, NAME } from '../../network/names.js'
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
import type { HomeTransaction } from '../tree/home-transaction.js'
import type { RunProcedure } from '../tree/operations.js'
import { RemoteObjects } from './remote-objects.js'

/** A node's procedures, by name. */
export type Procedures = ReadonlyMap<string, Procedure>

/** Returns the function that runs a node's procedures for the transactions of other nodes. */
export function procedureRunner(procedures: Procedures): RunProcedure {
  return (caller, name, args) =>
    caller.tree.context.engine.transactions.runProcedure(caller.local, caller, (tx) =>
      runProcedure(tx, procedures, name, args),
    )
}

/**
 * The `tx` that the work of a node's transaction is given. `../api.ts` describes each method. An
 * `extra` parameter takes an argument too many, so that the store can warn of it.
 */
export class FederatedHandle implements FederatedTransaction {
  readonly #tx: HomeTransaction
  readonly #procedures: Procedures
  readonly #transactions: LocalTransactions
  /** The transaction's reads and writes on this node's own store. */
  readonly #store: ObjectMethods<unknown>

  constructor(tx: HomeTransaction, procedures: Procedures) {
    this.#tx = tx
    this.#procedures = procedures
    this.#transactions = tx.tree.context.engine.transactions
    this.#store = this.#transactions.handleOn(tx.local, tx.local.objects)
  }

  get [TRANSACTION](): LocalTransaction {
    return this.#tx.local
  }

  get id(): string {
    return this.#tx.id
  }

  get signal(): AbortSignal {
    return this.#tx.local.signal
  }

  get(key: Key, options?: GetOptions): Promise<unknown> {
    return this.#store.get(key, options)
  }

  has(key: Key, extra?: unknown): Promise<boolean> {
    return this.#store.has(key, extra)
  }

  put(key: Key, value: unknown, extra?: unknown): Promise<void> {
    return this.#store.put(key, value, extra)
  }

  delete(key: Key, extra?: unknown): Promise<void> {
    return this.#store.delete(key, extra)
  }

  update(key: Key, change: (value: unknown) => unknown, extra?: unknown): Promise<unknown> {
    return this.#store.update(key, change, extra)
  }

  range<K extends Key>(options?: RangeOptions): AsyncIterable<[K, unknown]> {
    return this.#store.range(options)
  }

  keys<K extends Key>(options?: RangeOptions): AsyncIterable<K> {
    return this.#store.keys(options)
  }

  count(bounds?: KeyBounds): Promise<number> {
    return this.#store.count(bounds)
  }

  getMany(keys: Iterable<Key>, options?: GetOptions): Promise<unknown[]> {
    return this.#store.getMany(keys, options)
  }

  putMany(entries: Iterable<readonly [Key, unknown]>, extra?: unknown): Promise<void> {
    return this.#store.putMany(entries, extra)
  }

  deleteRange(bounds: KeyBounds, extra?: unknown): Promise<number> {
    return this.#store.deleteRange(bounds, extra)
  }

  at<W>(node: string): RemoteStore<W> {
    checkNode(node)
    const tx = this.#tx
    // The result is never `this`, or a program that wraps its methods would change `tx` too.
    if (node === tx.home) return new FederatedHandle(tx, this.#procedures) as RemoteStore<W>
    return this.#transactions.handleOn<W, Buffer>(tx.local, new RemoteObjects(tx, node))
  }

  transaction<T>(
    work: FederatedWork<unknown, Participants, T>,
    options?: TransactionOptions,
  ): Promise<T> {
    return this.#transactions.runSubtransaction(this.#tx.local, this.#tx, () => {
      checkFunction(work, 'work')
      const checked = checkTransactionOptions(options)
      return [(child) => work(new FederatedHandle(child, this.#procedures)), checked]
    })
  }

  /**
   * A call is a subtransaction at this node, and the procedure is that subtransaction's child. So
   * the caller has the last word, and can abort a procedure that committed but whose reply is lost.
   */
  call<T>(node: string, procedure: string, args?: unknown): Promise<T> {
    return this.#transactions.runSubtransaction(this.#tx.local, this.#tx, () => {
      checkNode(node)
      if (typeof procedure !== 'string') {
        throw new TypeError(`The name of a procedure must be a string, not ${show(procedure)}`)
      }
      const packed = packOptional(args, () => `For the procedure ${quote(procedure)}, args`)
      const call = (child: HomeTransaction): Promise<Buffer | undefined> =>
        node === child.home
          ? runProcedure(child, this.#procedures, procedure, packed)
          : sendCall(child, node, procedure, packed)
      return [async (child) => unpackValue(await call(child)) as T, {}]
    })
  }

  use<Name extends string>(name: Name): Promise<Awaited<ReturnType<Participants[Name]['begin']>>> {
    try {
      this.#tx.local.checkUsable('write')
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
}

/** Runs a procedure as the work of `tx`. Each attempt unpacks its own copy of the arguments. */
async function runProcedure(
  tx: HomeTransaction,
  procedures: Procedures,
  name: string,
  args: Buffer | undefined,
): Promise<Buffer | undefined> {
  const procedure = procedures.get(name)
  if (procedure === undefined) {
    const message = `The node ${quote(tx.home)} has no procedure ${quote(name)}. ${listOf(procedures)}`
    throw new PactError('PACT_FORMAT', message)
  }
  const result: unknown = await procedure(new FederatedHandle(tx, procedures), unpackValue(args))
  return packOptional(result, () => `For the procedure ${quote(name)}, result`)
}

/** Calls another node's procedure as the work of `tx`, and resolves with the packed result. */
function sendCall(
  tx: HomeTransaction,
  node: string,
  procedure: string,
  args: Buffer | undefined,
): Promise<Buffer | undefined> {
  tx.isCall = true
  const call = { kind: 'call', procedure, args, stamps: sessionIdsSeenBy(tx) } as const
  return tx.channelTo(node, 'write').perform(call, ({ value }) => value)
}

/** The session ids that `tx` and its ancestors rely on, which the procedure must find unchanged. */
function sessionIdsSeenBy(tx: DistributedTransaction): SessionIds {
  const ids = new Map<string, string>()
  for (let at: DistributedTransaction | undefined = tx; at !== undefined; at = at.parent) {
    for (const [node, { id }] of at.sessions) if (id !== undefined) ids.set(node, id)
    for (const [node, id] of at.sessionIdsOfAncestors) ids.set(node, id)
  }
  return [...ids]
}

function checkNode(node: unknown): void {
  if (!isName(node)) throw new TypeError(`A node is given by ${NAME.expected}, not ${show(node)}`)
}

function listOf(known: ReadonlyMap<string, unknown>): string {
  const names = [...known.keys()].slice(0, 20).map((name) => quote(name))
  return names.length === 0 ? 'It has none.' : `It has: ${names.join(', ')}.`
}
