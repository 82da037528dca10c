import type { Cancel, Clock } from '../../base/clock.js'
import { Deferred } from '../../base/promises.js'
import { messageOf } from '../../errors.js'
import type { RegistryUser } from '../../federation/commit/registry.js'
import { closed, PermanentError, unreachable } from './errors.js'
import type { Answer, Endpoint, Transaction } from './transactions.js'

/**
 * A client of an etcd cluster. It sends each request to the member that answered last, and turns to
 * the others if that one fails or is slow. So a request may take effect more than once, or after it
 * has been given up.
 */
export class Cluster {
  readonly #user: RegistryUser
  readonly #calls = new Set<HedgedRequest>()
  /** The endpoints, in the order in which they are tried. */
  #endpoints: readonly Endpoint[]
  #isClosed = false

  constructor(endpoints: readonly Endpoint[], user: RegistryUser) {
    this.#endpoints = endpoints
    this.#user = user
  }

  async run(request: Transaction): Promise<Answer> {
    if (this.#isClosed) throw closed()
    const call = new HedgedRequest(request, this.#endpoints, this.#user)
    this.#calls.add(call)
    try {
      const { answer, endpoint } = await call.result
      const place = this.#endpoints.indexOf(endpoint)
      this.#endpoints = [...this.#endpoints.slice(place), ...this.#endpoints.slice(0, place)]
      return answer
    } finally {
      this.#calls.delete(call)
    }
  }

  close(): void {
    this.#isClosed = true
    for (const call of this.#calls) call.fail(closed())
    for (const endpoint of this.#endpoints) endpoint.close()
  }
}

interface Answered {
  readonly answer: Answer
  readonly endpoint: Endpoint
}

/**
 * One request, sent to one endpoint after another until one answers or the timeout passes. A slow
 * attempt goes on beside the next one, so a cluster that is merely slow still gets the whole
 * timeout.
 */
class HedgedRequest {
  readonly #result = new Deferred<Answered>()
  readonly #request: Transaction
  readonly #endpoints: readonly Endpoint[]
  readonly #clock: Clock
  /** How long an endpoint has before the next is asked too. */
  readonly #hedgeDelay: number
  readonly #attempts = new Set<AbortController>()
  readonly #failures = new Map<Endpoint, unknown>()
  readonly #cancelDeadline: Cancel
  #cancelNext: Cancel | undefined
  /**
   * How far the rotation through the endpoints has got. It only grows, so it also identifies the
   * latest request.
   */
  #position = 0
  #hasEnded = false

  constructor(request: Transaction, endpoints: readonly Endpoint[], user: RegistryUser) {
    const { clock, timeout } = user
    this.#request = request
    this.#endpoints = endpoints
    this.#clock = clock
    this.#hedgeDelay = Math.min(timeout / Math.max(4, endpoints.length + 1), 2000)
    this.#cancelDeadline = clock.after(timeout, () => {
      const advice = 'Check the endpoints, and that most of its members are running.'
      this.#giveUp(`etcd gave no answer within ${timeout} ms. ${advice}`)
    })
    this.#askNext()
  }

  get result(): Promise<Answered> {
    return this.#result.promise
  }

  fail(error: Error): void {
    this.#end()
    this.#result.reject(error)
  }

  #askNext(): void {
    let endpoint: Endpoint
    do endpoint = this.#endpoints[this.#position++ % this.#endpoints.length]
    while (this.#hasRefused(endpoint))
    this.#askNextAfter(this.#hedgeDelay)
    void this.#ask(endpoint, this.#position)
  }

  #askNextAfter(delay: number): void {
    this.#cancelNext?.()
    this.#cancelNext = this.#clock.after(delay, () => this.#askNext())
  }

  async #ask(endpoint: Endpoint, position: number): Promise<void> {
    const attempt = new AbortController()
    this.#attempts.add(attempt)
    try {
      const answer = await endpoint.run(this.#request, attempt.signal)
      this.#attempts.delete(attempt)
      this.#end()
      this.#result.resolve({ answer, endpoint })
    } catch (error) {
      this.#attempts.delete(attempt)
      if (this.#hasEnded) return
      this.#failures.set(endpoint, error)
      if (this.#endpoints.every(this.#hasRefused)) this.#giveUp('etcd cannot be used.')
      else if (position === this.#position) this.#askNextAfter(this.#pause())
    }
  }

  readonly #hasRefused = (endpoint: Endpoint): boolean =>
    this.#failures.get(endpoint) instanceof PermanentError

  /**
   * There is no pause until every endpoint has been tried. Jitter keeps many nodes from retrying
   * together.
   */
  #pause(): number {
    if (this.#position < this.#endpoints.length) return 0
    return (this.#hedgeDelay / 8) * (0.5 + this.#clock.randomBytes(1)[0] / 256)
  }

  #giveUp(summary: string): void {
    const namesByProblem = new Map<string, string[]>()
    for (const endpoint of this.#endpoints) {
      const problem = messageOf(this.#failures.get(endpoint) ?? 'It was silent.')
      namesByProblem.set(problem, [...(namesByProblem.get(problem) ?? []), endpoint.name])
    }
    const problems = [...namesByProblem].map(
      ([problem, names]) => `${names.join(', ')}: ${problem}`,
    )
    this.fail(unreachable([summary, ...problems].join(' '), [...this.#failures.values()].at(0)))
  }

  #end(): void {
    this.#hasEnded = true
    this.#cancelDeadline()
    this.#cancelNext?.()
    for (const attempt of this.#attempts) attempt.abort()
  }
}
