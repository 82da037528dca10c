import { systemClock } from '../../base/clock.js'
import { Deferred, ignore } from '../../base/promises.js'
import { settlesWithin } from '../../base/timed-wait.js'
import type { PactError } from '../../errors.js'
import type { TransportMember } from '../../network/transport.js'
import { nameTaken, notPermitted } from './failures.js'
import { saysNoSubscriber, type Server } from './server.js'
import type { Subjects } from './subjects.js'
import { sortsFirst, type Answer, type Incarnation, type NameMessage } from './wire.js'

/** A claim is published again this many times while it waits for objections. */
const ROUNDS = 4
/**
 * How long a claim waits for objections. If nobody subscribes to the name, only a node that joins
 * at the same moment can object, so the wait is short.
 */
const WAIT_IF_VACANT_MS = 40
const WAIT_IF_OCCUPIED_MS = 1000
/** The pause before a claim starts over, while the server is away. */
const RETRY_DELAY_MS = 100

/**
 * A rival's tenure is known only to within a round trip. If that leaves the order unclear and the
 * round trip took at most this long, the tenures count as a tie, and the judge keeps the name.
 */
const NEAR_TIE_MS = 250

/**
 * Makes sure that only one node has a name, which NATS itself does not. The nodes that want a name
 * talk on the subject from that name to itself.
 *
 * The states are claiming, then held (a `HeldName`) if nobody objects, and then ended. A claimant
 * gives way to a holder, and to a claimant that sorts first. Two holders can meet after a
 * partition, and then the one with the longer tenure stays. Only the holder that sorts first judges
 * that, so the two cannot disagree.
 */
export class NameClaim {
  readonly #member: TransportMember
  readonly #server: Server
  readonly #subjects: Subjects
  readonly #onFailure: (error: PactError) => void
  /** Resolves when the name is first held or refused, or the server is found to be away. */
  readonly #firstOutcome = new Deferred()
  #state: 'claiming' | HeldName | 'ended' = 'claiming'
  /** How many of this node's own messages about the name have come back to it. */
  #echoes = 0
  /**
   * The connection's `info` at the last announcement. The client replaces it when it reconnects.
   */
  #announcedTo: unknown
  /** The subscription with which `#isVacant` listens for the server's notice. */
  #probe: { unsubscribe(): void } | undefined
  /** Cuts the current wait short. */
  #wake: () => void = ignore

  constructor(
    member: TransportMember,
    server: Server,
    subjects: Subjects,
    onFailure: (error: PactError) => void,
  ) {
    this.#member = member
    this.#server = server
    this.#subjects = subjects
    this.#onFailure = onFailure
  }

  get isHeld(): boolean {
    return this.#state instanceof HeldName
  }

  /**
   * Starts to claim the name, and calls `listen` when the link must subscribe. Resolves once the
   * name is held or refused, or the server is found to be away, in which case the claim goes on.
   */
  start(listen: () => void): Promise<void> {
    void this.#acquire(listen)
    return this.#firstOutcome.promise
  }

  /** Takes in a message about this node's name, from a rival or from the node itself. */
  receive(sender: Incarnation, message: NameMessage): void {
    const { incarnation } = this.#server
    if (sender === incarnation) this.#echoes++
    else if (this.#state instanceof HeldName) this.#defend(this.#state, sender, message)
    else if (message.kind !== 'claim' || sortsFirst(sender, incarnation)) this.#giveWay()
    else this.announce()
  }

  /** Publishes `claim` or `hold`, as the state requires. */
  announce(reply?: string): void {
    const state = this.#state
    if (state === 'ended') return
    this.#announcedTo = this.#server.connection.info
    this.#publish(
      state === 'claiming' ? { kind: 'claim' } : { kind: 'hold', tenure: state.tenure },
      reply,
    )
  }

