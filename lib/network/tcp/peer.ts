import { connect } from 'node:tls'
import { backoffDelay, withJitter } from '../../base/backoff.js'
import { systemClock, type Cancel } from '../../base/clock.js'
import { KiB, MiB } from '../../base/limits.js'
import { PactError, quote } from '../../errors.js'
import { Connection, type ConnectionOwner, type LinkContext } from './connection.js'
import { handshakeTimedOut, Refusal, nameTaken } from './handshake.js'
import type { Address } from './options.js'

/**
 * The most connections to one peer: one dialled by each side, and any that a restart left half
 * open.
 */
const MAX_CONNECTIONS = 4
/** A connection with this many unwritten bytes counts as backlogged. */
const BACKLOG_BYTES = 256 * KiB

/**
 * The route to one other node: its connections, and the frames that wait for one.
 *
 * A frame goes to the connection that was heard from last. If there is none, the frame waits and
 * the peer is dialled, again and again with backoff while any frame is waiting. After a refusal
 * that waiting will not mend, sends fail at once for a short while, and then the peer is dialled
 * anew. All connections of one peer lead to the same store.
 */
export class Peer {
  readonly #context: LinkContext
  readonly #name: string
  readonly #address: Address
  readonly #waiting = new WaitingFrames()
  readonly #redial: RedialTimer
  /** The established connections, whichever side dialled them. */
  #connections: Connection[] = []
  /** The outgoing connection whose handshake is running, if there is one. */
  #dialling: Connection | undefined
  #recentRefusal: PactError | undefined

  constructor(context: LinkContext, name: string, address: Address) {
    this.#context = context
    this.#name = name
    this.#address = address
    this.#redial = new RedialTimer(context.member.timeout)
  }

