// A writer of a shared store, from its first role until it leaves. One loop drives it:
//
// - *Attached*, it keeps a link to the owner. When the link ends it looks for the next owner, and
//   contends for the lock if it finds none. The lock is the whole election, so nobody takes over from
//   a living owner.
// - As the *owner*, it serves links from its local engine until it closes. If its store halts, it
//   steps down to attached, so that a member, perhaps itself, can recover the store.
// - It *gives up*, in either role, if its directory has gone, or if it keeps failing to take over and nobody else does.
//   Its writes then fail with the cause, and it is a member no more.
//
// A *guest* is a member that serves nobody. It takes over only for itself, when no other is left or
// none of them takes the lock. It then has the owner's mark and no options, so the others wait until
// it has gone.
import type { OpenOptions } from '../api/options.js'
import { backoffDelay } from '../base/backoff.js'
import { sleep, type Cancel } from '../base/clock.js'
import { Deferred, ignore } from '../base/promises.js'
import {
  openEngine,
  openFollower,
  probeMember,
  type Connection,
  type DirectoryLock,
  type Engine,
  type Follower,
  type LocalState,
  type RecoveryContext,
} from '../engine/index.js'
import { codeOf, ioError, messageOf, PactError, quote } from '../errors.js'
import { AttachedEngine } from '../remote/attached-engine.js'
import { Host } from '../remote/host.js'
import { linkPair } from '../remote/link.js'
import { agreedOn, optionsUnder, type AgreedOptions } from './agreed-options.js'
import { join, pauseAfter } from './join.js'
import type { Membership } from './membership.js'
import { KeepAlive, SharedEngine, type Role } from './shared-engine.js'
import { SocketLink } from './socket-link.js'

/** How many takeovers in a row may fail before a member gives up, and the pause after the first. */
const MAX_FAILED_TAKEOVERS = 5
const FIRST_PAUSE_AFTER_FAILURE_MS = 100
const CLOSE_POLL_MS = 5
/** How long a guest leaves a free lock to the other members, which may all be stopped. */
const GUEST_PATIENCE_MS = 2000

type Attached = Extract<Role, { name: 'attached' }>

/** What a member has from its start to its end. */
interface Setting {
  readonly context: RecoveryContext
  readonly membership: Membership
  readonly keepAlive: KeepAlive
  readonly isGuest: boolean
}

/** Opens a follower, and an engine on it that has no link yet. `memberId` is absent for a view. */
export async function attach(
  context: RecoveryContext,
  options: OpenOptions,
  keepAlive: KeepAlive,
  memberId = 'view',
): Promise<Attached> {
  const follower = await openFollower(context, context.directory, options)
  let release: Cancel | undefined
  const onBusy = (isBusy: boolean): void => {
    release?.()
    release = isBusy ? keepAlive.hold() : undefined
  }
  // A member that steps down attaches anew, and its new tokens must not be taken for its old ones.
  const clientId = `${memberId}.${context.clock.randomBytes(4).toString('hex')}`
  const engine = new AttachedEngine({
    context,
    follower,
    clientId,
    process: process.pid,
    options,
    onBusy,
  })
  return { name: 'attached', engine, follower }
}

/** One spell as the owner: a local engine, and the host that serves it to the others. */
class Ownership {
  readonly name = 'owner'
  readonly engine: Engine & LocalState
  readonly host: Host
  /** Resolves if the engine stops writing for good. */
  readonly halted: Promise<PactError>
  readonly #membership: Membership
  readonly #lock: DirectoryLock

  private constructor(
    { context, membership }: Setting,
    engine: Engine & LocalState,
    halted: Promise<PactError>,
    lock: DirectoryLock,
  ) {
    this.#lock = lock
    this.engine = engine
    this.halted = halted
    this.#membership = membership
    const isDead = async (clientId: string): Promise<boolean> =>
      (await probeMember(context, clientId.split('.')[0]).catch(ignore)) === 'dead'
    this.host = new Host(engine, { isDead, process: process.pid })
  }

