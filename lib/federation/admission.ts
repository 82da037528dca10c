import type { Cancel, Clock } from '../base/clock.js'
import { Deque } from '../base/deque.js'
import { IndexedSet } from '../base/indexed-set.js'
import type { Requests } from './messages/messenger.js'
import type { DistributedTransaction } from './tree/distributed-transaction.js'

// The bound on the transactions that a node has under way. Without it, a burst would open them all
// at once, and each would hold its memory and its locks until the whole burst was through.
//
// A fixed bound could deadlock: an admitted transaction may wait for one that is still queued, which
// it started itself or which a procedure did. So a slot is lent, not owned. While any transaction
// is queued, the node reviews the slots, and takes one back from a transaction that
//
// - waits for something other than a lock, a commit or another node's store,
// - has had it for about a second, or
// - is stuck like all the others, since none has ended for a while.
//
// That transaction goes on as before, and only stops counting. So the queue always moves, and any
// number of transactions can be open together.

/** How many of a node's own transactions run at once, unless the queue stalls. */
const SLOTS = 1024
/**
 * The milliseconds between reviews. Ages are counted in reviews, so a busy process ages them
 * slowly.
 */
const REVIEW_INTERVAL = 25
/** A transaction stops counting against the bound after this many reviews. */
const MAX_REVIEWS_WITH_A_SLOT = 40
/**
 * If no transaction ends during this many reviews without congestion, all running ones stop
 * counting against the bound.
 */
const REVIEWS_BEFORE_STALL = 4

/** One call of `transaction()`, over all its attempts. */
export class Ticket {
  /**
   * A `'counted'` ticket has a slot. An `'uncounted'` one has settled, or runs on without a slot.
   */
  state: 'new' | 'queued' | 'counted' | 'uncounted' = 'new'
  /** The position in the set of counted tickets. */
  setIndex = -1
  /** How many reviews have found the ticket with a slot. */
  reviews = 0
  /** The root of the latest attempt. */
  transaction: DistributedTransaction | undefined
  /** Lets a queued transaction start. */
  admit: (() => void) | undefined
}

/** Gives out a node's slots, and queues the transactions that find none free. */
export class Admission {
  readonly #clock: Clock
  readonly #requests: Requests
  readonly #counted = new IndexedSet<Ticket>()
  /** A ticket that leaves while it is queued stays here until it reaches the front. */
  #queue = new Deque<Ticket>()
  /** How many tickets in the queue are still waiting. */
  #queued = 0
  /**
   * The number of slots. It doubles with each stall in a row, to get a long queue past a dead peer.
   */
  #slots = SLOTS
  #reviewsSinceAnEnd = 0
  #cancelReview: Cancel | undefined

  constructor(clock: Clock, requests: Requests) {
    this.#clock = clock
    this.#requests = requests
  }

  /**
   * Returns `undefined` if the transaction may start now. Only a first attempt can have to wait.
   */
  enter(ticket: Ticket): Promise<void> | undefined {
    if (ticket.state !== 'new') return undefined
    if (this.#queued === 0 && this.#counted.size < this.#slots) {
      this.#count(ticket)
      return undefined
    }
    ticket.state = 'queued'
    this.#queue.push(ticket)
    if (this.#queued++ === 0) this.#reviewLater()
    return new Promise((admit) => (ticket.admit = admit))
  }

  /** Called when the transaction has settled, which a timeout or a signal can do at any time. */
  leave(ticket: Ticket): void {
    if (ticket.state === 'counted') {
      this.#reviewsSinceAnEnd = 0
      this.#slots = SLOTS
    } else if (ticket.state === 'queued') {
      this.#noteDequeued()
    }
    this.#uncount(ticket)
    this.#admitQueued()
  }

  #count(ticket: Ticket): void {
    ticket.state = 'counted'
    this.#counted.add(ticket)
  }

  #uncount(ticket: Ticket): void {
    if (ticket.state === 'counted') this.#counted.delete(ticket)
    ticket.state = 'uncounted'
  }

  #admitQueued(): void {
    while (this.#queued > 0 && this.#counted.size < this.#slots) {
      const ticket = this.#queue.at(0)
      this.#queue.remove(ticket)
      if (ticket.state !== 'queued') continue
      this.#noteDequeued()
      this.#count(ticket)
      ticket.admit?.()
    }
  }

  #noteDequeued(): void {
    if (--this.#queued > 0) return
    this.#cancelReview?.()
    this.#queue = new Deque()
    this.#reviewsSinceAnEnd = 0
  }

  #reviewLater(): void {
    this.#cancelReview = this.#clock.after(REVIEW_INTERVAL, () => this.#review())
  }

  /** Takes back the slots of transactions that may be waiting for a queued one. */
  #review(): void {
    this.#reviewLater()
    // More transactions would only lengthen the queue for a peer that is working through it.
    const isCongested = this.#requests.isCongested
    const isStalled = !isCongested && ++this.#reviewsSinceAnEnd >= REVIEWS_BEFORE_STALL
    for (const ticket of [...this.#counted]) {
      if (ticket.transaction === undefined) continue
      const isOld = ++ticket.reviews >= MAX_REVIEWS_WITH_A_SLOT
      const isIdle = !isCongested && !waitsForStores(ticket.transaction)
      if (isStalled || isOld || isIdle) this.#uncount(ticket)
    }
    if (isStalled && this.#counted.size === 0) {
      this.#slots *= 2
      this.#reviewsSinceAnEnd = 0
    }
    this.#admitQueued()
  }
}

/**
 * True if the transaction waits for a lock, a commit or another node's store. A call is not such a
 * wait, because its procedure may be waiting for anything.
 */
function waitsForStores(tx: DistributedTransaction): boolean {
  if (tx.isCall) return false
  if (tx.state !== 'active' || tx.local.isEnding || tx.local.backlog !== undefined) return true
  return [...tx.children].some(waitsForStores)
}
