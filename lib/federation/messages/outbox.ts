import type { Clock } from '../../base/clock.js'
import type { MessageKind } from '../api.js'
import { framesOf } from './frames.js'
import { MESSAGE_KINDS } from './protocol.js'

/** Gathers the messages of one turn of the event loop, and sends each peer its own together. */
export class Outbox {
  readonly counts = Object.fromEntries(MESSAGE_KINDS.map((kind) => [kind, 0])) as Record<
    MessageKind,
    number
  >
  frames = 0
  readonly #clock: Clock
  readonly #send: (to: string, frame: Buffer) => void
  #waiting = new Map<string, Buffer[]>()

  constructor(clock: Clock, send: (to: string, frame: Buffer) => void) {
    this.#clock = clock
    this.#send = send
  }

  add(to: string, kind: MessageKind, message: Buffer): void {
    this.counts[kind]++
    if (this.#waiting.size === 0) this.#clock.nextTurn(this.flush)
    const messages = this.#waiting.get(to)
    if (messages === undefined) this.#waiting.set(to, [message])
    else messages.push(message)
  }

  readonly flush = (): void => {
    const waiting = this.#waiting
    this.#waiting = new Map()
    for (const [to, messages] of waiting) {
      for (const frame of framesOf(messages)) {
        this.frames++
        this.#send(to, frame)
      }
    }
  }
}
