// All that the store, the federation, the adapters and the command may use of the layers below.

export { copyBytes, readUint32, readUint48, writeUint32, writeUint48 } from '../codec/bytes.js'

export { shortAscii } from '../codec/compiled.js'

export { flatStart, flatVersion } from '../codec/flat-values.js'

export {
  ALL_KEYS,
  contains,
  encodeRange,
  END_OF_KEYS,
  PARTICIPANT_LOCK_PREFIX,
  splitAfter,
  successor,
  type KeyRange,
} from '../codec/key-range.js'

export { decodeKey, describeKey, encodeKey, type Key, type KeyEncoding } from '../codec/keys.js'

export { className, kindOf } from '../codec/kinds.js'

export { ShapeTable } from '../codec/shapes.js'

export { ValueCodec, valueOfKey } from '../codec/value-codec.js'

export { TYPED_ARRAYS } from '../codec/value-format.js'

export { gatherVersions } from '../codec/version-gatherer.js'

export {
  compareVersions,
  decodeKeyOf,
  forEachVersion,
  isDeletion,
  keyLength,
  keyOf,
  makeDeletion,
  VERSION_HEADER,
  versionSize,
  type Version,
} from '../codec/version.js'

export {
  retryKeyOf,
  type LockOwner,
  type WaitEdge,
  type WaitsForGraph,
} from '../concurrency/concurrency-control.js'

export { HybridClock } from '../concurrency/hybrid-clock.js'

export { controlFor } from '../concurrency/schemes.js'

export { type DirectoryLock, type Disk } from '../disk/disk.js'

export { type Environment } from '../disk/disk.js'

export { listIfPresent, syncAncestors } from '../disk/files.js'

export { whileLocked } from '../disk/locked-disk.js'

export { nodeDisk } from '../disk/node-disk.js'

export { system } from '../disk/system.js'

export {
  type CurrentObjects,
  type Cursor,
  type FrozenObjects,
  type Objects,
} from '../objects/objects.js'

export { RangeIndex, type IndexedRange } from '../objects/range-index.js'

export { isClutter } from '../recovery/clutter.js'

export { CommitQueue, type QueueListener } from '../recovery/commit-queue.js'

export { holdsLevelDb, isLevelDb, refusal } from '../recovery/directory.js'

export {
  committedBy,
  type Entry,
  type Metadata,
  type MetadataRecord,
  type Outcome,
  type ParticipantEntry,
} from '../recovery/entry.js'

export { damagedFileHeader, fileHeaderOf } from '../recovery/files/file-header.js'

export {
  dataNames,
  dataPath,
  isStoreFile,
  EPOCH_HISTORY_NAME,
  PARTIAL_NAME,
} from '../recovery/files/file-names.js'

export { readSeal } from '../recovery/files/seal.js'

export { type Finding, type Write } from '../recovery/inspect/findings.js'

export { inspectDirectory } from '../recovery/inspect/inspect-directory.js'

export { IntentionsList } from '../recovery/intentions-list.js'

export { type SortSpace } from '../recovery/log/external-sort.js'

export { streamLog, type StoreStream } from '../recovery/log/stream-log.js'

export { guardMemory } from '../recovery/memory-guard.js'

export { METHODS } from '../recovery/open-directory.js'

export { checkEpochHistory as checkEpochHistory } from '../recovery/mirror/epoch-history.js'

export { hasStore, openForReading, openForWriting, readStore } from '../recovery/open-directory.js'

export {
  contentsOf,
  type Batch,
  type Contents,
  type Copy,
  type DiskStats,
  type DurableState,
  type RecoveryContext,
  type RecoveryManager,
} from '../recovery/recovery-manager.js'

export { markPartial, removePartial } from '../recovery/remove-store.js'

export { salvageDirectory } from '../recovery/salvage/salvage-directory.js'

export { type Pointer } from '../recovery/shadow/page.js'

export { checkVacant, notWritten, writeCopy } from '../recovery/write-copy.js'

export type { BackupDestination, Reservation } from './backup-destination.js'
export { copyStore, type Copied } from './copy.js'
export type { BatchWriter, CommitListener, Engine, VisibleBatch } from './engine.js'
export { directoryOf, overlap, realPathOf } from './locations.js'
export type { AttachedNode, NodeEngine } from './node-engine.js'
export { countOpen, openEngine } from './open-engine.js'
export { warnerFor } from './recovery-context.js'
export {
  destroyStore,
  hasHadMirror,
  holdsPartialCopy,
  inspectStore,
  levelDbRefusal,
  overviewOf,
  salvageStore,
  storeExists,
  streamStore,
  type Overview,
} from './store-directory.js'
export { verifyStore } from './verify.js'

export { aborted, finished, leftRunning, notItsToEnd, readOnly } from '../transaction/failures.js'

export type { ObjectMethods } from '../transaction/handle.js'

export type {
  Attempt,
  AttemptSource,
  AttemptStart,
  EndCause,
  LocalTransaction,
  ObjectAccess,
  RangeCursor,
  TransactionHooks,
} from '../transaction/local-transaction.js'

export type { StoreBranch } from '../transaction/manual-handle.js'

export type { LocalTransactions } from '../transaction/transaction-manager.js'

export { isLocalTransaction } from '../transaction/transaction.js'

export { IgnoredOptions } from '../transaction/ignored-options.js'

export { Pacer } from '../transaction/pacer.js'
