import type { NatsClient, NatsMessage } from './api.js'
import { encode, MIN_PAYLOAD_LIMIT, type Incarnation, type Message } from './wire.js'

/** The server counts as stalled once a ping has gone unanswered for this many ticks. */
const TICKS_UNTIL_STALLED = 8

/**
 * The NATS server, as one node sees it through the user's connection. This class polls for the
 * server's health, since the client offers no way to end a `status()` iterator that is waiting.
 */
export class Server {
  readonly connection: NatsClient
  /** This node's incarnation, which is sent in every message. */
  readonly incarnation: Incarnation
  #isPinging = false
  #unansweredTicks = 0

  constructor(connection: NatsClient, incarnation: Incarnation) {
    this.connection = connection
    this.incarnation = incarnation
  }

  /** True if the connection is closed or draining, and so will never carry a message again. */
  get isClosed(): boolean {
    return this.connection.isClosed() || this.connection.isDraining()
  }

  /** The largest message that the server takes. The limit may differ after each reconnect. */
  get payloadLimit(): number {
    return this.connection.info?.max_payload ?? 0
  }

  /**
   * Why the server cannot be used for now, or `undefined` if it can. During an outage, whatever was
   * published would only pile up in the client.
   */
  get outage(): string | undefined {
    if (this.connection.info === undefined) return 'the NATS server is down or out of reach'
    if (this.#unansweredTicks >= TICKS_UNTIL_STALLED) return 'the NATS server does not answer'
    if (this.payloadLimit >= MIN_PAYLOAD_LIMIT) return undefined
    return `the max_payload of the NATS server is less than ${MIN_PAYLOAD_LIMIT} bytes`
  }

  /** Pings the server if a check is due, or if the last ping failed. */
  tick(isCheckDue: boolean): void {
    if (this.#isPinging) this.#unansweredTicks++
    else if (isCheckDue || this.#unansweredTicks > 0) void this.#ping()
  }

  /**
   * Resolves with true once the server has processed all that was published, or with false if the
   * connection fails first. The promise may never settle.
   */
  roundTrip(): Promise<boolean> {
    return this.connection.rtt().then(
      () => true,
      () => false,
    )
  }

  /**
   * Publishes a message, or loses it. If nobody subscribes to `subject`, the server may say so on
   * `reply`.
   */
  publish(subject: string, message: Message, reply?: string): void {
    try {
      const options = reply === undefined ? undefined : { reply }
      this.connection.publish(subject, encode(this.incarnation, message), options)
    } catch {
      // Any message may be lost. `isClosed` and `outage` tell why the client would not take it.
    }
  }

  async #ping(): Promise<void> {
    this.#isPinging = true
    const isAnswered = await this.roundTrip()
    this.#isPinging = false
    this.#unansweredTicks = isAnswered ? 0 : TICKS_UNTIL_STALLED
  }
}

/** True for the server's "no responders" notice, which it sends to a message's reply subject. */
export function saysNoSubscriber({ data, headers }: NatsMessage): boolean {
  return data.length === 0 && headers?.code === 503
}
