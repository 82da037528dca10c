/** What `stats()` gives: plain data. The counts start at 0 with each `open`. */
export interface Stats {
  /** The same as `size`. */
  objects: number
  /** The size of the objects' current versions, encoded. */
  liveBytes: number
  /** The size of the data files, of one copy. */
  diskBytes: number
  /** The number of top-level transactions that committed, including those that only read. */
  commits: number
  /** The number of attempts at top-level transactions that aborted. */
  aborts: number
  /** How often a transaction or a subtransaction was run again. */
  retries: number
  /** Cycles of waits that were broken by an abort. */
  deadlocks: number
  /** How often the newest data file was synced. */
  syncs: number
  /** The number of checkpoints that finished. Under `'shadow'` it counts compactions. */
  checkpoints: number
  /** What recovery did. This stays the same while the store is open. */
  recovery: RecoveryStats
  /** Top-level transactions that have not yet committed, been prepared or aborted. */
  transactions: OpenHandles
  /** Snapshots that have not been closed. Each keeps the versions that it can see. */
  snapshots: OpenHandles
  /** What history keeps. This is absent while history is off. */
  history?: HistoryStats
}

/**
 * What a store's history keeps, and how far it lags behind the store.
 *
 * @example
 * if ((db.stats().history?.lagMs ?? 0) > 60_000) notify('The continuous backup is behind')
 */
export interface HistoryStats {
  /** The absolute path of the directory that holds the history's files. */
  directory: string
  /** The oldest state that the history's files hold, or `undefined` while they hold none. */
  oldest: { position: string; time: Date } | undefined
  /** The newest such state. */
  newest: { position: string; time: Date } | undefined
  /** The size of the kept commits, which `maxBytes` limits. */
  bytes: number
  /** The size of the base copies that `restore` starts from. */
  baseBytes: number
  /** How many commits are in the store, and not yet synced in the history's files. */
  lagCommits: number
  /** The age of the oldest of those commits, or 0 if there is none. */
  lagMs: number
}

/** What recovery did when the store was opened. */
export interface RecoveryStats {
  /** The milliseconds from finding the files until the objects were ready. */
  durationMs: number
  /** True if the store was new, or was as a `close()` had left it. */
  clean: boolean
  /** The number of objects whose newest version came after the checkpoint. 0 under `'shadow'`. */
  objectsFromLog: number
  /** The number of objects restored from the checkpoint. 0 under `'shadow'`, which reads none. */
  objectsFromCheckpoint: number
  /** Versions that were passed over, because a newer one had been restored. */
  versionsSkipped: number
  /** The size of a torn tail. Under `readOnly` the tail is ignored, but stays in the file. */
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
