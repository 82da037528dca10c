/** What `stats()` gives: plain data. The counts start at 0 with each `open`. */
export interface Stats {
  objects: number
  /** The size of the objects' current versions, encoded. */
  liveBytes: number
  /** The size of the data files, of one copy. */
  diskBytes: number
  /** Top-level transactions, those that only read included. */
  commits: number
  /** Tries of top-level transactions. */
  aborts: number
  /** Of transactions and subtransactions. */
  retries: number
  deadlocks: number
  /** Of the newest data file. */
  syncs: number
  /** Those that finished. Under `'shadow'`, compactions. */
  checkpoints: number
  recovery: RecoveryStats
  /** Top-level transactions that have not yet committed, been prepared or aborted. */
  transactions: OpenHandles
  snapshots: OpenHandles
}

/** What recovery did when the store was opened. */
export interface RecoveryStats {
  durationMs: number
  /** Whether the store was new, or as a `close()` left it. */
  clean: boolean
  objectsFromLog: number
  objectsFromCheckpoint: number
  /** Versions that were passed over, because a newer one had been restored. */
  versionsSkipped: number
  /** The size of a torn tail. */
  bytesTrimmed: number
  /** Prepared transactions that were found undecided. */
  inDoubt: number
}

/** Transactions or snapshots that have not ended. */
export interface OpenHandles {
  open: number
  /** The age of the oldest, or 0 if none is open. */
  oldestMs: number
}