  /** Recovers the store under a lock that this member has won. On failure it releases the lock. */
  static async begin(
    setting: Setting,
    options: OpenOptions,
    held: DirectoryLock,
    follower?: Follower,
  ): Promise<Ownership> {
    const { context, membership } = setting
    const halted = new Deferred<PactError>()
    let engine: (Engine & LocalState) | undefined
    try {
      await membership.removeDead()
      // Only a transaction in doubt can hold a key that a guest wants, and nobody else can decide it.
      const lockTimeout = setting.isGuest ? 1 : options.lockTimeout
      const owner = { ...options, lockTimeout, publishes: true, held, onHalt: halted.resolve }
      engine = await openEngine(context, context.directory, owner, follower?.copyState?.())
      return new Ownership(setting, engine, halted.promise, held)
    } catch (error) {
      await membership.unmarkAsOwner()
      // A host reads the tokens as it starts, so it can fail with the engine open.
      await engine?.close().catch(ignore)
      await held.release()
      throw error
    }
  }

  /** Serves the connections that have been waiting, and every later one. */
  serve(waiting: readonly Connection[] = []): void {
    const membership = this.#membership
    const accept = (connection: Connection): void => {
      // A caller that never spoke was a probe. Any other may have ended because its process did.
      const link = new SocketLink(connection, () => {
        if (link.hasHeard && membership.accept === accept) void membership.removeDead()
      })
      link.greet()
      this.host.serve(link)
    }
    membership.accept = accept
    for (const connection of waiting) accept(connection)
  }

  /** Stops serving. The engine stays open, and keeps the lock. */
  async stopServing(): Promise<void> {
    await this.#membership.unmarkAsOwner()
    await this.host.close()
  }

  /** Leaves the store to others, wherever it is now. The engine has halted, and stays open. */
  async letGo(): Promise<void> {
    await this.stopServing()
    await this.#membership.leave()
    await this.#lock.release().catch(ignore)
  }
}

/** Keeps a `SharedEngine` in the role that it should have. */
export class Member {
  readonly shared: SharedEngine
  readonly agreed: AgreedOptions
  readonly #setting: Setting
  #ownership: Ownership | undefined
  readonly #running: Promise<void>
  #isClosing = false
  /** False once the store has halted for good here, or this member has given up. */
  #isSound = true
  /** When this guest found the lock free, if it has seen no holder since. */
  #lockFreeSince: number | undefined
  /** Ends the wait that the loop is in. */
  #wake: () => void = ignore

  private constructor(
    setting: Setting,
    agreed: AgreedOptions,
    options: OpenOptions,
    first: Attached | Ownership,
  ) {
    this.#setting = setting
    this.agreed = agreed
    this.#ownership = first instanceof Ownership ? first : undefined
    this.shared = new SharedEngine(first, options, setting.keepAlive)
    this.#running = this.#run()
  }

  /** Joins the store, or makes it. The paths in `given` are absolute, and its keys are its own. */
  static async open(
    context: RecoveryContext,
    given: OpenOptions,
    isGuest: boolean,
  ): Promise<Member> {
    const keepAlive = new KeepAlive(context.clock)
    const joined = await join(context, given, isGuest)
    const { membership } = joined
    const setting = { context, membership, keepAlive, isGuest }
    let first: Attached | Ownership | undefined
    try {
      if (joined.lock === undefined) {
        const options = optionsUnder(joined.agreed, given)
        first = await attach(context, options, keepAlive, membership.id)
        return new Member(setting, joined.agreed, options, first)
      }
      first = await Ownership.begin(setting, given, joined.lock)
      const agreed = agreedOn(context, given, first.engine)
      if (!isGuest) {
        first.serve()
        await membership.publishOptions(agreed)
      }
      return new Member(setting, agreed, optionsUnder(agreed, given), first)
    } catch (error) {
      if (first instanceof Ownership) await first.stopServing()
      await first?.engine.close().catch(ignore)
      await membership.leave()
      throw error
    }
  }

  /** True if a new open of the directory may use this member. */
  isUsable(): boolean {
    return this.#isSound && this.#setting.membership.isInPlace
  }

