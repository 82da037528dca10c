import type { Cancel } from '../base/clock.js'
import { HighChurnMap } from '../base/high-churn-map.js'
import { GiB, MiB } from '../base/limits.js'
import { Deferred } from '../base/promises.js'
import {
  aborted,
  BatchLine,
  encodeKey,
  type Engine,
  type HostedClient,
  type HostedRequest,
  type HostedTransaction,
  type HostEngine,
  type Token,
} from '../engine/index.js'
import { ioError, PactError } from '../errors.js'
import { Channel } from './channel.js'
import { malformed, type Field } from './fields.js'
import type { Link } from './link.js'
import {
  bytesOf,
  clientMessage,
  needsToken,
  ownerMessage,
  requestIdIn,
  sizeOf,
  type ClientMessage,
  type ListedTransaction,
  type OwnerMessage,
  type Reply,
  type Request,
} from './messages.js'

// The owner's end of one link. A session awaits the hello, then greets, then serves, and at last has
// ended. Ending it aborts, in that tick, every attempt of the client that is not queued for the disk.
//
// A client costs the owner bounded memory. The session stops reading while the client is behind with
// its answers, or while the disk is behind with its writes. Requests that wait for locks cannot be
// held back in that way, since the one that frees the lock may come after them, so they have a limit.
//
// A request that breaks the protocol is answered with `PACT_FORMAT`, since a client would only send it
// again on its next link. Anything else that breaks the protocol ends the link.

/** After taking requests of about this size, a session waits for the disk. */
const BYTES_PER_DRAIN = 16 * MiB
/** What a request is reckoned to cost beside its keys and versions. */
const BYTES_PER_REQUEST = 256
const GRANT_BYTES_PER_BATCH = MiB
/** The limits on a client's unanswered requests, and on its attempts that hold locks. */
const MAX_OPEN_REQUESTS = 2 ** 18
const MAX_OPEN_BYTES = 2 * GiB
/** How often a client is told what its requests wait for, and for how many of them. */
const WAIT_NOTICE_MS = 10
const MAX_WAIT_NOTICES = 256

const GIVEN_UP = aborted('its own process gave it up')
const LINK_ENDED = aborted('the link to its process ended')

/** A message from the client, or a request of which only the id could be read. */
type Incoming = ClientMessage | { readonly kind: 'malformed request'; readonly id: number }

const incoming: Pick<Field<Incoming>, 'read'> = {
  read(item) {
    try {
      return clientMessage.read(item)
    } catch {
      return { kind: 'malformed request', id: requestIdIn(item) }
    }
  },
}

/** What a session needs of its host. */
export interface SessionHost {
  readonly engine: Engine
  readonly store: HostEngine
  /** Resolves once all that the client's earlier sessions began has been saved or has failed. */
  admit(session: Session): Promise<void>
  listTransactions(): ListedTransaction[]
  /** Returns a failure of the store as a client should hear of it. */
  explain(error: PactError): PactError
  /** Called in the tick in which the session ends. */
  onEnd(session: Session): void
}

/** What a request's work leaves for its answer. */
type Outcome = Partial<Pick<Reply, 'grant' | 'wasInDoubt' | 'transactions'>>

/** A request that has not been answered. */
interface OpenRequest extends HostedRequest {
  readonly id: number
  readonly bytes: number
  readonly hasToken: boolean
  isCancelled: boolean
  hosted: HostedTransaction | undefined
  outcome: Outcome | undefined
  /** The holder that the client has last been told of. */
  toldHolder: string | undefined
}

/** Serves one client over one link. `HostedClient` describes the members that it declares. */
export class Session implements HostedClient {
  /** It is empty until the hello has come. */
  id = ''
  process: number | undefined
  grantRoom = GRANT_BYTES_PER_BATCH
  readonly hints: HostedClient['hints'] = new Map()
  /** False once the client has given back all of its tokens. */
  mayHaveTokens = true
  readonly #host: SessionHost
  readonly #channel: Channel<Incoming, OwnerMessage>
  #state: 'new' | 'greeting' | 'serving' | 'ended' = 'new'
  readonly #requests = new HighChurnMap<number, OpenRequest>()
  #openBytes = 0
  #openTokens = 0
  /** The attempts that have asked for locks, and that the client has not ended, by serial. */
  readonly #attempts = new HighChurnMap<number, HostedTransaction>()
  readonly #batches = new BatchLine()
  /** The open requests that have had to wait for a lock. */
  readonly #waiting = new Set<OpenRequest>()
  #stopNotices: Cancel | undefined
  #bytesSinceDrain = 0
  #isDraining = false
  /** Resolved when the owner next moves on. */
  #moved: Deferred | undefined
  readonly #settled = new Deferred()

