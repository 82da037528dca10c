import type { Cancel } from '../base/clock.js'
import { Deque } from '../base/deque.js'
import { HighChurnMap } from '../base/high-churn-map.js'
import { GiB } from '../base/limits.js'
import { Deferred, ignore } from '../base/promises.js'
import type {
  AbortListener,
  Answer,
  ChildEnd,
  Failure,
  Follower,
  HybridClock,
  Key,
  RemoteOwner,
  Requester,
  SentRequest,
  Shape,
  Token,
} from '../engine/index.js'
import { codeOf, ioError, PactError } from '../errors.js'
import { Channel, FULL_BATCH } from './channel.js'
import { malformed } from './fields.js'
import type { Link } from './link.js'
import {
  clientMessage,
  needsToken,
  ownerMessage,
  sizeOf,
  type ClientMessage,
  type OwnerMessage,
  type Reply,
  type Request,
} from './messages.js'

// An attached engine's requests to the owner, over one link after another.
//
// The client is without a link, greeting, or welcomed, and it sends requests only when welcomed. A
// request is pending until it is answered. When a link is lost, each pending request is one of these:
//
// - Sent with a token: the next welcome says whether it took effect. If not, it is like the others.
// - For an attempt that held locks, or has ended: it fails as 'interrupted', since the locks are gone.
// - Any other: it is sent again, in the order of the calls.
//
// No request goes round for ever. The owner answers one that it cannot understand, one that is too
// large is never sent, and those whose answers this end keeps failing to read fail in the end.
//
// Invariants: a token's slot is used again only once its request is answered, and no answer is
// passed on before the follower shows the position that the owner had when it answered, or is
// known to be unable to.

/** Once the client is idle, it gives back the slots that a burst has added to these. */
const SLOTS_KEPT = 256
const MAX_PROPOSED_SHAPES = 1024
/** A key may take twice its size in a batch, so more reads and writes than this might not fit in one. */
const MAX_SUBMIT_BYTES = 1.25 * GiB
/** When this end has closed so many links in a row for a fault, what was under way on the last one fails. */
const MAX_FAULTY_LINKS = 3
/**
 * How long answers wait for a follower that is behind. The owner publishes a commit before it shows
 * it, so a follower that has just caught up is behind only if the files have lost commits.
 */
const MAX_LAG_MS = 1000

/** What a requester is told. */
export type Result = Answer & Partial<Pick<Reply, 'wasInDoubt' | 'transactions'>>

/** An attempt that has asked for locks. */
interface OpenAttempt {
  readonly onAbort: AbortListener
  /** False until a grant arrives. Until then the attempt has nothing to lose with a link. */
  hasLocks: boolean
}

/** A request that has not been answered. */
interface Pending extends SentRequest {
  readonly id: number
  readonly request: Request
  readonly requester: Pick<Requester, 'onWait'> & { onAnswer(result: Result): void }
  readonly attempt: OpenAttempt | undefined
  /** Given when the request is first sent. */
  token: Token | undefined
  /** `'in doubt'` is for a request that went with a token on a link that has been lost. */
  state: 'unsent' | 'sent' | 'in doubt' | 'answered'
  cancelReason: Error | undefined
}

/** What a client is made from. */
export interface ClientOptions {
  readonly id: string
  readonly process: number | undefined
  readonly follower: Follower
  readonly hybridClock: HybridClock
  /** Told whether any request awaits the owner, apart from one that only watches it. */
  readonly onBusy: ((isBusy: boolean) => void) | undefined
}

