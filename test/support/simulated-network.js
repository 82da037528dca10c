import { messagesIn, packMessage } from '../../dist/federation/messages/frames.js'
import { takeFrame } from './frames.js'

/**
 * A transport on a simulated clock. Each message travels alone, and has a fate of its own.
 *
 * - `weather` has the percentages that are lost and repeated, and the longest delay.
 * - `intercept(message)` may return `'drop'`, or a delay in place of the weather's.
 * - `onMoment(node, text)` is called as a node sends or receives: wherever a crash could fall.
 */
export class SimulatedNetwork {
  weather = { lost: 0, repeated: 0, delay: 3 }
  intercept = () => undefined
  onMoment = () => undefined
  isBacklogged = () => false
  /** Each `'from>to'` that carries nothing. */
  cuts = new Set()
  #clock
  #random
  #members = new Map()

  constructor(clock, random) {
    this.#clock = clock
    this.#random = random
  }

  /** For one life of a process. */
  transportFor(isAlive) {
    const join = async (member) => {
      const { name } = member
      this.#members.set(name, { member, isAlive })
      const send = (to, frame) => {
        for (const [kind, number, body] of messagesIn(frame)) {
          if (isAlive()) this.onMoment(name, `before sending ${kind} to ${to}`)
          if (isAlive()) this.#carry({ from: name, to, kind, number, body })
          if (isAlive()) this.onMoment(name, `after sending ${kind} to ${to}`)
        }
      }
      const isBacklogged = () => this.isBacklogged(name)
      return {
        send,
        isBacklogged,
        close: async () => void (isAlive() && this.#members.delete(name)),
      }
    }
    return { join }
  }

  deliver({ from, to, kind, number, body }) {
    const { member, isAlive } = this.#members.get(to) ?? {}
    if (!isAlive?.() || this.cuts.has(`${from}>${to}`)) return
    this.onMoment(to, `on receiving ${kind} from ${from}`)
    const frame = takeFrame([packMessage(kind, number, body)])
    if (isAlive()) member.receive(from, frame)
  }

  #carry(message) {
    const { lost, repeated, delay } = this.weather
    const fate = this.intercept(message)
    if (fate === 'drop' || this.#random(100) < lost) return
    const copies = this.#random(100) < repeated ? 2 : 1
    for (let copy = 0; copy < copies; copy++) {
      // Most are quick, and a few are overtaken by many.
      const longest = this.#random(copy === 0 ? 10 : 2) === 0 ? delay : Math.ceil(delay / 20)
      this.#clock.after(fate ?? 1 + this.#random(longest), () => this.deliver(message))
    }
  }
}
