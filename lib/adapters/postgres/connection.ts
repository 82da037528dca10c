import type { Client, QueryConfig, QueryResult } from 'pg'
import { systemClock } from '../../base/clock.js'
import { Deferred, ignore } from '../../base/promises.js'
import { settlesWithin } from '../../base/timed-wait.js'
import { requestCancel } from './cancel.js'
import { isFatal } from './diagnosis.js'
import { sendPipelined } from './pipeline.js'

const CANCEL_AGAIN_MS = 100
/** For a statement to stop, or for one of our own that waits for no lock to end. */
const PATIENCE_MS = 5000

export type Row = Record<string, string | null>
export type Rows = QueryResult<Row>

/** One use of a client. It is given back exactly once, and takes no statement after that. */
export class Connection {
  /** Called if it has had to be destroyed. */
  onLoss: (cause: unknown) => void = ignore
  isOpen = true
  /** If so, it is destroyed in place of being given back. */
  isSpoilt = false
  readonly #client: Client
  readonly #giveBack: (isSpoilt: boolean) => void
  #running: Pick<Deferred<unknown>, 'promise' | 'reject'> | undefined
  #interrupting: Promise<void> | undefined

  constructor(client: Client, giveBack: (isSpoilt: boolean) => void) {
    this.#client = client
    this.#giveBack = giveBack
    client.on('error', this.#lose)
  }

  /** One at a time. */
  query(statement: string | QueryConfig): Promise<Rows> {
    return this.#run(() => this.#client.query<Row>(statement))
  }

  /** For statements that wait for nothing, so that a silent server cannot keep the connection. */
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
    this.isSpoilt = true
    this.#interrupting ??= this.#stop(this.#running.promise).then(
      () => (this.#interrupting = undefined),
    )
  }

  release(): void {
    if (!this.isOpen) return
    this.isOpen = false
    this.#client.off('error', this.#lose)
    this.#giveBack(this.isSpoilt)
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
    const isAnswered = await settlesWithin(systemClock, result, PATIENCE_MS)
    if (!isAnswered) this.#lose(new Error('It did not answer'))
    return result
  }

  async #stop(running: Promise<unknown>): Promise<void> {
    const deadline = performance.now() + PATIENCE_MS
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
    this.isSpoilt = true
    this.release()
    this.onLoss(cause)
  }
}
