import type { PactError } from '../errors.js'

// What the request machinery must know of a protocol in order to carry its messages.
//
// Every message is a request, or a reply that bears its request's number. A request is repeated
// (retransmitted) until it is answered, so it is delivered at least once, and in any order. Besides
// its own kinds, every protocol must be able to encode two replies that suit any request:
//
// - `working`, with the body `{}`: the request has arrived, and its handler has not finished.
// - `refusal`, with a string as its body: the request was malformed, or its handler threw.

/** The types of a protocol: for each kind of request, its body, and its reply's kind and body. */
export type Exchanges = Readonly<
  Record<string, { readonly request: unknown; readonly replyKind: string; readonly reply: unknown }>
>

export type RequestKind<E extends Exchanges> = keyof E & string

/** Any kind of request or reply of a protocol. */
export type AnyKind<E extends Exchanges> =
  RequestKind<E> | E[keyof E]['replyKind'] | 'working' | 'refusal'

/** A decoded message. The body has the type of its kind, or is `undefined` if it was malformed. */
export type Message<Kind extends string> = readonly [kind: Kind, request: number, body: unknown]

/** The kinds of message that two nodes exchange, their encoding, and how each is scheduled. */
export interface Protocol<E extends Exchanges> {
  /** Every kind of request and reply, `working` and `refusal` included. */
  readonly kinds: readonly AnyKind<E>[]
  /** For each kind of request, the kind of reply that answers it. */
  readonly replyKinds: { readonly [K in RequestKind<E>]: E[K]['replyKind'] }

  /** The bytes that begin each frame. The encoded messages follow, with nothing between them. */
  readonly frameHeader: Buffer
  /** Encodes a message. `request` is below 2 ** 48. Throws a `PactError` if it is too large. */
  encode(kind: AnyKind<E>, request: number, body: unknown): Buffer
  /** Splits a frame, header included, into messages. Throws if it cannot, and the frame is dropped. */
  decode(frame: Uint8Array): Message<AnyKind<E>>[]

  /**
   * One entry for each priority, most urgent first. A request leaves only while fewer requests to
   * its peer, of all priorities together, are in flight than its priority's window.
   */
  readonly windows: readonly number[]
  /**
   * Returns a request's priority, as an index into `windows`. `startsWork` is the sender's hint that
   * the request begins something new, and so should be the first to be held back under load.
   */
  priorityOf(kind: RequestKind<E>, startsWork: boolean): number
  /** True if a message may overtake the others while the transport is backlogged. */
  isUrgent(kind: AnyKind<E>): boolean
  /**
   * True if a handler may rightly take any time, as when it waits for a lock or runs users' code.
   * Any other request fails after ten timeouts, even if its peer keeps saying `working`.
   */
  mayBlock(kind: RequestKind<E>): boolean

  /** The errors with which requests fail, in words that suit the protocol's users. */
  readonly errors: {
    /** The peer did not answer in time. `cause` is the transport's explanation, if it gave one. */
    timedOut(peer: string, timeout: number, cause: Error | undefined): PactError
    /** This node has been closed. */
    closed(): PactError
    /** The request is for another node, and this one has joined no transport. */
    noTransport(peer: string): PactError
  }
}
