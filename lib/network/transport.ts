import type { PactError } from '../errors.js'

/**
 * Carries frames of bytes between nodes. It may lose, repeat, delay and reorder them, but must not
 * change one, nor give it a wrong sender.
 */
export interface Transport {
  /** Rejects with `PACT_LOCKED` if another node has the name. */
  join(member: TransportMember): Promise<TransportLink>
}

/** A node, as its transport sees it. None of its methods throws. */
export interface TransportMember {
  /** What its peers know it by. */
  readonly name: string
  /** Its store's id. Two nodes with one name differ in this, and one that restarts does not. */
  readonly store: string
  /** The node's `timeout`, in milliseconds. */
  readonly timeout: number
  /** The frame is the node's to keep. */
  receive(from: string, frame: Uint8Array): void
  /** Why frames do not reach a peer for now. It explains the timeout, if one follows. */
  delayed(peer: string, cause: Error): void
  /** Waiting will not help, as with an unknown name or a wrong secret. Calls to it fail at once. */
  refused(peer: string, error: PactError): void
  /** Tells the operator, as of a connection that was turned away. */
  warn(message: string, cause?: unknown): void
}

/** A node's place on a transport. */
export interface TransportLink {
  /** Never throws or waits. The frame is the transport's to keep, or to drop if it must. */
  send(to: string, frame: Uint8Array): void
  /** Whether earlier frames are still leaving. If so, the node holds further ones back. */
  isBacklogged?(peer: string): boolean
  /** The peer has not answered for a whole timeout, so a connection to it may be dead. */
  reset?(peer: string): void
  /** Lets frames that were sent leave, for a moment at most, and frees the name. */
  close(): Promise<void>
}
