import { isIP } from 'node:net'
import type { ConnectionOptions } from 'node:tls'
import { checker, UNSHOWN } from '../../api/check-options.js'
import { isRecord } from '../../base/plain-objects.js'
import { CONTEXT_OPTIONS, isPem, problemWith } from '../../network/tcp/tls-options.js'
import type { EtcdAuth, EtcdOptions } from './api.js'
import type { Access } from './gateway/member.js'
import { END_OF_PREFIX } from './layout.js'

const checkNames = checker<Partial<Record<keyof EtcdOptions, unknown>> & { prefix?: string }>(
  'etcd',
  {
    endpoints: UNSHOWN,
    prefix: {
      expected: `a well-formed string without '${END_OF_PREFIX}'`,
      accepts: (value) =>
        typeof value === 'string' && value.isWellFormed() && !value.includes(END_OF_PREFIX),
    },
    tls: UNSHOWN,
    auth: UNSHOWN,
  },
)

const checkAuthNames = checker<Partial<Record<keyof EtcdAuth, unknown>>>("etcd's auth", {
  username: UNSHOWN,
  password: UNSHOWN,
})

export function checkEtcdOptions(options: unknown): Access & { readonly prefix: string } {
  if (!isRecord(options)) throw new TypeError('etcd needs an object with the option endpoints')
  const { endpoints, prefix = 'pactdb/', tls, auth } = checkNames(options)
  if (!Array.isArray(endpoints) || endpoints.length === 0) {
    throw new TypeError('The option endpoints of etcd must be an array of one or more URLs')
  }
  const hasTls = tls !== undefined
  return {
    prefix,
    urls: Array.from(endpoints, (endpoint, place) => checkEndpoint(endpoint, place, hasTls)),
    tls: checkTls(hasTls ? tls : {}),
    auth: auth === undefined ? undefined : checkAuth(auth),
  }
}

function checkEndpoint(endpoint: unknown, place: number, hasTls: boolean): URL {
  const fault = (problem: string): TypeError =>
    new TypeError(`The option endpoints[${place}] of etcd ${problem}`)
  const given = typeof endpoint === 'string' ? endpoint : ''
  const text = /^[^/]+:\d+$/.test(given) ? `${hasTls ? 'https' : 'http'}://${given}` : given
  if (!/^https?:\/\//i.test(text) || !URL.canParse(text)) {
    throw fault('must be an http or https URL, or a host and a port')
  }
  const url = new URL(text)
  if (url.username || url.password) throw fault('cannot hold a user or a password: use auth')
  if (url.href !== `${url.origin}/`) throw fault('cannot have a path, a query or a fragment')
  if (hasTls && url.protocol === 'http:') throw fault('must be https, since tls is given')
  return url
}

function checkAuth(auth: unknown): EtcdAuth {
  const { username, password } = checkAuthNames(isRecord(auth) ? auth : {})
  if (typeof username === 'string' && typeof password === 'string' && username && password) {
    return { username, password }
  }
  throw new TypeError('The option auth of etcd needs a username and a password, both strings')
}

const checkTlsNames = checker<Record<string, unknown>>("etcd's tls", {
  ...Object.fromEntries(CONTEXT_OPTIONS.map((name) => [name, UNSHOWN])),
  servername: {
    expected: 'a DNS name',
    accepts: (value) => typeof value === 'string' && value !== '' && isIP(value) === 0,
  },
  rejectUnauthorized: { expected: 'true', accepts: (value) => value === true },
})

function checkTls(tls: unknown): ConnectionOptions {
  const fault = (problem: string): TypeError => new TypeError(`The option tls of etcd ${problem}`)
  if (!isRecord(tls) || ArrayBuffer.isView(tls)) throw fault('must be an object such as { ca }')
  const options: ConnectionOptions = { ...checkTlsNames(tls), rejectUnauthorized: true }
  if (!options.key !== !options.cert) throw fault('needs both key and cert, or neither')
  // Node.js ignores a `ca` that is not PEM, such as a path, and takes an empty one for none.
  const authorities = [options.ca].flat()
  if (options.ca !== undefined && !(authorities.length > 0 && authorities.every(isPem))) {
    throw fault('has a ca that is not a certificate in PEM')
  }
  const problem = problemWith(options)
  if (problem !== undefined) throw fault(`is unusable: ${problem}`)
  return options
}
