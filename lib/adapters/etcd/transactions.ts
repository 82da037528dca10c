// etcd's transactions, which are the only kind of request that pactdb makes. `gateway/` sends them
// as JSON.

/** Keys and values compare by their bytes. A missing key has the revision '0', and no value. */
export type Condition =
  | { readonly kind: 'revision'; readonly key: string; readonly revision: string }
  | { readonly kind: 'above' | 'below'; readonly key: string; readonly value: string }

/** A range stops before its `end`. */
export type Operation =
  | { readonly kind: 'get'; readonly key: string; readonly end?: string; readonly limit?: number }
  | { readonly kind: 'put'; readonly key: string; readonly value: string }
  | { readonly kind: 'delete'; readonly key: string; readonly end: string }
  | Transaction

/**
 * A transaction is atomic and linearizable. etcd judges all conditions, nested ones too, before it
 * does anything.
 */
export interface Transaction {
  readonly kind: 'transaction'
  readonly when: readonly Condition[]
  readonly success: readonly Operation[]
  readonly failure: readonly Operation[]
}

export interface KeyValue {
  readonly key: string
  readonly value: string
  /** The revision at which the key was last written. */
  readonly revision: string
}

/**
 * The result of the branch that ran: what its gets found, and the answers of its nested
 * transactions.
 */
export interface Answer {
  readonly succeeded: boolean
  readonly found: readonly KeyValue[]
  readonly nested: readonly Answer[]
}

/** One member of the cluster. A request that is given up may still take effect. */
export interface Endpoint {
  readonly name: string
  run(request: Transaction, signal: AbortSignal): Promise<Answer>
  close(): void
}

/**
 * etcd's default for `--max-txn-ops`. A nested transaction may use what its parent's longest list
 * leaves of it.
 */
export const MAX_OPERATIONS = 128

export function transaction(
  when: readonly Condition[],
  success: readonly Operation[],
  failure: readonly Operation[] = [],
): Transaction {
  return { kind: 'transaction', when, success, failure }
}