  /** Leaves the store. No call may be running. The lock is released even if this rejects. */
  async close(): Promise<void> {
    const release = this.#setting.keepAlive.hold()
    // The commit of a transaction from `begin()` may still be under way, and needs an owner.
    while (this.shared.role.name === 'attached' && !this.shared.role.engine.isIdle)
      await sleep(this.#setting.context.clock, CLOSE_POLL_MS)
    this.#isClosing = true
    this.#wake()
    try {
      await this.#running
      await this.shared.closeEarlierRoles()
      await this.#ownership?.stopServing()
      await this.shared.role.engine.close()
    } finally {
      await this.#setting.membership.leave()
      release()
    }
  }

  async #run(): Promise<void> {
    while (!this.#isClosing && this.#isSound) {
      const { role } = this.shared
      if (role.name === 'attached') await this.#stayAttached(role)
      else if (this.#ownership) await this.#stepDownOnHalt(this.#ownership)
    }
  }

  /** Keeps the engine linked to an owner, until this member takes over, gives up or closes. */
  async #stayAttached(role: Attached): Promise<void> {
    const { context, membership } = this.#setting
    let failures = 0
    let notBefore = -Infinity
    for (let round = 0; !this.#isClosing; round++) {
      if (!membership.isInPlace) return this.#giveUp(role, directoryGone(context.directory))
      const mayContend = context.clock.now() >= notBefore
      let wasServed = false
      try {
        // The socket of a dead owner may be closed to this user, so the lock is tried in any case.
        const linked = this.#linkToOwner(role)
        wasServed = await linked.catch(() => false)
        if (!wasServed && mayContend && (await this.#tryToTakeOver(role))) return
        await linked
      } catch (cause) {
        if (mayContend && ++failures === MAX_FAILED_TAKEOVERS)
          return this.#giveUp(role, noOwner(context.directory, cause))
        // The pause lets a member that has what this one lacks win the lock.
        const pause = backoffDelay(failures - 1, FIRST_PAUSE_AFTER_FAILURE_MS)
        if (mayContend) notBefore = context.clock.now() + pause
      }
      if (wasServed) [round, failures, notBefore] = [-1, 0, -Infinity]
      else await this.#pause(pauseAfter(round, context.clock))
    }
  }

  /** Resolves when a link has ended, with true if an owner served it, or at once if there is none. */
  async #linkToOwner({ engine }: Attached): Promise<boolean> {
    const connection = await this.#setting.membership.connectToOwner()
    if (connection === undefined) return false
    this.#lockFreeSince = undefined
    const link = new SocketLink(connection)
    const start = engine.clock.now()
    await this.#unlessClosing(engine.connect(link))
    // An owner that hangs up at once, again and again, must not be called in a busy loop.
    if (link.hasHeard && engine.clock.now() - start < 1) await this.#pause(1)
    return link.hasHeard
  }

  async #tryToTakeOver(attached: Attached): Promise<boolean> {
    const { context, membership, isGuest } = this.#setting
    if (this.#isClosing) return false
    const mustYield = isGuest && (await membership.others()).some(({ hasOptions }) => hasOptions)
    const lock = await (mustYield ? this.#lockIfUnwanted() : membership.tryToLock())
    if (lock === undefined || lock instanceof PactError) return false
    const ownership = await this.#recover(lock, attached.follower)
    if (ownership === undefined) return false

    // The recovery may have shown commits that the last owner never published.
    try {
      attached.follower.catchUp()
    } catch {
      // Listeners hear of a gap in their place.
    }
    const [ours, theirs] = linkPair(context.clock)
    ownership.host.serve(theirs)
    // This link ends early only if the store halts here, and a retiring engine gets no other.
    void attached.engine.connect(ours).then(() => attached.engine.abandon(haltedUnder(context)))
    this.#ownership = ownership
    await this.shared.change(ownership, attached.engine.drain())
    this.shared.retireWhenIdle(attached.engine)
    return true
  }

  /** Takes the lock for a guest, if it is still free a while after it was first found free. */
  async #lockIfUnwanted(): Promise<DirectoryLock | undefined> {
    const { context, membership } = this.#setting
    const since = this.#lockFreeSince
    if (since !== undefined && context.clock.now() - since < GUEST_PATIENCE_MS) return undefined
    this.#lockFreeSince = undefined
    const lock = await membership.tryToLock()
    if (lock instanceof PactError) return undefined
    if (since !== undefined) return lock
    await lock.release()
    this.#lockFreeSince = context.clock.now()
    return undefined
  }

  /** Opens the store under a lock that was just won, while the other members' calls wait. */
  async #recover(lock: DirectoryLock, follower: Follower): Promise<Ownership | undefined> {
    const { membership, isGuest } = this.#setting
    const waiting: Connection[] = []
    let ownership: Ownership | undefined
    try {
      if (this.#isClosing || !membership.isInPlace) return undefined
      if (!isGuest) membership.accept = (connection) => waiting.push(connection)
      await membership.markAsOwner()
      ownership = await Ownership.begin(this.#setting, this.shared.options, lock, follower)
      if (!isGuest) ownership.serve(waiting)
      return ownership
    } finally {
      if (ownership === undefined) {
        await membership.unmarkAsOwner()
        await lock.release()
        for (const connection of waiting) connection.close()
      }
    }
  }

  async #giveUp({ engine }: Attached, error: PactError): Promise<void> {
    this.#isSound = false
    engine.abandon(error)
    await this.#setting.membership.leave()
  }

  /** Another store may be in the directory, so nothing is read here any more but by `backup()`. */
  async #giveUpAsOwner(ownership: Ownership): Promise<void> {
    const { context } = this.#setting
    const error = directoryGone(context.directory)
    this.#isSound = false
    this.shared.markStale(error)
    const effect =
      'Reads fail and watchers have ended, but backup() can still try to save the data.'
    context.warn('PACT_SYNC_FAILED', `${error.message} ${effect}`, error)
    await ownership.letGo()
  }

