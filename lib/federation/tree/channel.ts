import type { Cancel } from '../../base/clock.js'
import { KiB } from '../../base/limits.js'
import { Deferred, handled, ignore } from '../../base/promises.js'
import type { Key } from '../../engine/index.js'
import type { PactError } from '../../errors.js'
import type { Done, Operation, Reply, SurvivingChildren, Write } from '../messages/protocol.js'
import type { DistributedTransaction } from './distributed-transaction.js'

// The sending end of one transaction's operations at one other node. `RemoteBranch` is the other
// end.
//
// An operation is postponed, unsent or sent, until its result arrives. Each gets a serial number as
// it is sent, and the node performs them once each, in that order.
//
// - Operations are sent in the order of their calls, and up to `WINDOW` are in flight at once.
// - Nothing is sent after an exclusive operation until its result has been used. What that use adds
//   goes first. This is how an `update` writes before any other operation can read.
// - Writes are postponed only while nothing is sent or unsent, and leave before any later
//   operation.

/** The most operations that one transaction has in flight to one node. */
const WINDOW = 256

/** The transaction that a channel sends for. */
export interface Sender extends DistributedTransaction {
  /** True if a write may now resolve before the node has it. */
  readonly mayPostponeWrites: boolean
  /** Called when the channel starts, and when it stops, having unfinished operations. */
  noteBusy(node: string, isBusy: boolean): void
  /**
   * Called with each reply. If that is a failure, the transaction has aborted when this returns.
   */
  noteResult(node: string, operation: Operation, result: Reply<'operation'>): void
}

/** An operation whose caller awaits the result. */
interface PendingOperation {
  readonly operation: Operation
  /** True if later operations must wait for the result, and then behind any that `use` adds. */
  readonly isExclusive: boolean
  readonly use: (result: Done) => unknown
  readonly outcome: Deferred<unknown>
}

/** Sends one transaction's operations to one other node. */
export class Channel {
  /** Each is given the key of every write as it is called, or `undefined` if any key may change. */
  readonly writeListeners = new Set<(key: Key | undefined) => void>()
  readonly #sender: Sender
  readonly #node: string
  /** The operations in flight, by serial number, lowest first. Nobody awaits an `inherit`. */
  readonly #sent = new Map<number, { cancel: Cancel; pending?: PendingOperation }>()
  /** Empty while any other operation is sent or unsent. */
  readonly #postponed = new PostponedWrites()
  /** A queue whose front is at `#nextUnsent`. */
  #unsent: PendingOperation[] = []
  #nextUnsent = 0
  #nextSerial = 0
  /** How many operations are postponed, unsent or sent. An `inherit` is not counted. */
  #unfinished = 0
  /** True while an exclusive operation is in flight. */
  #isHeld = false

  constructor(sender: Sender, node: string) {
    this.#sender = sender
    this.#node = node
    sender.sessions.open(node)
  }

  get hasPostponedWrites(): boolean {
    return this.#postponed.size > 0
  }

  /**
   * Sends an operation, and resolves with what `use` returns in the tick in which the result
   * arrives.
   */
  perform<T>(operation: Operation, use: (result: Done) => T, isExclusive = false): Promise<T> {
    if (isExclusive) this.#tellListeners('key' in operation ? operation.key : undefined)
    this.#sendPostponed()
    this.#addUnfinished(1)
    return this.#enqueue(operation, use, isExclusive) as Promise<T>
  }

  /**
   * Sends a write or postpones it. A postponed write leaves with the next operation, with the
   * request for a vote, or when the microtask queue is empty, whichever comes first.
   */
  write(write: Write): Promise<void> {
    this.#tellListeners(write.key)
    const isQuiet = this.#sent.size === 0 && this.#nextUnsent === this.#unsent.length
    if (!isQuiet || !this.#sender.mayPostponeWrites || !this.#postponed.add(write)) {
      return this.perform(write, ignore)
    }
    this.#addUnfinished(1)
    if (this.#postponed.size === 1) {
      this.#sender.tree.context.engine.clock.afterMicrotasks(() => this.#sendPostponed())
    }
    return Promise.resolve()
  }

  /** Removes the postponed writes. The caller must get them to the node. */
  takePostponedWrites(): readonly Write[] {
    const writes = this.#postponed.takeAll()
    this.#addUnfinished(-writes.length)
    return writes
  }

  /**
   * Tells the node that the sender inherits from children that committed. This overtakes the unsent
   * operations, because they may be queued behind one that waits for those children's locks.
   */
  inherit(surviving: SurvivingChildren): void {
    this.#tellListeners(undefined)
    this.#send({ kind: 'inherit', claim: surviving })
  }

