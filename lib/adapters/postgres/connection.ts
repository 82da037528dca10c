import { connect, type NetConnectOpts, type Socket } from 'node:net'
import type { Client, Connection as Wire, QueryConfig, QueryResult, Submittable } from 'pg'
import { systemClock } from '../../base/clock.js'
import { Deferred, ignore } from '../../base/promises.js'
import { settlesWithin } from '../../base/timed-wait.js'
import { isFatal } from './errors.js'

const CANCEL_AGAIN_MS = 100
/** How long a cancelled statement, or a command of ours that waits for no lock, may take. */
const TIMEOUT_MS = 5000

export type Row = Record<string, string | null>
export type Rows = QueryResult<Row>

/**
 * One lease of a `pg` client. The client is given back exactly once, and takes no statement after
 * that. A client that fails, falls silent or had a statement cancelled is destroyed, so that the
 * pool's next user is not harmed.
 */
export class Connection {
  /** Called if the connection was lost. */
  onLoss: (cause: unknown) => void = ignore
  isOpen = true
  /** True if the client must be destroyed when it is given back. */
  mustDestroy = false
  readonly #client: Client
  readonly #giveBack: (mustDestroy: boolean) => void
  #running: Pick<Deferred<unknown>, 'promise' | 'reject'> | undefined
  #interrupting: Promise<void> | undefined

  constructor(client: Client, giveBack: (mustDestroy: boolean) => void) {
    this.#client = client
    this.#giveBack = giveBack
    client.on('error', this.#lose)
  }

  /** Runs a statement. Only one may be under way at a time. */
  query(statement: string | QueryConfig): Promise<Rows> {
    return this.#run(() => this.#client.query<Row>(statement))
  }

  /**
   * Runs a statement that waits for no lock, with a timeout, so that a silent server cannot keep
   * the connection.
   */
  command(text: string): Promise<Rows> {
    return this.#loseIfSilent(this.query(text))
  }

  /** Runs all of these commands, even after one fails. Resolves with the error of each, if any. */
  pipeline(texts: readonly string[]): Promise<(Error | undefined)[]> {
    return this.#loseIfSilent(this.#run(() => sendPipelined(this.#client, texts)))
  }

  /** Stops the statement that is running, if any. */
  interrupt(): void {
    if (this.#running === undefined) return
    // The request may come late, and must not strike the pool's next user.
    this.mustDestroy = true
    this.#interrupting ??= this.#stop(this.#running.promise).then(
      () => (this.#interrupting = undefined),
    )
  }

  release(): void {
    if (!this.isOpen) return
    this.isOpen = false
    this.#client.off('error', this.#lose)
    this.#giveBack(this.mustDestroy)
  }

  async #run<T>(send: () => Promise<T>): Promise<T> {
    if (this.#interrupting !== undefined) await this.#interrupting
    if (!this.isOpen) throw new Error('The connection is closed')
    const running = (this.#running = new Deferred<T>())
    try {
      send().then(running.resolve, running.reject)
      return await running.promise
    } catch (error) {
      if (isFatal(error)) this.#lose(error)
      throw error
    } finally {
      this.#running = undefined
    }
  }

  async #loseIfSilent<T>(result: Promise<T>): Promise<T> {
    const isAnswered = await settlesWithin(systemClock, result, TIMEOUT_MS)
    if (!isAnswered) this.#lose(new Error('It did not answer'))
    return result
  }

  async #stop(running: Promise<unknown>): Promise<void> {
    const deadline = performance.now() + TIMEOUT_MS
    // A request that overtakes its statement is ignored.
    do {
      await requestCancel(this.#client)
      if (await settlesWithin(systemClock, running, CANCEL_AGAIN_MS)) return
    } while (performance.now() < deadline)
    this.#lose(new Error('A statement could not be cancelled'))
  }

  readonly #lose = (cause: unknown): void => {
    if (!this.isOpen) return
    // A backend that is at work does not notice that its client has gone.
    if (this.#running !== undefined) void requestCancel(this.#client)
    this.#running?.reject(cause)
    this.mustDestroy = true
    this.release()
    this.onLoss(cause)
  }
}

/** The code of the CancelRequest message in PostgreSQL's protocol. */
const CANCEL_REQUEST = 80_877_102
/** The socket of a cancel request is destroyed after it has been idle for this long. */
const SILENCE_MS = 2000

interface BackendKey {
  readonly processID?: number | null
  readonly secretKey?: number | null
}

/**
 * Sends the protocol's CancelRequest, which needs no login and no room in the pool. Resolves once
 * the server has passed it on, or cannot be reached.
 */
function requestCancel(client: Client & BackendKey): Promise<void> {
  const { processID, secretKey } = client
  if (typeof processID !== 'number' || typeof secretKey !== 'number') return Promise.resolve()
  const address = addressOf(client)
  if (address === undefined) return Promise.resolve()
  const request = Buffer.alloc(16)
  const fields = [request.length, CANCEL_REQUEST, processID, secretKey]
  for (const [i, field] of fields.entries()) request.writeInt32BE(field, 4 * i)
  return new Promise((resolve) => {
    const socket = connect(address, () => socket.write(request))
    socket.setTimeout(SILENCE_MS, () => socket.destroy())
    socket.on('error', ignore).on('close', () => resolve())
    socket.resume()
  })
}

/**
 * The address that the connection really goes to, because a host's name may stand for several
 * servers.
 */
function addressOf({ host, port, connection }: Client): NetConnectOpts | undefined {
  if (host.startsWith('/')) return { path: `${host}/.s.PGSQL.${port}` }
  const { remoteAddress, remotePort } = connection.stream as Partial<Socket>
  return remoteAddress && remotePort ? { host: remoteAddress, port: remotePort } : undefined
}

/** Every client's class has this, though its types do not say so. It spares us an import of `pg`. */
interface ClientClass {
  readonly Query: new (text: string, callback: (error: Error | null) => void) => Submittable
}

/**
 * Writes several simple queries at once, where pg would wait for each answer before the next query.
 * A pooler keeps one backend for a client while any answer is due. Resolves with each one's error.
 */
function sendPipelined(client: Client, texts: readonly string[]): Promise<(Error | undefined)[]> {
  const { Query } = client.constructor as unknown as ClientClass
  const writeAll = (wire: Wire): void => {
    wire.stream.cork()
    for (const text of texts) wire.query(text)
    wire.stream.uncork()
  }
  return new Promise((resolve, reject) => {
    const errors: (Error | undefined)[] = []
    // The next answer may be in the same packet, so its query is queued from within the callback.
    const receiveNext = (): void => {
      if (errors.length === texts.length) return resolve(errors)
      const query = new Query(texts[errors.length], (error) => {
        if (error && isFatal(error)) return reject(error)
        errors.push(error ?? undefined)
        receiveNext()
      })
      query.submit = errors.length === 0 ? writeAll : () => undefined
      client.query(query)
    }
    receiveNext()
  })
}
