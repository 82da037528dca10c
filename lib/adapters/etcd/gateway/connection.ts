import { Agent, request, type IncomingMessage, type OutgoingHttpHeaders } from 'node:http'
import { Agent as SecureAgent } from 'node:https'
import { text } from 'node:stream/consumers'
import type { ConnectionOptions } from 'node:tls'
import { codeOf } from '../../../errors.js'
import { connectionFailure } from './errors.js'
import type { Json } from './json.js'

export interface Post {
  readonly path: string
  readonly body: Json
  readonly token?: string | undefined
  readonly signal: AbortSignal
}

export interface Reply {
  readonly status: number
  readonly body: string
}

/** Idle sockets in this pool do not keep the process alive. */
const POOL = { keepAlive: true, maxFreeSockets: 8, noDelay: true }

/**
 * Posts JSON to one endpoint, over a pool of sockets. A request on a socket that turns out to be
 * stale is sent again.
 */
export class Connection {
  readonly #url: URL
  readonly #agent: Agent

  constructor(url: URL, tls: ConnectionOptions) {
    this.#url = url
    this.#agent = url.protocol === 'https:' ? new SecureAgent({ ...tls, ...POOL }) : new Agent(POOL)
  }

  async post(post: Post): Promise<Reply> {
    try {
      const response = await this.#send(post)
      return { status: response.statusCode ?? 0, body: await text(response) }
    } catch (error) {
      // What silenced one socket has probably silenced those that are idle.
      if (post.signal.aborted) this.#dropIdleSockets()
      throw connectionFailure(error)
    }
  }

  close(): void {
    this.#agent.destroy()
  }

  #send(post: Post): Promise<IncomingMessage> {
    const { path, body, token, signal } = post
    signal.throwIfAborted()
    // A member without a leader then says so at once, where it would otherwise wait for one.
    const headers: OutgoingHttpHeaders = { 'grpc-metadata-hasleader': 'true' }
    headers['content-type'] = 'application/json'
    if (token !== undefined) headers.authorization = token
    return new Promise((resolve, reject) => {
      const options = { method: 'POST', path, headers, signal, agent: this.#agent }
      let isAnswered = false
      const sent = request(this.#url, options, (response) => {
        isAnswered = true
        resolve(response)
      })
      sent.on('error', (error) => {
        const wasStale = sent.reusedSocket && ['ECONNRESET', 'EPIPE'].includes(codeOf(error))
        if (wasStale && !isAnswered && !signal.aborted) resolve(this.#send(post))
        else reject(error)
      })
      sent.end(JSON.stringify(body))
    })
  }

  #dropIdleSockets(): void {
    for (const socket of Object.values(this.#agent.freeSockets).flat()) socket?.destroy()
  }
}
