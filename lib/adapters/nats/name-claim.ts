import { systemClock } from '../../base/clock.js'
import { Deferred, ignore } from '../../base/promises.js'
import { settlesWithin } from '../../base/timed-wait.js'
import type { PactError } from '../../errors.js'
import type { TransportMember } from '../../network/transport.js'
import { nameTaken, notPermitted } from './failures.js'
import { sortsFirst, type Incarnation } from './incarnation.js'
import { saysNoSubscriber, type Server } from './server.js'
import type { Subjects } from './subjects.js'
import { Tenure } from './tenure.js'
import type { NameMessage } from './wire.js'

const ROUNDS = 4
/** How long an objection is waited for: from a node that joins at this moment, or from any. */
const WAIT_IF_VACANT = 40
const WAIT_IF_OCCUPIED = 1000
const RETRY_DELAY = 100

/**
 * Keeps a name to one node. Those that want it talk on the subject from that name to itself. A
 * claimant gives way to a holder, and to a claimant that sorts first. Of two holders, the one with
 * the longer tenure stays. Only the one that sorts first judges that, so they cannot disagree.
 */
export class NameClaim {
  readonly #member: TransportMember
  readonly #server: Server
  readonly #subjects: Subjects
  readonly #onFailure: (error: PactError) => void
  readonly #tried = new Deferred()
  #state: 'claim' | Tenure | 'ended' = 'claim'
  #echoes = 0
  #announcedTo: unknown
  #probe: { unsubscribe(): void } | undefined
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
    return this.#state instanceof Tenure
  }

  /** Resolves once the name is held or refused, or the server is away: then the claim goes on. */
  start(listen: () => void): Promise<void> {
    void this.#acquire(listen)
    return this.#tried.promise
  }

  hear(sender: Incarnation, message: NameMessage): void {
    const { incarnation } = this.#server
    if (sender === incarnation) this.#echoes++
    else if (this.#state instanceof Tenure) this.#defend(this.#state, sender, message)
    else if (message.kind !== 'claim' || sortsFirst(sender, incarnation)) this.#giveWay()
    else this.announce()
  }

  announce(reply?: string): void {
    const state = this.#state
    if (state === 'ended') return
    this.#announcedTo = this.#server.connection.info
    this.#say(state === 'claim' ? { kind: 'claim' } : { kind: 'hold', tenure: state.length }, reply)
  }

  /** Another may have taken the name meanwhile, and must hear of this node before any peer does. */
  announceIfReconnected(): void {
    const { info } = this.#server.connection
    if (info !== this.#announcedTo && info !== undefined && this.isHeld) this.announce()
  }

  end(): void {
    this.#state = 'ended'
    this.#probe?.unsubscribe()
    this.#wake()
    this.#tried.resolve()
  }

  #defend(tenure: Tenure, rival: Incarnation, message: NameMessage): void {
    const { incarnation } = this.#server
    if (message.kind === 'claim') return this.announce()
    if (message.kind === 'hold') {
      if (sortsFirst(incarnation, rival)) return this.announce()
      return this.#say({ kind: 'answer', askedAt: message.tenure, tenure: tenure.length, rival })
    }
    if (message.rival !== incarnation) return
    const verdict = message.kind === 'oust' ? 'give way' : tenure.judge(rival, message)
    if (verdict === 'give way') this.#giveWay()
    else if (verdict === 'oust') this.#say({ kind: 'oust', rival })
    else this.announce()
  }

  #giveWay(): void {
    this.#onFailure(nameTaken(this.#member.name, this.#subjects))
  }

  #say(message: NameMessage, reply?: string): void {
    this.#server.publish(this.#subjects.to(this.#member.name), message, reply)
  }

  async #acquire(listen: () => void): Promise<void> {
    const wait = (await this.#isVacant()) ? WAIT_IF_VACANT : WAIT_IF_OCCUPIED
    if (this.#state === 'claim') listen()
    for (let round = 0; this.#state === 'claim';) {
      if (!(await this.#claimOnce())) {
        round = 0
        this.#tried.resolve()
        await this.#wait(RETRY_DELAY)
      } else if (round++ < ROUNDS) await this.#wait(wait / ROUNDS)
      else this.#hold()
    }
  }

  /** Only a hint, to join sooner: a monitor's wildcard also counts as a subscriber. */
  async #isVacant(): Promise<boolean> {
    if (this.#server.isGone || this.#server.trouble !== undefined) return false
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

  /** A claim that does not come back has not reached a rival either. */
  async #claimOnce(): Promise<boolean> {
    if (this.#server.trouble !== undefined) return false
    const echoes = this.#echoes
    this.announce()
    if (!(await this.#server.roundTrip())) return false
    if (this.#echoes === echoes) this.#onFailure(notPermitted(this.#subjects))
    return true
  }

  #hold(): void {
    if (this.#state !== 'claim') return
    this.#state = new Tenure()
    this.announce()
    this.#tried.resolve()
  }

  /** The end of the claim cuts it short. */
  async #wait(delay: number): Promise<void> {
    if (this.#state !== 'claim') return
    const woken = new Deferred()
    this.#wake = () => woken.resolve()
    await settlesWithin(systemClock, woken.promise, delay)
  }
}
