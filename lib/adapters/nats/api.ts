/** The options of `nats`. */
export interface NatsOptions {
  /**
   * What the federation's subjects begin with: words of letters, digits, `_` and `-`, joined by
   * dots. Nodes hear each other only if theirs is the same. The default is `'pactdb'`.
   */
  readonly prefix?: string | undefined
}

/** What `nats` uses of the connection that `connect()` of `@nats-io/transport-node` gives. */
export interface NatsClient {
  readonly info?: { readonly max_payload: number } | undefined
  publish(subject: string, payload: Uint8Array, options?: { reply: string }): void
  subscribe(
    subject: string,
    options: { callback: (error: Error | null, message: NatsMessage) => void },
  ): { unsubscribe(): void }
  rtt(): Promise<number>
  isClosed(): boolean
  isDraining(): boolean
}

/** What `nats` uses of a message that a subscription gives. */
export interface NatsMessage {
  readonly subject: string
  readonly data: Uint8Array
  readonly headers?: { readonly code: number } | undefined
}