  /**
   * The refusal that the last dial met, for a short while after it. Nothing may be sent meanwhile.
   */
  get recentRefusal(): PactError | undefined {
    return this.#recentRefusal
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
    const hasOtherStore = (): boolean =>
      this.#connections.some(({ store }) => store !== connection.store)
    // A silent connection may be all that is left of a node whose store has been replaced.
    if (hasOtherStore()) this.reset()
    if (hasOtherStore()) throw nameTaken(this.#name)
    if (connection === this.#dialling) this.#dialling = undefined
    this.#recentRefusal = undefined
    this.#redial.reset()
    this.#connections.push(connection)
    this.#connections.sort((a, b) => b.heardAt - a.heardAt)
    if (this.#connections.length > MAX_CONNECTIONS) this.#connections.pop()?.close()
    for (const frame of this.#waiting.takeAll()) connection.send(frame)
  }

  /** Forgets a connection that the peer dialled. If it was refused, the listener reports that. */
  lost(connection: Connection, cause: Error): void {
    this.#forget(connection)
    if (this.#connections.length === 0) this.#context.member.delayed(this.#name, cause)
  }

  /** Destroys the connections that have shown no sign of life for half a timeout. */
  reset(): void {
    const cutoff = systemClock.now() - this.#context.member.timeout / 2
    for (const connection of this.#connections.filter(({ aliveAt }) => aliveAt < cutoff)) {
      this.#forget(connection)
      connection.destroy()
    }
  }

  close(): void {
    this.#redial.reset()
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
    if (this.#waiting.isEmpty || this.#dialling !== undefined || this.#redial.isWaiting) return
    this.#dialling = dial(this.#context, this.#name, this.#address, {
      established: (connection) => this.established(connection),
      ended: (connection, cause) => this.#dialledEnded(connection, cause),
    })
  }

  #dialledEnded(connection: Connection, cause: Error): void {
    if (connection === this.#dialling) this.#dialling = undefined
    this.#forget(connection)
    if (cause instanceof Refusal && cause.kind !== 'late') return this.#refused(cause)
    if (this.#connections.length > 0) return
    // Old frames are dropped, so a peer that is down is dialled only while new ones are sent to it.
    this.#waiting.dropOlderThan(this.#context.handshakeTimeout)
    this.#redial.wait(() => this.#dialIfDue())
    this.#context.member.delayed(this.#name, cause)
  }

  #refused({ kind, message: reason, cause }: Refusal): void {
    const peer = `${quote(this.#name)} at ${this.#address.text}`
    const message = `The connection to ${peer} was refused: ${reason}.`
    // Another connection still carries this peer's frames, so the refusal is only a warning.
    if (this.#connections.length > 0) return this.#context.warn(message, cause)
    const code =
      kind === 'version' ? 'PACT_FORMAT' : kind === 'taken' ? 'PACT_LOCKED' : 'PACT_UNREACHABLE'
    const error = new PactError(code, message, cause === undefined ? {} : { cause })
    this.#waiting.clear()
    this.#recentRefusal = error
    this.#redial.waitLongest(() => (this.#recentRefusal = undefined))
    this.#context.member.refused(this.#name, error)
  }
}

/** Opens a connection. The owner learns the outcome later, and within the handshake timeout. */
function dial(
  context: LinkContext,
  name: string,
  { host, port }: Address,
  owner: ConnectionOwner,
): Connection {
  const socket = connect({ ...context.credentials.dialling, host, port })
  const cancel = systemClock.after(context.handshakeTimeout, () =>
    connection.fail(handshakeTimedOut(context.handshakeTimeout)),
  )
  const events: ConnectionOwner = {
    established(connection, peer) {
      cancel()
      owner.established(connection, peer)
    },
    ended: (connection, cause) => owner.ended(connection, cause),
  }
  const connection = new Connection(context, socket, events, name)
  socket.once('secureConnect', () => connection.begin()).once('close', cancel)
  return connection
}

const FIRST_DELAY_MS = 20
const LONGEST_DELAY_MS = 1000

/** Times the wait between two attempts to dial a peer. */
export class RedialTimer {
  /** The longest wait, which leaves room for several attempts within the node's timeout. */
  readonly #longest: number
  #step = 0
  #cancel: Cancel | undefined

  constructor(timeout: number) {
    this.#longest = Math.min(LONGEST_DELAY_MS, timeout / 5)
  }

  get isWaiting(): boolean {
    return this.#cancel !== undefined
  }

  /** Waits twice as long as the last time, less some jitter, so that nodes fall out of step. */
  wait(then: () => void): void {
    const delay = backoffDelay(this.#step++, FIRST_DELAY_MS, this.#longest)
    this.#start(withJitter(delay, systemClock), then)
  }

  waitLongest(then: () => void): void {
    this.#start(this.#longest, then)
  }

  /** Ends the wait without calling back, and makes the next one short again. */
  reset(): void {
    this.#cancel?.()
    this.#cancel = undefined
    this.#step = 0
  }

  #start(delay: number, then: () => void): void {
    this.#cancel?.()
    this.#cancel = systemClock.after(delay, () => {
      this.#cancel = undefined
      then()
    })
  }
}

/** A queue that holds fewer bytes than this takes one more frame, of any size. */
const MAX_QUEUED_BYTES = 64 * MiB
const MAX_WAITING_FRAMES = 4096

/**
 * The frames that wait for a connection. When it is full the oldest go, as the least likely to be
 * wanted.
 */
class WaitingFrames {
  #entries: { readonly frame: Uint8Array; readonly since: number }[] = []
  #bytes = 0

  get isEmpty(): boolean {
    return this.#entries.length === 0
  }

  add(frame: Uint8Array): void {
    while (this.#bytes >= MAX_QUEUED_BYTES || this.#entries.length >= MAX_WAITING_FRAMES) {
      this.#dropOldest()
    }
    this.#entries.push({ frame, since: systemClock.now() })
    this.#bytes += frame.length
  }

  dropOlderThan(age: number): void {
    const earliest = systemClock.now() - age
    while (this.#entries.length > 0 && this.#entries[0].since < earliest) this.#dropOldest()
  }

  takeAll(): Uint8Array[] {
    const frames = this.#entries.map(({ frame }) => frame)
    this.clear()
    return frames
  }

  clear(): void {
    this.#entries = []
    this.#bytes = 0
  }

  #dropOldest(): void {
    this.#bytes -= this.#entries.shift()?.frame.length ?? 0
  }
}
