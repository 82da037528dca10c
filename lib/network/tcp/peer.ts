import { systemClock } from '../../base/clock.js'
import { KiB } from '../../base/limits.js'
import { PactError, quote } from '../../errors.js'
import type { Address } from './address.js'
import { Backoff } from './backoff.js'
import type { Connection } from './connection.js'
import { dial } from './dial.js'
import type { LocalNode } from './local-node.js'
import { Refusal, taken } from './refusal.js'
import { MAX_QUEUED_BYTES, WaitingFrames } from './waiting-frames.js'

/** One dialled by each side, and room for those that a restart left half open. */
const MAX_CONNECTIONS = 4
const BACKLOG_BYTES = 256 * KiB

/** The way to one other node. Frames wait only while no connection is established. */
export class Peer {
  readonly #local: LocalNode
  readonly #name: string
  readonly #address: Address
  readonly #waiting = new WaitingFrames()
  readonly #backoff: Backoff
  #connections: Connection[] = []
  #dialling: Connection | undefined
  #freshRefusal: PactError | undefined

  constructor(local: LocalNode, name: string, address: Address) {
    this.#local = local
    this.#name = name
    this.#address = address
    this.#backoff = new Backoff(local.member.timeout)
  }

  /** While there is one, nothing is to be sent. */
  get freshRefusal(): PactError | undefined {
    return this.#freshRefusal
  }

  get isBacklogged(): boolean {
    return !this.#waiting.isEmpty || (this.#lastHeard()?.unwrittenBytes ?? 0) >= BACKLOG_BYTES
  }

  send(frame: Uint8Array): void {
    const connection = this.#lastHeard()
    if (connection === undefined) {
      this.#waiting.add(frame)
      this.#dialIfDue()
    } else if (connection.unwrittenBytes < MAX_QUEUED_BYTES) {
      connection.send(frame)
    }
  }

  /** Takes a connection that either side has dialled, or throws a `Refusal`. */
  established(connection: Connection): void {
    const hasTwin = (): boolean => this.#connections.some(({ store }) => store !== connection.store)
    // A silent one may be all that is left of a node whose store has been replaced.
    if (hasTwin()) this.reset()
    if (hasTwin()) throw taken(this.#name)
    if (connection === this.#dialling) this.#dialling = undefined
    this.#freshRefusal = undefined
    this.#backoff.reset()
    this.#connections.push(connection)
    this.#connections.sort((a, b) => b.heardAt - a.heardAt)
    if (this.#connections.length > MAX_CONNECTIONS) this.#connections.pop()?.close()
    for (const frame of this.#waiting.takeAll()) connection.send(frame)
  }

  /** For a connection that the peer dialled, whose refusals are the listener's to report. */
  lost(connection: Connection, cause: Error): void {
    this.#forget(connection)
    if (this.#connections.length === 0) this.#local.member.delayed(this.#name, cause)
  }

  reset(): void {
    const lately = systemClock.now() - this.#local.member.timeout / 2
    for (const connection of this.#connections.filter(({ aliveAt }) => aliveAt < lately)) {
      this.#forget(connection)
      connection.destroy()
    }
  }

  close(): void {
    this.#backoff.reset()
    this.#waiting.clear()
    this.#dialling?.close()
    for (const connection of this.#connections.splice(0)) connection.close()
  }

  #lastHeard(): Connection | undefined {
    let last: Connection | undefined
    for (const connection of this.#connections) {
      if (last === undefined || connection.heardAt > last.heardAt) last = connection
    }
    return last
  }

  #forget(connection: Connection): void {
    this.#connections = this.#connections.filter((other) => other !== connection)
  }

  #dialIfDue(): void {
    if (this.#waiting.isEmpty || this.#dialling !== undefined || this.#backoff.isWaiting) return
    this.#dialling = dial(this.#local, this.#name, this.#address, {
      established: (connection) => this.established(connection),
      ended: (connection, cause) => this.#dialledEnded(connection, cause),
    })
  }

  #dialledEnded(connection: Connection, cause: Error): void {
    if (connection === this.#dialling) this.#dialling = undefined
    this.#forget(connection)
    if (cause instanceof Refusal && cause.kind !== 'late') return this.#refused(cause)
    if (this.#connections.length > 0) return
    // So a peer that is down is dialled only for as long as something is sent to it.
    this.#waiting.dropOlderThan(this.#local.patience)
    this.#backoff.wait(() => this.#dialIfDue())
    this.#local.member.delayed(this.#name, cause)
  }

  #refused({ kind, message: reason, cause }: Refusal): void {
    const peer = `${quote(this.#name)} at ${this.#address.text}`
    const message = `The connection to ${peer} was refused: ${reason}.`
    // Calls must not fail while another connection carries them.
    if (this.#connections.length > 0) return this.#local.warn(message, cause)
    const code =
      kind === 'version' ? 'PACT_FORMAT' : kind === 'taken' ? 'PACT_LOCKED' : 'PACT_UNREACHABLE'
    const error = new PactError(code, message, cause === undefined ? {} : { cause })
    this.#waiting.clear()
    this.#freshRefusal = error
    this.#backoff.waitLongest(() => (this.#freshRefusal = undefined))
    this.#local.member.refused(this.#name, error)
  }
}
