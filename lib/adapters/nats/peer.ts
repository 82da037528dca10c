import { quote } from '../../errors.js'
import { Assembly } from './assembly.js'
import { haveSameStore, type Incarnation } from './incarnation.js'
import type { LocalNode } from './local-node.js'
import { Outflow } from './outflow.js'
import type { PeerMessage } from './wire.js'

const TICKS_UNTIL_ASKED = 2
const TICKS_UNTIL_REPLACED = 4
const TIMEOUTS_UNTIL_FORGOTTEN = 2
/** Longer than a peer with any timeout follows a silent node, so that it is told of a leave. */
const LEAST_TIME_REMEMBERED = 2000

/** The traffic with one name. Only one incarnation of it is listened to at a time. */
export class Peer {
  readonly outflow: Outflow
  readonly #local: LocalNode
  readonly #name: string
  #assembly: Assembly
  #followed: Incarnation | undefined
  #heardAt = 0
  #usedAt: number
  /** When the first frame was sent since it was last heard. */
  #awaitedSince = Infinity
  #isAbsent = false

  constructor(local: LocalNode, name: string) {
    this.outflow = new Outflow(local, name)
    this.#local = local
    this.#name = name
    this.#assembly = new Assembly(local)
    this.#usedAt = local.ticker.ticks
  }

  /** By now nothing is left in its queue or its assembly. */
  get isIdle(): boolean {
    const { ticks, ticksPerTimeout, interval } = this.#local.ticker
    const unused = ticks - this.#usedAt
    return (
      unused > TIMEOUTS_UNTIL_FORGOTTEN * (ticksPerTimeout + 1) &&
      unused * interval > LEAST_TIME_REMEMBERED
    )
  }

  send(frame: Uint8Array): void {
    this.#usedAt = this.#local.ticker.ticks
    this.#awaitedSince = Math.min(this.#awaitedSince, this.#usedAt)
    this.outflow.send(frame)
  }

  hear(sender: Incarnation, message: PeerMessage): void {
    if (message.kind === 'leave') {
      if (sender === this.#followed) this.#follow(undefined)
      return
    }
    if (!this.#follows(sender)) return
    const { member, server, subjects, ticker } = this.#local
    this.#heardAt = this.#usedAt = ticker.ticks
    this.#awaitedSince = Infinity
    this.#isAbsent = false
    if (message.kind === 'piece') {
      const frame = this.#assembly.add(message)
      if (frame !== undefined) member.receive(this.#name, frame)
    } else if (message.kind === 'mark') {
      const { brokenFrame } = this.#assembly
      const receipt = { ...message, kind: 'receipt', brokenFrame, asker: sender } as const
      server.publish(subjects.to(this.#name), receipt)
    } else if (message.asker === server.incarnation) {
      this.outflow.acknowledge(message)
    }
  }

  noteAbsence(): void {
    this.#isAbsent = true
  }

  tick(): void {
    this.#assembly.tick()
    this.outflow.tick()
    const isSilent = this.#local.ticker.ticks - this.#awaitedSince >= TICKS_UNTIL_ASKED
    if (!isSilent && !this.outflow.isBacklogged) return
    const obstacle = this.#local.obstacle()
    // The last mark, or its receipt, may have been lost.
    if (obstacle === undefined) this.outflow.mark()
    this.#local.member.delayed(this.#name, new Error(obstacle ?? this.#whyLate(isSilent)))
  }

  /** It does not judge between two that both talk: they do, and the one that gives way leaves. */
  #follows(sender: Incarnation): boolean {
    const followed = this.#followed
    if (sender === followed) return true
    const takesOver =
      followed === undefined ||
      haveSameStore(sender, followed) ||
      this.#local.ticker.ticks - this.#heardAt > TICKS_UNTIL_REPLACED
    if (takesOver) this.#follow(sender)
    return takesOver
  }

  #follow(sender: Incarnation | undefined): void {
    this.#followed = sender
    this.#assembly.discard()
    this.#assembly = new Assembly(this.#local)
  }

  #whyLate(isSilent: boolean): string {
    if (!isSilent) return 'earlier frames are still on their way to it'
    const where = `under the NATS prefix ${quote(this.#local.subjects.prefix)}`
    if (this.#isAbsent) return `no node has that name ${where}`
    return `nothing comes from that name ${where}: it is stopped, busy, or lacks a permission`
  }
}
