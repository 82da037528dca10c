import { messageOf } from '../../errors.js'
import type { MessageKind } from '../api.js'
import { packMessage } from './frames.js'
import type { Outbox } from './outbox.js'
import { PROTOCOL, type Kind, type Reply, type Request } from './protocol.js'

/** A handler must do no harm if it is given the same request again, at any later time. */
export type Handlers = {
  readonly [K in Kind]: (request: Request<K>, from: string) => Reply<K> | Promise<Reply<K>>
}

/** Answers other nodes' requests. */
export class Responder {
  readonly #handlers: Handlers
  readonly #outbox: Outbox
  /** For each peer, the numbers of the requests that are being worked on. */
  readonly #working = new Map<string, Set<number>>()

  constructor(handlers: Handlers, outbox: Outbox) {
    this.#handlers = handlers
    this.#outbox = outbox
  }

  receive(from: string, kind: Kind, number: number, body: unknown): void {
    const send = (answer: MessageKind, reply: unknown): void =>
      this.#outbox.add(from, answer, packMessage(answer, number, reply))
    const refuse = (error: unknown): void => send('refusal', messageOf(error))
    const working = this.#working.get(from) ?? new Set()
    if (working.has(number)) return send('working', undefined)

    try {
      const { request, answer } = PROTOCOL[kind]
      if (!request(body)) throw new Error(`a malformed ${kind}`)
      const reply = this.#handlers[kind](body as never, from)
      if (!(reply instanceof Promise)) return send(answer, reply)
      this.#working.set(from, working.add(number))
      const finish = (settled: unknown): void => {
        working.delete(number)
        send(answer, settled)
      }
      ;(reply as Promise<unknown>).then(finish).catch((error: unknown) => {
        working.delete(number)
        refuse(error)
      })
    } catch (error) {
      refuse(error)
    }
  }
}
