/// <reference lib="esnext.disposable" preserve="true" />
import type { TransactionOptions } from '../api/options.js'
import type { Branch, Participant, Transaction } from '../api/transaction.js'
import type { Transport } from '../network/transport.js'

/** A node's participants, by the names that `use` takes. */
export type Participants = Readonly<Record<string, Participant<Branch>>>

/** The options of `federate`. An unknown option or value is a `TypeError`. */
export interface FederateOptions<V = unknown, P extends Participants = Participants, N = unknown> {
  /** What other nodes call this one. A store keeps its first name for life. */
  name: string
  /** How other nodes are reached. Without one, only the store and the participants take part. */
  transport?: Transport | undefined
  /** What any node's transaction may `call` here. */
  procedures?: Readonly<Record<string, Procedure<V, P, N>>> | undefined
  /** What a transaction or a procedure at this node may `use`. */
  participants?: P | undefined
  /**
   * How the transactions of this node commit. Under `'3pc'`, a majority of a transaction's nodes
   * finishes it without its coordinator. `'2pc'` by default.
   */
  commit?: '2pc' | '3pc' | undefined
  /**
   * Where this node's commits are decided: in its store by default, or in `etcd()`, which outlives
   * it.
   */
  decisions?: Decisions | undefined
  /** How long a silent peer or participant is waited for, in milliseconds. 5,000 by default. */
  timeout?: number | undefined
}

/**
 * Runs as a subtransaction of its caller, and like any work may run more than once. Its arguments
 * come from another node, so their type is the procedure's own to declare.
 */
export type Procedure<V = unknown, P extends Participants = Participants, N = unknown> = {
  run(tx: FederatedTransaction<V, P, N>, args: unknown): unknown
}['run']

/**
 * A store with a name, and a way to reach others. `N` may give the type of each node's
 * `procedures` by the node's name, and `call` then takes no others.
 *
 * @example
 * type Nodes = { bank: { balance(tx: unknown, account: string): Promise<number> } }
 * const shop = await federate<unknown, {}, Nodes>(db, { name: 'shop', transport })
 * await shop.transaction((tx) => tx.call('bank', 'balance', 'alice'))
 */
export interface Node<V = unknown, P extends Participants = Participants, N = unknown>
  extends Disposable, AsyncDisposable {
  /** What other nodes call it. */
  readonly name: string

  /**
   * Runs `work`, and commits it on every node and participant or on none. Once this resolves, the
   * commit is durable, and shows on each store that could be reached.
   *
   * @example
   * await x.transaction(async (tx) => {
   *   await tx.update('A', (balance = 0) => balance - 4)
   *   await tx.at('y').update('C', (balance = 0) => balance + 4)
   * })
   */
  transaction<T>(work: FederatedWork<V, P, T, N>, options?: TransactionOptions): Promise<T>
  /** Messages by kind, and what is unfinished. */
  stats(): NodeStats

  /**
   * Backs up each named node into a new or empty directory on that node. Restored together, the
   * backups hold each distributed transaction wholly or not at all. Participants are not in them.
   *
   * @example
   * await x.backup({ x: '/backups/monday/x', y: '/backups/monday/y' })
   */
  backup(directories: Readonly<Record<string, string | URL>>): Promise<void>

  /**
   * Refuses new work, lets this node's own transactions end for at most `timeout`, and aborts the
   * rest but for prepared ones. It leaves the store open, and is safe to repeat.
   */
  close(): Promise<void>
}

/** A transaction's function. It may run more than once, so it should act only through `tx`. */
export type FederatedWork<V, P extends Participants, T, N = unknown> = (
  tx: FederatedTransaction<V, P, N>,
) => T | PromiseLike<T>

/** A transaction's reads and writes on one node's store. */
export type RemoteStore<V = unknown> = Pick<
  Transaction<V>,
  | 'get'
  | 'has'
  | 'put'
  | 'delete'
  | 'update'
  | 'range'
  | 'keys'
  | 'count'
  | 'getMany'
  | 'putMany'
  | 'deleteRange'
>

/** A transaction that can reach beyond the store of the node where it runs. */
export interface FederatedTransaction<
  V = unknown,
  P extends Participants = Participants,
  N = unknown,
> extends Transaction<V> {
  /**
   * Another node's store. If an operation there fails, so does this transaction.
   *
   * @example
   * const stock = await tx.at<number>('warehouse').get('sku:17')
   */
  at<W = V>(node: string): RemoteStore<W>

  /**
   * Runs a node's procedure there, as a subtransaction. If it throws, or its node fails, only its
   * own work is undone. Arguments and results are values that a store could keep, or `undefined`.
   * With the node's type `N`, names, arguments and results are checked by the compiler.
   *
   * @example
   * await tx.call('y', 'withdraw', { account: 'B', amount: 3 })
   */
  call: unknown extends N ? UntypedCall : TypedCall<N>

  /**
   * This transaction's branch of one of this node's participants. Do not end it yourself.
   *
   * @example
   * const archive = await tx.use('archive')
   * await archive.put('order:17', order)
   */
  use<Name extends keyof P & string>(name: Name): Promise<Awaited<ReturnType<P[Name]['begin']>>>

  /** Runs `work` as a subtransaction, which has `at`, `call` and `use` too. */
  transaction<T>(work: FederatedWork<V, P, T, N>, options?: TransactionOptions): Promise<T>
}

type UntypedCall = {
  call<T = unknown>(node: string, procedure: string, args?: unknown): Promise<T>
}['call']

type TypedCall<N> = {
  /** No call matches this overload. It lets a typed transaction be used as an untyped one. */
  call<T>(node: never, procedure: never, args: never): Promise<T>
  call<Name extends keyof N & string, Key extends keyof N[Name] & string>(
    node: Name,
    procedure: Key,
    ...args: N[Name][Key] extends (tx: never, ...args: infer Args) => unknown ? Args : never
  ): Promise<N[Name][Key] extends (...args: never) => infer Result ? Awaited<Result> : never>
}['call']

/** What `node.stats()` returns: plain data, with counts since `federate`. */
export interface NodeStats {
  /**
   * The messages sent, by the kinds of docs/internals/protocol.md, which may change with the
   * protocol's version.
   */
  messages: Record<string, number>
  /** How many of those messages repeated a request that had no answer yet. */
  repeats: number
  /** How many frames carried the messages. */
  frames: number
  /** Decisions to commit that some voter has not acknowledged. */
  undelivered: number
  /** Transactions that are prepared here, in the store or a participant, and not yet finished. */
  inDoubt: number
  /** Top-level transactions, of any node, that are at work here. */
  active: number
  /** Requests that await an answer. */
  requests: number
  /** Finished transactions that are still remembered, for late messages and other voters. */
  remembered: number
}

/** Where commits are decided, if not in their coordinator's store. `etcd()` makes one. */
export interface Decisions {
  /** The kind of service that holds the decisions. */
  readonly kind: 'etcd'
}
