import type { ConnectionOptions } from 'node:tls'
import type { RegistryUser } from '../../../federation/commit/registry.js'
import type { EtcdAuth } from '../api.js'
import { PermanentError } from '../errors.js'
import type { Answer, Endpoint, Transaction } from '../transactions.js'
import { Connection, type Post, type Reply } from './connection.js'
import { needsLogin, replyFailure } from './errors.js'
import { answerTo, clusterIdIn, malformed, parseObject, requestOf } from './json.js'

/** How to reach the cluster. */
export interface Access {
  readonly urls: readonly URL[]
  readonly tls: ConnectionOptions
  readonly auth: EtcdAuth | undefined
}

/**
 * The id of the cluster that answered first. All members share it, and an answer from another
 * cluster is refused.
 */
interface ClusterIdentity {
  clusterId?: string
}

export function endpointsFor(access: Access, user: RegistryUser): Endpoint[] {
  const identity: ClusterIdentity = {}
  return access.urls.map((url) => new Member(url, access, user, identity))
}

/** One member of the cluster, through its JSON gateway. */
class Member implements Endpoint {
  readonly name: string
  readonly #connection: Connection
  readonly #login: Login | undefined
  readonly #password: string | undefined
  readonly #identity: ClusterIdentity

  constructor(url: URL, { tls, auth }: Access, user: RegistryUser, identity: ClusterIdentity) {
    this.name = url.origin
    this.#connection = new Connection(url, tls)
    this.#login = auth && new Login(this.#connection, auth, user)
    this.#password = auth?.password
    this.#identity = identity
  }

  async run(request: Transaction, signal: AbortSignal): Promise<Answer> {
    const post = { path: '/v3/kv/txn', body: requestOf(request), signal }
    const { status, body, token } = await this.#postAsUser(post)
    if (status !== 200) {
      const secrets = [token, this.#password].filter((secret) => secret !== undefined)
      throw replyFailure(status, body, secrets)
    }
    const response = parseObject(body)
    if (response === undefined) throw malformed()
    const answer = answerTo(request, response)
    const clusterId = clusterIdIn(response)
    if ((this.#identity.clusterId ??= clusterId) === clusterId) return answer
    throw new PermanentError(
      'It is of another cluster than the one that answered first. Check endpoints.',
    )
  }

  close(): void {
    this.#login?.close()
    this.#connection.close()
  }

  async #postAsUser(post: Post): Promise<Reply & Pick<Post, 'token'>> {
    const login = this.#login
    if (login === undefined) return this.#connection.post(post)
    const first = login.token()
    let token = await first
    let reply = await this.#connection.post({ ...post, token })
    if (reply.status !== 200 && needsLogin(reply.body, token !== undefined)) {
      token = await login.token(first)
      reply = await this.#connection.post({ ...post, token })
    }
    return { ...reply, token }
  }
}

/** The token is `undefined` while the cluster has authentication off. */
type Token = Promise<string | undefined>

/** One member's token. Requests share a login, since each costs etcd a bcrypt and a write. */
class Login {
  readonly #connection: Connection
  readonly #auth: EtcdAuth
  readonly #user: RegistryUser
  #token: Token | undefined
  #attempt: AbortController | undefined
  #isClosed = false

  constructor(connection: Connection, auth: EtcdAuth, user: RegistryUser) {
    this.#connection = connection
    this.#auth = auth
    this.#user = user
  }

  /** Returns the current token, or logs in again if that is the `stale` one. */
  token(stale?: Token): Token {
    if (this.#token === stale) this.#token = undefined
    this.#token ??= this.#logIn().catch((error: unknown) => {
      this.#token = undefined
      throw error
    })
    return this.#token
  }

  close(): void {
    this.#isClosed = true
    this.#attempt?.abort()
  }

  /** A login has a timeout of its own, so that it can outlast the request that began it. */
  async #logIn(): Token {
    const { username: name, password } = this.#auth
    const attempt = (this.#attempt = new AbortController())
    if (this.#isClosed) attempt.abort()
    const cancel = this.#user.clock.after(this.#user.timeout, () => attempt.abort())
    const post = { path: '/v3/auth/authenticate', body: { name, password }, signal: attempt.signal }
    const { status, body } = await this.#connection.post(post).finally(cancel)
    if (body.includes('authentication is not enabled')) return undefined
    if (status !== 200) throw replyFailure(status, body, [password])
    const token = parseObject(body)?.token
    if (typeof token !== 'string' || !/^[!-~]+$/.test(token)) throw malformed()
    return token
  }
}