  /**
   * Another node may have taken the name during an outage, and must hear of this one before any
   * peer does.
   */
  announceIfReconnected(): void {
    const { info } = this.#server.connection
    if (info !== this.#announcedTo && info !== undefined && this.isHeld) this.announce()
  }

  end(): void {
    this.#state = 'ended'
    this.#probe?.unsubscribe()
    this.#wake()
    this.#firstOutcome.resolve()
  }

  /** Answers a rival while this node holds the name. */
  #defend(held: HeldName, rival: Incarnation, message: NameMessage): void {
    const { incarnation } = this.#server
    if (message.kind === 'claim') return this.announce()
    if (message.kind === 'hold') {
      if (sortsFirst(incarnation, rival)) return this.announce()
      return this.#publish({ kind: 'answer', askedAt: message.tenure, tenure: held.tenure, rival })
    }
    if (message.rival !== incarnation) return
    const verdict = message.kind === 'oust' ? 'give way' : held.judge(rival, message)
    if (verdict === 'give way') this.#giveWay()
    else if (verdict === 'oust') this.#publish({ kind: 'oust', rival })
    else this.announce()
  }

  #giveWay(): void {
    this.#onFailure(nameTaken(this.#member.name, this.#subjects))
  }

  #publish(message: NameMessage, reply?: string): void {
    this.#server.publish(this.#subjects.to(this.#member.name), message, reply)
  }

  async #acquire(listen: () => void): Promise<void> {
    const wait = (await this.#isVacant()) ? WAIT_IF_VACANT_MS : WAIT_IF_OCCUPIED_MS
    if (this.#state === 'claiming') listen()
    for (let round = 0; this.#state === 'claiming';) {
      if (!(await this.#claimOnce())) {
        round = 0
        this.#firstOutcome.resolve()
        await this.#wait(RETRY_DELAY_MS)
      } else if (round++ < ROUNDS) await this.#wait(wait / ROUNDS)
      else this.#hold()
    }
  }

  /**
   * Asks the server whether nobody subscribes to the name. That is only a hint, which lets a node
   * join sooner: a monitor's wildcard also counts as a subscriber.
   */
  async #isVacant(): Promise<boolean> {
    if (this.#server.isClosed || this.#server.outage !== undefined) return false
    const { fromServer } = this.#subjects
    let isVacant = false
    this.#probe = this.#server.connection.subscribe(fromServer, {
      callback: (error, message) => void (isVacant ||= !error && saysNoSubscriber(message)),
    })
    this.announce(fromServer)
    await this.#server.roundTrip()
    this.#probe.unsubscribe()
    return isVacant
  }

  /**
   * Publishes one claim, and returns false if the server is away. A claim that does not echo back
   * has not reached a rival either, so that fails the link.
   */
  async #claimOnce(): Promise<boolean> {
    if (this.#server.outage !== undefined) return false
    const echoes = this.#echoes
    this.announce()
    if (!(await this.#server.roundTrip())) return false
    if (this.#echoes === echoes) this.#onFailure(notPermitted(this.#subjects))
    return true
  }

  #hold(): void {
    if (this.#state !== 'claiming') return
    this.#state = new HeldName()
    this.announce()
    this.#firstOutcome.resolve()
  }

  /** Sleeps, unless the claim ends first. */
  async #wait(delay: number): Promise<void> {
    if (this.#state !== 'claiming') return
    const woken = new Deferred()
    this.#wake = () => woken.resolve()
    await settlesWithin(systemClock, woken.promise, delay)
  }
}

/** The state of a node that holds its name: for how long, and its verdicts on rival holders. */
class HeldName {
  readonly #since = systemClock.now()
  /**
   * The rivals that were told to give up the name. That verdict is final, or a later answer could
   * make both nodes give it up.
   */
  readonly #ousted = new Set<Incarnation>()
  #nearTie = NEAR_TIE_MS

  /** The milliseconds for which the name has been held. */
  get tenure(): number {
    return Math.floor(systemClock.now() - this.#since)
  }

  /**
   * Decides which of two holders stays. The rival measured its tenure at some moment between this
   * node's `hold` and now, so a slow round trip can leave the order unclear.
   */
  judge(rival: Incarnation, answer: Answer): 'oust' | 'give way' | 'ask again' {
    const { tenure } = this
    const { askedAt, tenure: rivalTenure } = answer
    if (this.#ousted.has(rival)) return 'oust'
    if (rivalTenure > tenure) return 'give way'
    if (rivalTenure >= askedAt && tenure - askedAt > this.#nearTie) {
      // The margin doubles, so that even the slowest link comes to a verdict.
      this.#nearTie *= 2
      return 'ask again'
    }
    this.#ousted.add(rival)
    return 'oust'
  }
}