/** Sends requests to whoever owns the store. `RemoteOwner` describes the members that it declares. */
export class Client implements RemoteOwner {
  needsValidation = false
  readonly #options: ClientOptions
  #channel: Channel<OwnerMessage, ClientMessage> | undefined
  #isWelcomed = false
  /** Set while no owner is expected. Requests then fail with it. */
  #refusal: Error | undefined
  #faultyLinks = 0
  /** Set from the last of too many faulty links until the next welcome. */
  #linkFault: Error | undefined
  readonly #pending = new HighChurnMap<number, Pending>()
  readonly #attempts = new HighChurnMap<number, OpenAttempt>()
  #lastId = 0
  #lastSerial = 0
  #busyCount = 0
  #slotCount = 0
  #freeSlots: number[] = []
  /** The owner's position, as of the batch that is being read. */
  #ownerPosition = 0
  /** Why the follower could not catch up with that batch, if it could not. */
  #followerError: PactError | undefined
  /** Answers that wait for the follower, in the order of their positions. */
  readonly #early = new Deque<{ position: number; pending: Pending; result: Result }>()
  #cancelLagTimer: Cancel = ignore
  readonly #proposedShapes = new Set<string>()

  constructor(options: ClientOptions) {
    this.#options = options
  }

  /** Goes on over a new link. Resolves when that has closed, with the cause if the owner's bytes were at fault. */
  connect(link: Link): Promise<unknown> {
    this.#channel?.close()
    this.#refusal = undefined
    const { id, process, follower } = this.#options
    const closed = new Deferred<unknown>()
    this.#channel = new Channel(link, {
      incoming: ownerMessage,
      outgoing: clientMessage,
      schedule: (flush) => follower.clock.nextTurn(flush),
      onMessage: (message) => this.#receive(message),
      onClose: (cause) => {
        this.#onLinkLost(cause)
        closed.resolve(cause)
      },
    })
    this.#channel.post({ kind: 'hello', client: id, process })
    return closed.promise
  }

  send(request: Request, requester: Pending['requester']): SentRequest {
    const serial = serialOfHolder(request)
    const attempt = serial === undefined ? undefined : this.#attempts.get(serial)
    const keepsLocks = request.kind === 'lock' || request.kind === 'part'
    if (serial !== undefined && !keepsLocks) this.#attempts.delete(serial)
    const pending: Pending = {
      id: ++this.#lastId,
      request,
      requester,
      attempt,
      token: undefined,
      state: 'unsent',
      cancelReason: undefined,
      cancel: (reason) => this.#cancel(pending, reason),
    }
    this.#pending.set(pending.id, pending)
    if (request.kind !== 'watch' && this.#busyCount++ === 0) this.#options.onBusy?.(true)
    if (this.#isWelcomed) this.#transmit(pending)
    else if (this.#refusal !== undefined) this.#fail(pending, this.#refusal)
    return pending
  }

  /** Sends a request that belongs to no transaction, and rejects if it fails. */
  call(request: Request): Promise<Result> {
    return new Promise((resolve, reject) => {
      this.send(request, {
        onAnswer: (result) => (result.failure ? reject(result.failure.error) : resolve(result)),
      })
    })
  }

  open(serial: number, onAbort: AbortListener): void {
    this.#attempts.set(serial, { onAbort, hasLocks: false })
  }

  endChild(end: ChildEnd): void {
    if (this.#isWelcomed) this.#channel?.post({ kind: 'endChild', ...end })
  }

  /** Offers the owner a shape for its table, once for each link. */
  propose(names: Shape): void {
    if (!this.#isWelcomed || this.#proposedShapes.size === MAX_PROPOSED_SHAPES) return
    // A name with a lone surrogate would arrive as another name.
    if (!names.every((name) => name.isWellFormed())) return
    const signature = JSON.stringify(names)
    if (this.#proposedShapes.has(signature)) return
    this.#proposedShapes.add(signature)
    this.#channel?.post({ kind: 'shape', names })
  }

  /** Call when the follower has moved. Requesters read it, so they are told only after this tick. */
  onFollowerMoved(): void {
    if (this.#early.length > 0) void Promise.resolve().then(() => this.#passOnEarly())
  }

  /** Drops the link, and fails every request until the next `connect`. */
  abandon(error: Error): void {
    this.#refusal = error
    this.#channel?.close()
    for (const pending of this.#pending.values())
      this.#fail(pending, pending.state === 'in doubt' ? outcomeUnknown(error) : error)
    this.#passOnEarly(Infinity)
  }

  /** Gives back the tokens if none is in use, and then does as `abandon`. */
  close(error: Error): void {
    if (this.#freeSlots.length === this.#slotCount) this.#giveBackSlots(0)
    this.#channel?.flush()
    this.abandon(error)
  }

  #transmit(pending: Pending): void {
    const { id, request } = pending
    if (needsToken(request))
      pending.token ??= {
        slot: this.#freeSlots.pop() ?? this.#slotCount++,
        serial: ++this.#lastSerial,
      }
    pending.state = 'sent'
    const message = { kind: 'request', id, request, token: pending.token } as const
    const size = sizeOf(request)
    if (size < FULL_BATCH) return this.#channel?.post(message, size)
    // The next attempt takes locks, and so sends its reads and its writes apart.
    if (request.kind === 'submit' && size > MAX_SUBMIT_BYTES)
      return this.#fail(pending, tooLargeToSend(), 'conflict')
    try {
      this.#channel?.sendAlone(message)
    } catch (cause) {
      this.#fail(pending, tooLargeToSend(cause))
      this.#freeLocksOf(request)
    }
  }

  /** Call for a request that the owner never began. If it was to end an attempt, that still has its locks. */
  #freeLocksOf(request: Request): void {
    if (request.kind === 'abort') this.#channel?.close()
    else if (request.kind === 'commit' || request.kind === 'prepare')
      this.send({ kind: 'abort', serial: request.serial }, { onAnswer: ignore })
  }

  #cancel(pending: Pending, reason: Error): void {
    if (pending.cancelReason !== undefined) return
    pending.cancelReason = reason
    if (pending.state === 'unsent') this.#fail(pending, reason)
    else if (pending.state === 'sent') this.#channel?.post({ kind: 'cancel', id: pending.id })
  }

  #receive(message: OwnerMessage): void {
    if (message.kind === 'status') return this.#onStatus(message.position, message.time)
    if (this.#isWelcomed === (message.kind === 'welcome')) malformed()
    switch (message.kind) {
      case 'welcome':
        this.needsValidation = message.needsValidation
        return this.#onWelcome(new Set(message.serials), message.isComplete)
      case 'answer':
        return this.#onReply(this.#pending.get(message.id) ?? malformed(), message)
      case 'waiting': {
        const holder = { publicId: message.holderId, describe: () => message.holder }
        return this.#pending.get(message.id)?.requester.onWait?.({ key: message.key, holder })
      }
      case 'aborted':
        return this.#attempts.get(message.serial)?.onAbort(message.failure, message.child)
    }
  }

  /** The follower catches up even at an equal position, since a prepare does not move that. */
  #onStatus(position: number, time: number): void {
    this.#ownerPosition = position
    this.#options.hybridClock.witness(time)
    try {
      this.#options.follower.catchUp()
      this.#followerError = undefined
    } catch (error) {
      this.#followerError = ioError('The store could not be read', error)
    }
  }

  #onReply(pending: Pending, reply: Reply): void {
    const { request, attempt, cancelReason } = pending
    const { failure, grant, lockWaitMs } = reply
    if (failure === undefined && (request.kind === 'lock') !== (grant !== undefined)) malformed()
    if (grant !== undefined && attempt !== undefined) attempt.hasLocks = true
    const wasStopped = failure?.verdict === 'conflict' || codeOf(failure?.error) === 'PACT_ABORTED'
    // A commit has happened whether or not it can be read. A grant is of no use then.
    const unreadable = pending.token === undefined && !failure ? this.#followerError : undefined
    const error = (wasStopped ? cancelReason : undefined) ?? unreadable
    this.#answer(pending, error ? { lockWaitMs, failure: { error, verdict: 'final' } } : reply)
    if (failure !== undefined && codeOf(failure.error) === 'PACT_FORMAT') this.#freeLocksOf(request)
  }

  #onWelcome(saved: Set<number>, isComplete: boolean): void {
    for (const serial of saved) this.#lastSerial = Math.max(this.#lastSerial, serial)
    const pendings = [...this.#pending.values()]
    const isSaved = ({ token }: Pending): boolean => token !== undefined && saved.has(token.serial)
    const overtaken = overtakenWrites(pendings, isSaved)
    for (const pending of pendings) {
      if (pending.state !== 'in doubt') continue
      if (isSaved(pending)) this.#answer(pending, { lockWaitMs: 0, wasInDoubt: true })
      else if (!isComplete) this.#fail(pending, outcomeUnknown())
      else if (overtaken.has(pending)) this.#fail(pending, failedUnheard(pending.request))
      else this.#withdraw(pending)
    }
    this.#isWelcomed = true
    this.#linkFault = undefined
    for (const pending of this.#pending.values()) {
      if (pending.state === 'unsent' && this.#channel !== undefined) this.#transmit(pending)
    }
  }

  #onLinkLost(cause: unknown): void {
    this.#faultyLinks = cause === undefined ? 0 : this.#faultyLinks + 1
    if (this.#faultyLinks >= MAX_FAULTY_LINKS) this.#linkFault = notUnderstood(cause)
    this.#channel = undefined
    this.#isWelcomed = false
    this.#proposedShapes.clear()
    for (const pending of this.#pending.values()) {
      if (pending.state !== 'sent') continue
      if (pending.token === undefined) this.#withdraw(pending)
      else pending.state = 'in doubt'
    }
    for (const [serial, attempt] of this.#attempts) {
      if (!attempt.hasLocks) continue
      this.#attempts.delete(serial)
      const fault = this.#linkFault
      attempt.onAbort({ error: fault ?? interrupted(), verdict: fault ? 'final' : 'interrupted' })
    }
  }

  /** Deals with a request that went on a lost link, and is known to have had no effect. */
  #withdraw(pending: Pending): void {
    const { request, attempt, cancelReason } = pending
    const needsLocks = attempt?.hasLocks ?? serialOfHolder(request) !== undefined
    // The owner may have answered the attempt's abort already, and then nothing would free new locks.
    const isGivenUp = request.kind === 'lock' && !this.#attempts.has(request.attempt.serial)
    if (cancelReason !== undefined) this.#fail(pending, cancelReason)
    else if (this.#linkFault !== undefined) this.#fail(pending, this.#linkFault)
    else if (needsLocks || isGivenUp) this.#fail(pending, interrupted(), 'interrupted')
    else pending.state = 'unsent'
  }

  /** Fails a request here. Its requester is told after this tick, since it may be the caller. */
  #fail(pending: Pending, error: Error, verdict: Failure['verdict'] = 'final'): void {
    this.#remove(pending)
    const result = { lockWaitMs: 0, failure: { error, verdict } }
    void Promise.resolve().then(() => this.#passOn(pending, result))
  }

  #answer(pending: Pending, result: Result): void {
    this.#remove(pending)
    const position = this.#ownerPosition
    const isShown = this.#options.follower.position.number >= position
    if (isShown || result.failure || this.#followerError) return this.#passOn(pending, result)
    if (this.#early.length === 0)
      this.#cancelLagTimer = this.#options.follower.clock.after(MAX_LAG_MS, () =>
        this.#passOnEarly(Infinity, lagging()),
      )
    this.#early.push({ position, pending, result })
  }

  /** With `error`, only a commit succeeds, since that has happened whether or not it can be read. */
  #passOnEarly(shown = this.#options.follower.position.number, error?: PactError): void {
    while (this.#early.length > 0 && this.#early.at(0).position <= shown) {
      const first = this.#early.at(0)
      this.#early.remove(first)
      if (this.#early.length === 0) this.#cancelLagTimer()
      const { pending, result } = first
      const isUseless = error !== undefined && pending.token === undefined
      this.#passOn(
        pending,
        isUseless
          ? { lockWaitMs: result.lockWaitMs, failure: { error, verdict: 'final' } }
          : result,
      )
    }
  }

  #passOn({ request, requester }: Pending, result: Result): void {
    requester.onAnswer(result)
    if (request.kind !== 'watch' && --this.#busyCount === 0) this.#options.onBusy?.(false)
  }

  #remove(pending: Pending): void {
    pending.state = 'answered'
    this.#pending.delete(pending.id)
    if (pending.token === undefined) return
    const isIdle = this.#freeSlots.push(pending.token.slot) === this.#slotCount
    if (isIdle && this.#slotCount > SLOTS_KEPT) this.#giveBackSlots(SLOTS_KEPT)
  }

  #giveBackSlots(firstSlot: number): void {
    if (!this.#isWelcomed) return
    this.#channel?.post({ kind: 'forget', firstSlot })
    this.#slotCount = firstSlot
    this.#freeSlots = Array.from({ length: firstSlot }, (_, slot) => slot)
  }
}

/** The serial of the attempt whose locks a request takes, uses or frees. */
function serialOfHolder(request: Request): number | undefined {
  if (request.kind === 'lock') return request.attempt.serial
  return 'serial' in request ? request.serial : undefined
}

/**
 * Finds the lone writes that were not saved though a later one of their key was, and the batches
 * that were not saved though a later batch was. The owner keeps those in order, so these have failed
 * there, and must not follow now. A batch and a lone write have no order, so either may just have waited.
 */
function overtakenWrites(
  pendings: readonly Pending[],
  isSaved: (pending: Pending) => boolean,
): Set<Pending> {
  const overtaken = new Set<Pending>()
  const writtenLater = new Set<Key>()
  let hasLaterBatch = false
  for (const pending of pendings.toReversed()) {
    if (pending.request.kind !== 'write') continue
    const { isBatch, writes } = pending.request
    if (!isSaved(pending)) {
      if (isBatch ? hasLaterBatch : writtenLater.has(writes[0].key)) overtaken.add(pending)
    } else if (isBatch) hasLaterBatch = true
    else writtenLater.add(writes[0].key)
  }
  return overtaken
}

function interrupted(): PactError {
  const message =
    "The transaction lost its locks, because the link to the store's owner ended. It did not " +
    'commit. Run it again.'
  return new PactError('PACT_CONFLICT', message)
}

function lagging(): PactError {
  const message =
    "The store's files lack commits that its owner has shown, so the disk may have failed. Nothing " +
    'was written for this call. Close the store in every process, and open it again.'
  return new PactError('PACT_IO', message)
}

function failedUnheard(request: Request): PactError {
  const later = 'isBatch' in request && request.isBatch ? 'write' : 'write of the same key'
  const message =
    "The write failed at the store's owner, and the link ended before the reason arrived. None of " +
    `it took effect. It was not sent again, because a later ${later} has committed.`
  return new PactError('PACT_IO', message)
}

function tooLargeToSend(cause?: unknown): PactError {
  const message =
    "The transaction is too large to be sent to the store's owner, or this process lacks the " +
    'memory for that. Nothing was written. Split it into several.'
  return new PactError('PACT_LIMIT', message, cause === undefined ? {} : { cause })
}

function notUnderstood(cause: unknown): PactError {
  const message =
    `This process could not understand the store's owner, ${MAX_FAULTY_LINKS} times in a row, and ` +
    'nothing was written for this call. Use the same version of pactdb in every process.'
  return new PactError('PACT_FORMAT', message, { cause })
}

function outcomeUnknown(cause?: Error): PactError {
  const message =
    "The link to the store's owner ended while this was under way, and no owner can say whether " +
    'it took effect. Read the store to find out.'
  return new PactError('PACT_OUTCOME_UNKNOWN', message, cause && { cause })
}
