import type { PactError } from '../errors.js'

/**
 * Carries frames of bytes between nodes. It may lose, repeat, delay and reorder them, but must not
 * change one, nor give it a wrong sender.
 */
export interface Transport {
  /** Rejects with `PACT_LOCKED` if another node has the name. */
  join(member: TransportMember): Promise<TransportLink>
}

/** A node, as its transport sees it. None of these methods throws. */
export interface TransportMember {
  /** The name by which its peers address the node. */
  readonly name: string
  /** The id of the node's store. It tells two nodes of one name apart, and survives a restart. */
  readonly store: string
  /** The node's `timeout`, in milliseconds. */
  readonly timeout: number
  /** Delivers a frame. The node may keep the bytes, so the transport must not reuse them. */
  receive(from: string, frame: Uint8Array): void
  /**
   * Reports why frames do not reach a peer for now. The cause explains a timeout, if one follows.
   */
  delayed(peer: string, cause: Error): void
  /**
   * Reports a failure that waiting will not mend, such as an unknown name or a wrong secret. Calls
   * to that peer fail at once.
   */
  refused(peer: string, error: PactError): void
  /** Tells the operator of a problem, such as a connection that was turned away. */
  warn(message: string, cause?: unknown): void
}

/** One node's attachment to a transport, from `join` until `close`. */
export interface TransportLink {
  /** Sends a frame, and never throws or waits. The transport may keep the bytes, or drop them. */
  send(to: string, frame: Uint8Array): void
  /**
   * True while earlier frames to a peer are still leaving. The node then holds further ones back.
   */
  isBacklogged?(peer: string): boolean
  /** Called when a peer has not answered for a whole timeout, so a connection to it may be dead. */
  reset?(peer: string): void
  /** Gives the frames that were sent a moment to leave, and then frees the name. */
  close(): Promise<void>
}
