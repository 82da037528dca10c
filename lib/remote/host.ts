import type { Cancel } from '../base/clock.js'
import { ignore } from '../base/promises.js'
import { startHosting, type Engine, type HostEngine } from '../engine/index.js'
import { diagnosed, diagnosisOf, PactError } from '../errors.js'
import type { Link } from './link.js'
import type { ListedTransaction } from './messages.js'
import { Session, type SessionHost } from './session.js'

// Serves attached engines from the engine that owns the store: a session for each link.
//
// - A client has one session at a time. All work of its last one has been saved or has failed before
//   the next is told which tokens exist, so a request that has no token then will never get one.
// - The tokens of a client that has no session are kept until it is known to be dead.

/** How often the host asks whether the clients that have left their tokens behind are dead. */
const SWEEP_INTERVAL_MS = 5000
/** How often a halted owner looks for transactions that wait in vain. */
const WAITER_CHECK_MS = 50

/** What a host is told of its surroundings. */
export interface HostOptions {
  /** Resolves with true only if the client with this id can never connect again. */
  isDead(clientId: string): Promise<boolean>
  /** The id of the owner's process, for messages and the list of transactions. */
  readonly process?: number | undefined
}

/** The owner's side of forwarding. Make it before the engine's first write, and close it first. */
export class Host {
  readonly #engine: Engine
  readonly #store: HostEngine
  readonly #options: HostOptions
  readonly #forSessions: SessionHost
  readonly #sessions = new Set<Session>()
  /** Each client's latest session, until that has settled, and a promise of when all of them have. */
  readonly #latest = new Map<string, { session: Session; settled: Promise<void> }>()
  /** The clients that have no session, and may have tokens. */
  readonly #absent: Set<string>
  readonly #stopSweeping: Cancel
  #stopFailingWaiters: Cancel = ignore
  #isSweeping = false
  #closing: Promise<void> | undefined

  constructor(engine: Engine, options: HostOptions) {
    const store = startHosting(engine)
    this.#engine = engine
    this.#store = store
    this.#options = options
    this.#forSessions = {
      engine,
      store,
      admit: (session) => this.#admit(session),
      listTransactions: () => this.listTransactions(),
      explain: (error) => this.#explain(error),
      onEnd: (session) => this.#sessions.delete(session),
    }
    store.onMoved = () => {
      for (const session of this.#sessions) session.onMoved()
    }
    this.#absent = store.tokens.clients()
    this.#stopSweeping = engine.clock.every(SWEEP_INTERVAL_MS, () => void this.#sweep())
    void this.#sweep()
  }

  /** Serves the client at the other end of a link, until the link or the host closes. */
  serve(link: Link): void {
    if (this.#closing !== undefined) link.close()
    else this.#sessions.add(new Session(this.#forSessions, link))
  }

  /** The open transactions of the owner, and those of clients that hold or await locks, oldest first. */
  listTransactions(): ListedTransaction[] {
    return this.#engine.listTransactions().map(({ id, label, ageMs, tries, waitingFor }) => {
      const client = this.#latest.get(id.slice(0, id.lastIndexOf('-')))?.session
      const { process } = client ?? this.#options
      return { id, label, ageMs, tries, process, waitingFor }
    })
  }

  /** Call if the store has halted and keeps its lock. Nobody can then decide a prepared transaction. */
  stayHalted(cause: PactError): void {
    const error = undecidable(cause)
    const failWaiters = (): void => this.#store.failWaitersForPrepared(error)
    this.#stopFailingWaiters = this.#engine.clock.every(WAITER_CHECK_MS, failWaiters)
  }

  /**
   * Stops taking work, answers the commits that are queued, and closes the links. Clients take all
   * else to the next owner. Never rejects.
   */
  close(): Promise<void> {
    return (this.#closing ??= this.#close())
  }

  async #close(): Promise<void> {
    this.#stopSweeping()
    this.#stopFailingWaiters()
    const unsettled = Array.from(this.#latest.values(), ({ settled }) => settled)
    await Promise.all([...this.#sessions].map((session) => session.close()).concat(unsettled))
  }

  /** A halted store's advice is to close it, which helps only in the owner's process. */
  #explain(error: PactError): PactError {
    const { process } = this.#options
    const isOfStore = ['PACT_IO', 'PACT_LOCKED'].includes(error.code)
    if (!isOfStore || process === undefined || this.#store.isWritable) return error
    const owner = `The store's owner, process ${process}, has stopped writing. If that lasts, close the store in that process.`
    const { code, message, cause } = error
    const diagnosis = diagnosisOf(error)
    return diagnosed(
      new PactError(code, `${owner} ${message}`, cause === undefined ? {} : { cause }),
      diagnosis && { ...diagnosis, problem: `${owner} ${diagnosis.problem}` },
    )
  }

  async #admit(session: Session): Promise<void> {
    const { id } = session
    const earlier = this.#latest.get(id)
    earlier?.session.drop()
    const settled = Promise.all([earlier?.settled, session.settled]).then(() => {
      if (this.#latest.get(id)?.session !== session) return
      this.#latest.delete(id)
      if (session.mayHaveTokens) this.#absent.add(id)
      void this.#sweep()
    })
    this.#latest.set(id, { session, settled })
    this.#absent.delete(id)
    await earlier?.settled
    // An erasure of one of its tokens may be queued too.
    await this.#store.drain()
  }

  async #sweep(): Promise<void> {
    if (this.#isSweeping) return
    this.#isSweeping = true
    // A client that cannot be asked about, or whose death cannot be saved, is left for the next sweep.
    for (const id of this.#absent) await this.#forgetIfDead(id).catch(ignore)
    this.#isSweeping = false
  }

  async #forgetIfDead(id: string): Promise<void> {
    const { tokens } = this.#store
    const isAbsent = (): boolean => this.#absent.has(id) && this.#closing === undefined
    if (!isAbsent()) return
    if (tokens.serialsOf(id).length > 0) {
      if (!(await this.#options.isDead(id)) || !isAbsent()) return
      await tokens.noteDead(id)
      if (!isAbsent()) return
      tokens.forget(id, 0)
    }
    this.#absent.delete(id)
  }
}

function undecidable(cause: PactError): PactError {
  const message =
    'The transaction did not commit. It needs a key of a prepared transaction, which cannot be ' +
    'decided while the store has stopped writing. Close the store in its owner, and run it again.'
  return new PactError('PACT_IO', message, { cause })
}
