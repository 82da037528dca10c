import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import type { Version } from '../codec/version.js'
import type { Access, LockWait, ValidationPurpose } from '../concurrency/concurrency-control.js'
import type { Position } from '../recovery/position.js'

// These are the requests of a transaction to the store's owner in another process, and the replies.
// `forwarded-attempt.ts` asks and `hosted-transaction.ts` answers. `remote/` carries these objects
// between them. A position of the present owner is given by its number alone.

/** A longer label is cut before it is sent, since messages show only its beginning. */
export const MAX_LABEL_LENGTH = 1024

/** A version together with its key. */
export interface WrittenVersion extends Version {
  readonly key: Key
}

/** What the owner needs to begin its side of an attempt. */
export interface AttemptHeader {
  /** Tells the attempt from all others of its client. */
  readonly serial: number
  readonly priority: number
  readonly failedAttempts: number
  /** The time since the first attempt began. */
  readonly ageMs: number
  readonly label: string | undefined
  readonly driver: 'function' | 'caller'
}

/** Takes locks, in the order given. The first such request of an attempt begins it at the owner. */
export interface LockRequest {
  readonly kind: 'lock'
  readonly attempt: AttemptHeader
  readonly keys: readonly Key[]
  /** The access that is wanted to each of `keys`. */
  readonly accesses: readonly Access[]
  readonly ranges: readonly KeyRange[]
  /**
   * The serials of the subtransaction that asks and of its ancestors below the top level, outermost
   * first. The owner begins those that it does not have.
   */
  readonly path: readonly number[]
  /** If given, the attempt is validated after it has the locks. */
  readonly validateFor: ValidationPurpose | undefined
}

/** Commits an attempt that has read a snapshot, and holds nothing at the owner. */
export interface SubmitRequest {
  readonly kind: 'submit'
  readonly attempt: AttemptHeader
  /** The snapshot's position, if there are reads. It is whole, since a recovery may have lost it. */
  readonly position: Position | undefined
  readonly keys: readonly Key[]
  readonly ranges: readonly KeyRange[]
  readonly writes: readonly WrittenVersion[]
}

/** Commits writes that depend on no read. The owner retries these by itself, so they keep their order. */
export interface WriteRequest {
  readonly kind: 'write'
  readonly attempt: AttemptHeader
  readonly writes: readonly WrittenVersion[]
  /** True for a batch, which follows every earlier batch. A lone write follows those of its key. */
  readonly isBatch: boolean
  readonly mustSync: boolean
}

/** Commits an attempt that holds locks. */
export interface CommitRequest {
  readonly kind: 'commit'
  readonly serial: number
  readonly writes: readonly WrittenVersion[]
  /** `'vote'` if the commit stands for a vote of "read-only". */
  readonly purpose: ValidationPurpose
}

/** Commits one member of a group of retries under the group's locks, which the group keeps. */
export interface PartRequest {
  readonly kind: 'part'
  readonly serial: number
  /** The number of parts before this one. It may have read their writes. */
  readonly index: number
  readonly writes: readonly WrittenVersion[]
}

/** Prepares an attempt that holds locks. */
export interface PrepareRequest {
  readonly kind: 'prepare'
  readonly serial: number
  readonly writes: readonly WrittenVersion[]
  readonly preparedAs: string
}

/** Aborts an attempt that holds locks. It is answered once all that the attempt has read is saved. */
export interface AbortRequest {
  readonly kind: 'abort'
  readonly serial: number
}

/** Any request about one attempt. */
export type AttemptRequest =
  | LockRequest
  | SubmitRequest
  | WriteRequest
  | CommitRequest
  | PartRequest
  | PrepareRequest
  | AbortRequest

/** Which of a subtransaction's locks its parent inherits: after a commit, a failure or a conflict. */
export type Inheritance = 'all' | 'reads' | 'none'

/** Says that a subtransaction which was in the path of a request has ended. It gets no answer. */
export interface ChildEnd {
  readonly serial: number
  /** The subtransaction's serial, which tells it from the others of its attempt. */
  readonly child: number
  readonly inherited: Inheritance
}

/** Hears that the owner has aborted an attempt, or only its subtransaction with the serial `child`. */
export type AbortListener = (failure: Failure, child?: number) => void

/** What the locks of one request protect. */
export interface Grant {
  /** The owner's position when all of the locks were held. */
  readonly position: number
  /** The newest versions of keys that were locked for reading. An absent key has a deletion. */
  readonly versions: readonly WrittenVersion[]
  /** True if the rest must be read from a state of the store at `position` or later. */
  readonly needsSnapshot: boolean
}

/** Why a request failed, or an attempt was aborted. */
export interface Failure {
  readonly error: Error
  /** A `'conflict'` calls for a retry. So does `'interrupted'`, a lost link, which uses up no retry. */
  readonly verdict: 'conflict' | 'interrupted' | 'final'
}

/** The answer to a request. It comes once the client's follower shows all that the owner did then. */
export interface Answer {
  readonly failure?: Failure | undefined
  /** Present if a request for locks has succeeded. */
  readonly grant?: Grant | undefined
  /** How long the attempt has waited for locks at the owner, in all. */
  readonly lockWaitMs: number
}

/** Hears what becomes of one request, but never before the call that sent it has returned. */
export interface Requester {
  /** Called exactly once. */
  onAnswer(answer: Answer): void
  /** Called when the request has waited for a while, and again if the holder changes. */
  onWait?(wait: LockWait): void
}

/** A request that has been sent. */
export interface SentRequest {
  /** Stops the request if it is still waiting. It then fails with `reason`. */
  cancel(reason: Error): void
}

/** The store's owner, as a transaction in another process sees it. */
export interface RemoteOwner {
  /** True if the owner's scheme validates at the end, which may have to wait. */
  readonly needsValidation: boolean
  send(request: AttemptRequest, requester: Requester): SentRequest
  /**
   * Call before an attempt's first request for locks. `onAbort` is called if the attempt loses any
   * before it has sent its commit, prepare or abort.
   */
  open(serial: number, onAbort: AbortListener): void
  /** Is sent in order with the requests. Without a link it is dropped, since no owner has the child. */
  endChild(end: ChildEnd): void
}