  constructor(host: SessionHost, link: Link) {
    const { engine, store } = host
    this.#host = host
    this.#channel = new Channel(link, {
      incoming,
      outgoing: ownerMessage,
      // The next turn may begin with a sync, which a grant should not wait for.
      schedule: (flush) => engine.clock.afterMicrotasks(flush),
      preface: () => {
        if (!this.#channel.isCongested) this.grantRoom = GRANT_BYTES_PER_BATCH
        return { kind: 'status', position: store.position, time: store.time }
      },
      onMessage: (message) => this.#receive(message),
      onCongestion: () => this.#regulate(),
      onClose: () => this.#end(),
    })
  }

  /** Resolves once the session has ended, and none of its requests can still save a token. */
  get settled(): Promise<void> {
    return this.#settled.promise
  }

  /** Ends the session and closes its link at once. */
  drop(): void {
    this.#channel.close()
  }

  /** Ends the session, and closes its link once the commits that are queued have been answered. */
  async close(): Promise<void> {
    this.#end()
    await this.settled
    this.#channel.flush()
    this.#channel.close()
  }

  /** Call when a batch has become visible. */
  onMoved(): void {
    this.#moved?.resolve()
    this.#moved = undefined
  }

  #receive(message: Incoming): void {
    if (this.#state === 'ended') return
    if (this.#state !== (message.kind === 'hello' ? 'new' : 'serving')) malformed()
    const { store } = this.#host
    switch (message.kind) {
      case 'hello':
        this.id = message.client
        this.process = message.process
        this.#state = 'greeting'
        return void this.#greet().catch(() => this.drop())
      case 'request':
        return this.#start(message.id, message.request, message.token)
      case 'malformed request':
        return this.#start(message.id, undefined, undefined)
      case 'cancel':
        return this.#cancel(this.#requests.get(message.id), GIVEN_UP)
      case 'forget':
        if (this.#openTokens > 0) malformed()
        this.mayHaveTokens = message.firstSlot > 0
        return store.tokens.forget(this.id, message.firstSlot)
      case 'shape':
        return store.addShape(message.names)
      case 'endChild': {
        const hosted = this.#attempts.get(message.serial)
        if (message.inherited === 'all' && hosted?.isLocking(message.child) === true) malformed()
        return hosted?.endChild(message)
      }
    }
  }

  async #greet(): Promise<void> {
    await this.#host.admit(this)
    if (this.#state !== 'greeting') return
    this.#state = 'serving'
    const { tokens, isCertain, needsValidation } = this.#host.store
    const isComplete = isCertain && !tokens.mayHaveForgotten(this.id)
    const serials = tokens.serialsOf(this.id)
    this.#channel.post({ kind: 'welcome', serials, isComplete, needsValidation })
  }

  #start(id: number, request: Request | undefined, token: Token | undefined): void {
    const hasToken = token !== undefined
    if (this.#requests.has(id)) malformed()
    const open: OpenRequest = {
      id,
      bytes: BYTES_PER_REQUEST + (request ? sizeOf(request) : 0),
      hasToken,
      isCancelled: false,
      hosted: undefined,
      outcome: undefined,
      waiter: undefined,
      toldHolder: undefined,
      onWait: () => this.#noteWait(open),
    }
    const work = this.#performOrRefuse(request, open, token)
    this.#requests.set(id, open)
    this.#openBytes += open.bytes
    if (hasToken) this.#openTokens++
    this.mayHaveTokens ||= hasToken
    work.then(
      () => this.#answer(open, undefined),
      (thrown: unknown) => {
        const error = this.#host.explain(ioError("The store's owner failed", thrown))
        this.#answer(open, open.hosted?.failureOf(error) ?? { error, verdict: 'final' })
      },
    )
    this.#bytesSinceDrain += open.bytes
    // A list may be long, so it is sent before the session takes another request.
    if (this.#bytesSinceDrain >= BYTES_PER_DRAIN || request?.kind === 'list') void this.#awaitDisk()
  }

  #performOrRefuse(
    request: Request | undefined,
    open: OpenRequest,
    token: Token | undefined,
  ): Promise<unknown> {
    try {
      if (request === undefined || open.hasToken !== needsToken(request)) malformed()
      if (!this.#isAdmissible(request, open)) return Promise.reject(tooManyRequests())
      return this.#perform(request, open, token)
    } catch (cause) {
      const error = malformedRequest(cause)
      open.hosted?.fail(error)
      return Promise.reject(error)
    }
  }

  /** A request that ends an attempt frees more than it takes, so it is never refused. */
  #isAdmissible(request: Request, { bytes }: OpenRequest): boolean {
    const hasRoom = this.#requests.size + this.#attempts.size < MAX_OPEN_REQUESTS
    return (hasRoom && this.#openBytes + bytes <= MAX_OPEN_BYTES) || 'serial' in request
  }

  /** Starts a request's work. This throws only if the client has broken the protocol. */
  #perform(request: Request, open: OpenRequest, token: Token | undefined): Promise<unknown> {
    const { store } = this.#host
    switch (request.kind) {
      case 'lock':
        open.hosted = this.#attemptFor(request)
        return open.hosted.lock(request, open).then((grant) => (open.outcome = { grant }))
      case 'submit':
        open.hosted = store.begin(this, request.attempt)
        return open.hosted.submit(request, open, store.saveWith(this.id, token))
      case 'write':
        return this.#write(request, open, token)
      case 'commit':
        open.hosted = this.#takeReadyAttempt(request.serial)
        return open.hosted.commit(request, open, store.saveWith(this.id, token))
      case 'part':
        open.hosted = this.#readyAttempt(request.serial)
        return open.hosted.commitPart(request, store.saveWith(this.id, token))
      case 'prepare':
        encodeKey(request.preparedAs)
        open.hosted = this.#takeReadyAttempt(request.serial)
        return open.hosted.prepare(
          request,
          open,
          store.tokens.recordOf(this.id, token ?? malformed()),
        )
      case 'abort':
        open.hosted = this.#takeAttempt(request.serial)
        return open.hosted?.abort(GIVEN_UP) ?? Promise.resolve()
      case 'decide':
        return store
          .decide(request.preparedAs, request.outcome, this.id, token ?? malformed())
          .then((wasInDoubt) => (open.outcome = { wasInDoubt }))
      case 'maintain':
        return this.#maintain(request.task)
      case 'list':
        open.outcome = { transactions: this.#host.listTransactions() }
        return Promise.resolve()
      case 'watch':
        if (store.position > request.position) return Promise.resolve()
        return (this.#moved ??= new Deferred()).promise
    }
  }

  #attemptFor({ attempt, path }: Extract<Request, { kind: 'lock' }>): HostedTransaction {
    const { serial } = attempt
    let hosted = this.#attempts.get(serial)
    if (hosted !== undefined) return hosted.isLocking(path.at(-1)) ? malformed() : hosted
    this.#attempts.set(serial, (hosted = this.#host.store.begin(this, attempt)))
    hosted.onAbort((failure, child) =>
      this.#channel.post({ kind: 'aborted', serial, failure, child }),
    )
    return hosted
  }

  /** Finds an attempt that is to commit or prepare. One that may not stays, for `#end` to abort. */
  #readyAttempt(serial: number): HostedTransaction {
    const hosted = this.#attempts.get(serial)
    return hosted === undefined || hosted.isLocking() ? malformed() : hosted
  }

  #takeReadyAttempt(serial: number): HostedTransaction {
    const hosted = this.#readyAttempt(serial)
    this.#takeAttempt(serial)
    return hosted
  }

  #takeAttempt(serial: number): HostedTransaction | undefined {
    const hosted = this.#attempts.get(serial)
    this.#attempts.delete(serial)
    hosted?.onAbort(undefined)
    return hosted
  }

  #write(
    request: Extract<Request, { kind: 'write' }>,
    open: OpenRequest,
    token: Token | undefined,
  ): Promise<void> {
    const { store } = this.#host
    const { attempt, isBatch, mustSync, writes } = request
    if (!isBatch && writes.length !== 1) malformed()
    const write = (onQueued?: () => void): Promise<void> => {
      if (open.isCancelled) return Promise.reject(GIVEN_UP)
      open.hosted = store.begin(this, attempt, !isBatch)
      return open.hosted.write(request, open, store.saveWith(this.id, token, mustSync), onQueued)
    }
    return isBatch ? this.#batches.add(write) : write()
  }

  async #maintain(task: Extract<Request, { kind: 'maintain' }>['task']): Promise<void> {
    const { engine, store } = this.#host
    await this.#batches.last
    if (this.#state === 'serving') await (task === 'drain' ? store.drain() : engine[task]())
  }

  #cancel(open: OpenRequest | undefined, reason: PactError): void {
    if (open === undefined) return
    open.isCancelled = true
    open.waiter?.fail(reason)
  }

  /** An ended session reports no failure, since it may be the cause. The client will ask anew. */
  #answer(open: OpenRequest, failure: Reply['failure']): void {
    const { id, hosted, hasToken } = open
    this.#requests.delete(id)
    this.#waiting.delete(open)
    this.#openBytes -= open.bytes
    if (hasToken) this.#openTokens--
    const isEnded = this.#state === 'ended'
    if (!isEnded || (hasToken && failure === undefined)) {
      const { grant, wasInDoubt, transactions } = open.outcome ?? {}
      const lockWaitMs = hosted?.lockWaitMs ?? 0
      const reply = {
        kind: 'answer',
        id,
        lockWaitMs,
        failure,
        grant,
        wasInDoubt,
        transactions,
      } as const
      const bytes =
        (grant ? bytesOf(grant.versions) : 0) + BYTES_PER_REQUEST * (transactions?.length ?? 0)
      this.#channel.post(reply, bytes)
    }
    if (isEnded && this.#openTokens === 0) this.#settled.resolve()
  }

  #noteWait(open: OpenRequest): void {
    this.#waiting.add(open)
    this.#stopNotices ??= this.#host.engine.clock.every(WAIT_NOTICE_MS, () => this.#sendNotices())
  }

  /** Tells the client who holds what it wants, for its list of transactions and for its timeouts. */
  #sendNotices(): void {
    if (this.#waiting.size === 0 || this.#state === 'ended') {
      this.#stopNotices?.()
      this.#stopNotices = undefined
      return
    }
    let room = MAX_WAIT_NOTICES
    for (const open of this.#waiting) {
      if (room-- === 0 || this.#channel.isCongested) break
      const wait = open.waiter?.isolation.waitingFor()
      if (wait === undefined || wait.holder.publicId === open.toldHolder) continue
      const { key, holder } = wait
      const holderId = (open.toldHolder = holder.publicId)
      const notice = {
        kind: 'waiting',
        id: open.id,
        key,
        holderId,
        holder: holder.describe(),
      } as const
      this.#channel.post(notice, key.length)
    }
  }

  async #awaitDisk(): Promise<void> {
    this.#bytesSinceDrain = 0
    this.#isDraining = true
    this.#regulate()
    await this.#host.store.drain()
    this.#isDraining = false
    this.#regulate()
  }

  #regulate(): void {
    const { isCongested } = this.#channel
    this.grantRoom = isCongested ? 0 : GRANT_BYTES_PER_BATCH
    this.#channel.setPaused(isCongested || this.#isDraining)
  }

  #end(): void {
    if (this.#state === 'ended') return
    this.#state = 'ended'
    for (const serial of this.#attempts.keys()) this.#takeAttempt(serial)?.fail(LINK_ENDED)
    for (const open of this.#requests.values()) this.#cancel(open, LINK_ENDED)
    if (this.#openTokens === 0) this.#settled.resolve()
    this.#host.onEnd(this)
  }
}

function malformedRequest(cause: unknown): PactError {
  const message =
    "The store's owner could not understand this call, and wrote nothing for it. Use the same " +
    'version of pactdb in every process. If you do, please report this as a fault of pactdb.'
  return new PactError('PACT_FORMAT', message, { cause })
}

function tooManyRequests(): PactError {
  const message =
    `This process has reached the limit of ${MAX_OPEN_REQUESTS} calls, or 2 GiB, waiting at the ` +
    "store's owner. Nothing was written. Await earlier writes before you make more."
  return new PactError('PACT_LIMIT', message)
}