  /**
   * If the files no longer have all that the halted engine shows, that engine may hold the only copy.
   * It then stays, so that `backup()` can save it, and every member's writes fail with its error.
   */
  async #stepDownOnHalt(ownership: Ownership): Promise<void> {
    const { context, membership } = this.#setting
    const cause = await this.#unlessClosing(ownership.halted)
    if (cause === undefined) return
    const attached = await this.#attachAfterHalt()
    if (!attached && this.#isClosing) return
    if (!attached && !membership.isInPlace) return this.#giveUpAsOwner(ownership)
    const stopped = `The owner of ${quote(context.directory)} has stopped writing`
    // The files may also have more, since a publication can take effect though its write fails.
    if (attached?.follower.timeline.includes(ownership.engine.position) !== true) {
      this.#isSound = false
      ownership.host.stayHalted(cause)
      await attached?.engine.close().catch(ignore)
      const message = `${stopped}, and no process can write until the store is closed in this one.`
      context.warn('PACT_SYNC_FAILED', `${message} ${cause.message}`, cause)
      return
    }
    const message = `${stopped}, and hands the store on to be recovered. ${cause.message}`
    context.warn('PACT_SYNC_FAILED', message, cause)
    this.#ownership = undefined
    attached.follower.distrustSyncs(cause)
    await this.shared.change(attached)
    await ownership.stopServing()
    await this.shared.retire(ownership.engine, cause)
  }

  /** A disk that has just failed may fail a read too, which must not stop every member for good. */
  async #attachAfterHalt(): Promise<Attached | undefined> {
    const { context, membership, keepAlive } = this.#setting
    for (let failures = 0; membership.isInPlace && !this.#isClosing;) {
      try {
        return await attach(context, this.shared.options, keepAlive, membership.id)
      } catch (error) {
        if (codeOf(error) !== 'PACT_IO' || ++failures === MAX_FAILED_TAKEOVERS) break
        await this.#pause(backoffDelay(failures - 1, FIRST_PAUSE_AFTER_FAILURE_MS))
      }
    }
    return undefined
  }

  /** Settles as `wait` does, or resolves with `undefined` once this member is closing. */
  #unlessClosing<T>(wait: Promise<T>): Promise<T | undefined> {
    return new Promise((resolve, reject) => {
      this.#wake = () => resolve(undefined)
      if (this.#isClosing) this.#wake()
      wait.then(resolve, reject)
    })
  }

  /** Unlike a sleep, this lets an idle process exit. */
  async #pause(delay: number): Promise<void> {
    const over = new Deferred()
    const cancel = this.#setting.context.clock.every(delay, over.resolve)
    await this.#unlessClosing(over.promise)
    cancel()
  }
}

function directoryGone(directory: string): PactError {
  const message =
    `The directory ${quote(directory)}, or this process's socket in it, was moved or removed, so ` +
    'this process may no longer use the store there. Close the store and open it again.'
  return new PactError('PACT_LOCKED', message)
}

function haltedUnder({ directory }: RecoveryContext): PactError {
  const message =
    `This process took over ${quote(directory)} and then had to stop writing, while this call was ` +
    'running. The call did not take effect. Make it again.'
  return new PactError('PACT_IO', message)
}

function noOwner(directory: string, cause: unknown): PactError {
  const problem = `${quote(directory)} has no owner that this process can reach, and it could not take over`
  const { code } = ioError(problem, cause)
  const message = `${problem}. Mend the cause, then close the store and open it again. ${messageOf(cause)}`
  // The store's last commits may be in doubt, but a call that gets this error was never sent.
  return new PactError(code === 'PACT_OUTCOME_UNKNOWN' ? 'PACT_IO' : code, message, { cause })
}
