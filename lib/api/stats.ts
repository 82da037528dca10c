/** What `stats()` gives: plain data. The counts start at 0 with each `open`. */
export interface Stats {
  /** The same as `size`. */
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
  /** Cycles of waits that were broken by an abort. */
  deadlocks: number
  /** Of the newest data file. */
  syncs: number
  /** Those that finished. Under `'shadow'`, compactions. */
  checkpoints: number
  /** It stays the same while the store is open. */
  recovery: RecoveryStats
  /** Top-level transactions that have not yet committed, been prepared or aborted. */
  transactions: OpenHandles
  /** Each keeps the versions that it can see. */
  snapshots: OpenHandles
}

/** What recovery did when the store was opened. */
export interface RecoveryStats {
  /** From finding the files until the objects were ready. */
  durationMs: number
  /** Whether the store was new, or as a `close()` left it. */
  clean: boolean
  /** Those whose newest version came after the checkpoint. Always 0 under `'shadow'`. */
  objectsFromLog: number
  /** The others. Always 0 under `'shadow'`, which reads no object. */
  objectsFromCheckpoint: number
  /** Versions that were passed over, because a newer one had been restored. */
  versionsSkipped: number
  /** The size of a torn tail. Under `readOnly` it is left out, and stays in the file. */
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