  /** Stops sending, rejects the unfinished operations with `reason`, and drops postponed writes. */
  close(reason: unknown): void {
    for (const { cancel, pending } of this.#sent.values()) {
      cancel()
      pending?.outcome.reject(reason)
    }
    for (const { outcome } of this.#unsent.slice(this.#nextUnsent)) outcome.reject(reason)
    this.#sent.clear()
    this.#unsent = []
    this.#nextUnsent = 0
    this.#postponed.takeAll()
  }

  #tellListeners(key: Key | undefined): void {
    for (const listener of this.writeListeners) listener(key)
  }

  #addUnfinished(count: number): void {
    const wasBusy = this.#unfinished > 0
    const isBusy = (this.#unfinished += count) > 0
    if (isBusy !== wasBusy) this.#sender.noteBusy(this.#node, isBusy)
  }

  #enqueue(
    operation: Operation,
    use: PendingOperation['use'],
    isExclusive: boolean,
  ): Promise<unknown> {
    const outcome = new Deferred<unknown>()
    this.#unsent.push({ operation, isExclusive, use, outcome })
    this.#sendMore()
    return handled(outcome.promise)
  }

  #sendPostponed(): void {
    if (!this.hasPostponedWrites) return
    for (const write of this.#postponed.takeAll()) void this.#enqueue(write, ignore, false)
  }

  #sendMore(): void {
    // Until there is a session id to send, a restarted node could not tell that it missed an
    // operation.
    const window = this.#sender.sessionIdAt(this.#node) === undefined ? 1 : WINDOW
    while (!this.#isHeld && this.#sent.size < window && this.#nextUnsent < this.#unsent.length) {
      const pending = this.#unsent[this.#nextUnsent++]
      this.#isHeld = pending.isExclusive
      this.#send(pending.operation, pending)
    }
    if (this.#nextUnsent > this.#unsent.length / 2) this.#compactUnsent()
  }

  #compactUnsent(): void {
    this.#unsent = this.#unsent.slice(this.#nextUnsent)
    this.#nextUnsent = 0
  }

  /** Sends a request. `answered` lets the node forget the results of all lower serial numbers. */
  #send(operation: Operation, pending?: PendingOperation): void {
    const [sender, node, serial] = [this.#sender, this.#node, this.#nextSerial++]
    const [answered = serial] = this.#sent.keys()
    const cancel = sender.tree.context.requests.send(
      node,
      'operation',
      {
        lineage: sender.lineage,
        entry: sender.sessionIdAt(node) ?? sender.terms,
        serial,
        answered,
        operation,
      },
      (result) => {
        sender.noteResult(node, operation, result)
        if (result.outcome !== 'done' || !this.#sent.delete(serial)) return
        if (pending !== undefined) this.#finish(pending, result)
        this.#sendMore()
      },
      (error: PactError) => sender.loseWorkAt(node, error),
      !sender.isUnderWay,
    )
    this.#sent.set(serial, { cancel, pending })
  }

  #finish({ operation, isExclusive, use, outcome }: PendingOperation, result: Done): void {
    const isRead = operation.kind === 'get' || operation.kind === 'has'
    if (isRead && this.#sender.mayPostponeWrites) this.#postponed.noteRead(operation.key)
    // Nothing is sent while the channel is held, so what `use` adds will start at this index.
    const before = this.#unsent.length
    try {
      outcome.resolve(use(result))
    } catch (error) {
      outcome.reject(error)
    }
    if (isExclusive) {
      this.#moveToFront(before)
      this.#isHeld = false
    }
    this.#addUnfinished(-1)
  }

  /** Moves the unsent operations from index `first` on to the front of the queue. */
  #moveToFront(first: number): void {
    const added = this.#unsent.splice(first)
    this.#unsent.splice(this.#nextUnsent, 0, ...added)
  }
}

/**
 * Postponed writes may go with a request for a vote, which overtakes users' data and so must stay
 * small.
 */
const MAX_POSTPONED_BYTES = 64 * KiB
/** An allowance for a write's framing in a message. */
const BYTES_PER_WRITE = 32

/**
 * Writes to one node that have resolved before being sent, so that they can share a round trip with
 * whatever comes next. Only a write of a key that the transaction has read there is postponed,
 * because the read lock already keeps other writers out.
 */
class PostponedWrites {
  readonly #keysRead = new Set<Key>()
  #writes: Write[] = []
  #bytes = 0

  get size(): number {
    return this.#writes.length
  }

  /** Records that the transaction holds a lock on the key at the node. */
  noteRead(key: Key): void {
    this.#keysRead.add(key)
  }

  /** Postpones the write, or returns false if it must be sent now. */
  add(write: Write): boolean {
    const valueBytes = write.kind === 'put' ? write.value.length : 0
    const bytes = this.#bytes + BYTES_PER_WRITE + write.key.length + valueBytes
    if (bytes > MAX_POSTPONED_BYTES || !this.#keysRead.has(write.key)) return false
    this.#writes.push(write)
    this.#bytes = bytes
    return true
  }

  takeAll(): readonly Write[] {
    const writes = this.#writes
    this.#writes = []
    this.#bytes = 0
    return writes
  }
}
