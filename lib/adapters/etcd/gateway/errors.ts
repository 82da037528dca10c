import { codeOf, messageOf, quote } from '../../../errors.js'
import { PermanentError } from '../errors.js'
import { parseObject } from './json.js'

// Turns the failures of one etcd member into errors that say what to do. Each message follows the
// member's URL, so "It" is that member. etcd's gateway tells its errors apart only by their text.

const PERMANENT_ERRORS: readonly (readonly [RegExp, string])[] = [
  [/authentication failed/, 'It refused the username or the password. Check the option auth.'],
  [/user name is empty/, 'It has authentication on. Give the option auth.'],
  [
    /permission denied/,
    'Permission was denied. Give auth a user whose role may read and write under the prefix.',
  ],
  [
    /database space exceeded/,
    'It has no space left. Compact and defragment it, or raise its quota, and disarm the alarm.',
  ],
  [
    /CommonName of client/,
    'With authentication on, it takes no client certificate that has a common name. ' +
      'Use one without, and the option auth.',
  ],
  [/too many operations/, 'Its --max-txn-ops is too low. Raise it to 128.'],
  [/request is too large|larger than max/, 'The decision is too large. Raise --max-request-bytes.'],
]

/** Only etcd's own messages are shown: another server's might repeat the request. */
export function replyFailure(status: number, body: string, secrets: readonly string[]): Error {
  const [, advice] = PERMANENT_ERRORS.find(([pattern]) => pattern.test(body)) ?? []
  if (advice !== undefined) return new PermanentError(advice)
  const message = parseObject(body)?.message
  const isEtcds = typeof message === 'string' && /^etcdserver: [\w ,:;-]+$/.test(message)
  if (isEtcds && !secrets.some((secret) => message.includes(secret))) {
    return new Error(`It said ${quote(message)}.`)
  }
  if (status === 404) {
    // This is not permanent, because a proxy may say the same for a moment while etcd restarts.
    return new Error(
      "It gave HTTP status 404, so etcd's JSON gateway is off or this is not a client URL. If etcd " +
        'is started with --config-file, add "enable-grpc-gateway: true" to that file.',
    )
  }
  return new Error(`It gave HTTP status ${status}. Check that it serves etcd's JSON gateway.`)
}

/**
 * True if logging in again may help. Without a token, authentication may just have been turned on.
 */
export function needsLogin(body: string, hadToken: boolean): boolean {
  if (!hadToken) return /user name is empty|permission denied/.test(body)
  return /invalid auth token|revision (of auth store|in header) is old/.test(body)
}

export function connectionFailure(cause: unknown): Error {
  const code = codeOf(cause)
  const message = messageOf(cause)
  if (/alert.*(certificate|unknown ca|handshake failure)/.test(message)) {
    const advice = 'Check that tls has a key and a cert from an authority that etcd trusts.'
    return new PermanentError(`It refused this node's certificate. ${advice}`, { cause })
  }
  if (/CERT|CRL|UNABLE_TO_|INVALID_(CA|PURPOSE)/.test(code)) {
    const advice = 'Check tls.ca, and the host or tls.servername.'
    return new PermanentError(`Its certificate is not trusted (${code}). ${advice}`, { cause })
  }
  if (/^(ERR_SSL|EPROTO)/.test(code)) {
    return new Error(`TLS failed (${code}). Check that it serves https.`, { cause })
  }
  // The parser's error carries the bytes that it got, which might repeat the request.
  if (code.startsWith('HPE_')) return new Error('Its answer is not HTTP. Check the port.')
  return new Error(`The connection failed (${code || message}).`, { cause })
}
