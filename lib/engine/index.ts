// All that the store, the federation, the adapters and the command may use of the layers below.
// The lint step enforces that. Start with `Engine` in engine.ts, which is the interface itself.

// An open store
export type {
  BatchWriter,
  CommitListener,
  Engine,
  Sharing,
  TransactionOfProcess,
  VisibleBatch,
} from './engine.js'
export type { Follower } from './follower.js'
export { openFollower } from './open-follower.js'
export {
  countOpen,
  DEFAULT_LOCK_TIMEOUT,
  openEngine,
  type EngineOptions,
  type LocalState,
} from './open-engine.js'
export type { CurrentObjects, Cursor, FrozenObjects, Objects } from '../objects/objects.js'
export type { Commit, KeptCommits } from '../history/kept-commits.js'
export type { KeptFiles, RecoveryContext } from '../recovery/recovery-manager.js'
export {
  formatPosition,
  isSamePosition,
  parsePosition,
  type Position,
  type TimedPosition,
} from '../recovery/position.js'
export { IntentionsList } from '../recovery/intentions-list.js'
export { inMemory, system } from '../disk/system.js'
export type { Environment } from '../disk/disk.js'

// For a shared store: its members' files and sockets, and the lock that they contend for
export type { DirectoryLock } from '../disk/disk.js'
export type { Connection, SocketListener, Sockets } from '../disk/sockets.js'
export { describeWriter } from '../disk/lock/directory-lock.js'
export {
  liveMembers,
  memberPath,
  membersAmong,
  probeMember,
  removeMember,
  type ListedMember,
} from '../disk/lock/members.js'
export { closeQuietly, listIfPresent, readFully, withFile, writeFully } from '../disk/files.js'
export { noStore } from '../recovery/directory.js'
export { dataNames, dataPath } from '../recovery/files/file-names.js'
export { notEncrypted } from '../recovery/files/framed-file.js'
export { closedBeforeCommit } from '../transaction/failures.js'
export { Handle } from '../transaction/handle.js'

// For collections: operations on many keys of the second space at once
export type { CallOptions } from '../transaction/retry-loop.js'
export {
  isTransaction,
  Later,
  Steps,
  TRANSACTION,
  type Step,
  type StepBody,
} from '../transaction/steps.js'

// For forwarding: the transactions of an attached engine, and their counterparts at the owner
export { describeInDoubt, startHosting, statsOf } from './open-engine.js'
export { OrderedBatchWriter } from './batch-writer.js'
export type { Token } from './commit-tokens.js'
export { TOKEN_KIND } from '../recovery/saved-tokens.js'
export type { HostEngine } from './host-engine.js'
export type { Shape } from '../codec/shapes.js'
export { HybridClock } from '../concurrency/hybrid-clock.js'
export type { CloseOptions } from '../recovery/recovery-manager.js'
export { ForwardedTransactions } from '../transaction/forwarded-transactions.js'
export {
  MAX_LABEL_LENGTH,
  type AbortListener,
  type Answer,
  type ChildEnd,
  type Failure,
  type RemoteOwner,
  type Requester,
  type SentRequest,
  type WrittenVersion,
} from '../transaction/forwarding.js'
export {
  BatchLine,
  type HostedClient,
  type HostedRequest,
  type HostedTransaction,
} from '../transaction/hosted-transaction.js'

// Operations on the directory of a store that is not open
export {
  destroyStore,
  hasHadMirror,
  wasLastShared,
  isUnderKey,
  holdsPartialCopy,
  inspectStore,
  levelDbRefusal,
  overviewOf,
  salvageStore,
  storeExists,
  streamStore,
  type Overview,
} from './store-directory.js'
export { historyOf, type KeptHistory, type KeptSpan } from './list-history.js'
export { restoreStore } from './restore.js'
export { verifyStore, type CheckedStore } from './verify.js'
export type { SalvageContext, SalvagedContents } from '../recovery/salvage/salvage-context.js'
export type { ExternalSort } from '../recovery/log/external-sort.js'
export { mergeRuns } from '../recovery/log/sorted-runs.js'
export { objectsIn } from '../recovery/log/stream-log.js'
export { copyStore, type Copied, type CopyOptions } from './copy.js'
export {
  directoryOf,
  historyRequestOf,
  mirrorOf,
  overlap,
  realPathOf,
  withRealPaths,
} from './locations.js'
export { contextFor, progressFor, warnerFor } from './recovery-context.js'
export type { StoreStream } from '../recovery/log/stream-log.js'
export type { SortSpace } from '../recovery/log/external-sort.js'
export type { Finding, Write } from '../recovery/inspect/findings.js'
export type { Pointer } from '../recovery/shadow/page.js'

