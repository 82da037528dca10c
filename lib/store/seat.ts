import type {
  RecoveryContext,
  RecoveryManager,
  TransactionContext,
  TransactionManager,
} from '../engine/index.js'

/** A federation node, as its store sees it. */
export interface Tenant {
  /** The store's own `close` waits for it. It never rejects. */
  close(): Promise<void>
}

/** A store, as its federation node sees it. */
export interface Seat {
  readonly engine: TransactionContext
  readonly transactions: TransactionManager
  readonly recovery: Pick<RecoveryManager, 'storeId' | 'flush'>
  readonly recoveryContext: RecoveryContext
  readonly mirror: string | undefined
  leave(): void
}
