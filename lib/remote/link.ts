import type { Clock } from '../base/clock.js'
import { Deque } from '../base/deque.js'
import { MiB } from '../base/limits.js'

/** No message on a link is longer than this. A link may close if its peer sends a longer one. */
export const MAX_LINK_MESSAGE = MiB

/**
 * One end of a connection that carries whole messages, in order, until it closes. A link that has
 * closed may have lost its last messages, but never one from the middle. No method throws, and none
 * calls the listener before it returns.
 */
export interface Link {
  /** Sets the listener, in place of any earlier one. Messages and the close wait for the first. */
  listen(listener: LinkListener): void
  /**
   * Takes a message, which the caller will not change. Returns false if the peer has fallen behind,
   * and `onDrain` then follows once it has caught up. A closed link drops the message.
   */
  send(message: Buffer): boolean
  /** Stops reading, so that the peer is held back. Messages that have been read may still arrive. */
  pause(): void
  resume(): void
  /** Closes both ends. What has been sent still arrives, if that needs no wait for the peer. */
  close(): void
}

/** Hears what happens on one end of a link. Its methods must not throw. */
export interface LinkListener {
  /** The listener may keep the buffer, so the link must not use it again. */
  onMessage(message: Buffer): void
  onDrain(): void
  /** Called once and last, whichever end closed the link. */
  onClose(): void
}

/** Returns the two ends of a link within this thread. Messages arrive in the event loop's next turn. */
export function linkPair(clock: Clock): [Link, Link] {
  const one = new InProcessLink(clock)
  return [one, one.peer]
}

class InProcessLink implements Link {
  readonly peer: InProcessLink
  readonly #clock: Clock
  readonly #inbox = new Deque<Buffer>()
  #inboxBytes = 0
  #listener: LinkListener | undefined
  #isPaused = false
  #isDeliveryDue = false
  /** True if the peer has been told to wait for `onDrain`. */
  #owesDrain = false
  /** A closing end still delivers its inbox. A closed one has told its listener. */
  #state: 'open' | 'closing' | 'closed' = 'open'

  constructor(clock: Clock, peer?: InProcessLink) {
    this.#clock = clock
    this.peer = peer ?? new InProcessLink(clock, this)
  }

  listen(listener: LinkListener): void {
    this.#listener = listener
    this.#deliverSoon()
  }

  send(message: Buffer): boolean {
    if (this.#state !== 'open') return true
    const { peer } = this
    peer.#inbox.push(message)
    peer.#inboxBytes += message.length
    peer.#owesDrain ||= peer.#inboxBytes > MAX_LINK_MESSAGE
    peer.#deliverSoon()
    return !peer.#owesDrain
  }

  pause(): void {
    this.#isPaused = true
  }

  resume(): void {
    this.#isPaused = false
    this.#deliverSoon()
  }

  close(): void {
    if (this.#state !== 'open') return
    for (const end of [this, this.peer]) {
      end.#state = 'closing'
      end.#deliverSoon()
    }
  }

  #deliverSoon(): void {
    if (this.#isDeliveryDue) return
    this.#isDeliveryDue = true
    this.#clock.nextTurn(() => this.#deliver())
  }

  #deliver(): void {
    this.#isDeliveryDue = false
    if (this.#listener === undefined || this.#state === 'closed') return
    while (this.#inbox.length > 0 && !this.#isPaused) {
      const message = this.#inbox.at(0)
      this.#inbox.remove(message)
      this.#inboxBytes -= message.length
      this.#listener.onMessage(message)
    }
    if (this.#state === 'closing') {
      this.#state = 'closed'
      this.#listener.onClose()
    } else if (this.#owesDrain && this.#inbox.length === 0) {
      this.#owesDrain = false
      this.peer.#listener?.onDrain()
    }
  }
}