// Keys, values and versions in their encoded form
export {
  CollectionKind,
  decodeKey,
  describeCollectionKey,
  describeIndex,
  describeKey,
  theKey,
  encodeKey,
  EXPIRY_INDEX,
  parseSecondSpaceKey,
  secondSpaceKey,
  type Key,
  type KeyEncoding,
} from '../codec/keys.js'
export {
  afterPrefix,
  ALL_KEYS,
  contains,
  DEFINITION_KEYS,
  encodeRange,
  END_OF_KEYS,
  isOpenEnded,
  PARTICIPANT_LOCK_PREFIX,
  splitAfter,
  successor,
  type KeyRange,
} from '../codec/key-range.js'
export { ValueCodec, valueOfKey } from '../codec/value-codec.js'
export {
  isOpaque,
  isTypeName,
  OPAQUE,
  OpaqueInstance,
  typeTableOf,
  UNSENDABLE,
  type TypeTable,
} from '../codec/user-types.js'
export { gatherVersions } from '../codec/version.js'
export {
  compareVersions,
  decodeKeyOf,
  forEachVersion,
  isDeletion,
  keyLength,
  keyOf,
  makeDeletion,
  underKey,
  VERSION_HEADER,
  versionSize,
  type Version,
} from '../codec/version.js'
export { flatStart, flatLatin1, flatVersion, latin1Version } from '../codec/flat-values.js'
export {
  afterParts,
  decodeTuple,
  describeTuple,
  describeType,
  encodePart,
  encodeTuple,
  endOfPart,
  faultOf,
  TOO_LONG,
  tupleRange,
  typeOfPart,
  type Fault,
  type Part,
  type PartType,
} from '../codec/tuple.js'
export { RangeIndex, type IndexedRange } from '../objects/range-index.js'
export { className, kindOf } from '../codec/kinds.js'
export { TYPED_ARRAYS } from '../codec/value-format.js'

// For a federation node: its part of the engine, and the records that it saves
export type { AttachedNode, NodeEngine } from './node-engine.js'
export type { BackupDestination, Reservation } from './backup-destination.js'
export { notWritten } from '../recovery/write-copy.js'
export {
  committedBy,
  type Entry,
  type Metadata,
  type Outcome,
  type ParticipantEntry,
} from '../recovery/entry.js'

// For a federation node: local transactions, and the waits between them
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
export type { LocalTransactions } from '../transaction/transaction-manager.js'
export { isLocalTransaction } from '../transaction/transaction.js'
export type { ObjectMethods } from '../transaction/handle.js'
export type { BulkAccess, Entries } from '../transaction/local-transaction.js'
export type { BulkWrite } from '../transaction/write-order.js'
export { encodeEntries, sizeOfVersion } from '../transaction/bulk-operations.js'
export type { StoreBranch } from '../transaction/manual-handle.js'
export {
  retryKeyOf,
  type LockOwner,
  type WaitEdge,
  type WaitsForGraph,
} from '../concurrency/concurrency-control.js'

// The errors, warnings and pacing that upper layers share with local transactions
export {
  aborted,
  finished,
  leftRunning,
  notItsToEnd,
  readOnly,
  updatedToNothing,
} from '../transaction/failures.js'
export { IgnoredOptions } from '../transaction/ignored-options.js'
export { Pacer } from '../transaction/pacer.js'

// Helpers for bytes and files
export { shortAscii } from '../codec/compiled.js'
export { syncAncestors } from '../disk/files.js'
export { isClutter } from '../recovery/clutter.js'
export { isStoreFile } from '../recovery/files/file-names.js'
