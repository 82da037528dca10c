import { isIPv6 } from 'node:net'
import { isUint8Array } from 'node:util/types'
import { checker, show, UNSHOWN } from '../../api/check-options.js'
import { quote } from '../../errors.js'
import { isName, NAME } from '../names.js'
import type { TcpOptions } from './api.js'
import { certificates, sharedSecret, type Credentials } from './credentials.js'
import { checkTlsOptions } from './tls-options.js'

/** A parsed `host:port`. */
export interface Address {
  readonly host: string
  readonly port: number
  /** The address as the user wrote it, for messages. */
  readonly text: string
}

/** The options of `tcp`, checked and parsed. */
export interface Settings {
  readonly listen: Address
  readonly peers: ReadonlyMap<string, Address>
  readonly credentials: Credentials
}

const checkNames = checker<Partial<Record<keyof TcpOptions, unknown>>>('tcp', {
  listen: UNSHOWN,
  peers: {
    expected: "an object such as { y: '127.0.0.1:7002' }",
    accepts: (value) => Object.prototype.toString.call(value) === '[object Object]',
  },
  secret: UNSHOWN,
  tls: UNSHOWN,
})

/** Parses the options of `tcp`, or throws a `TypeError`. */
export function checkTcpOptions(options: unknown): Settings {
  const { listen, peers, secret, tls } = checkNames(options)
  return {
    credentials: credentialsOf(secret, tls),
    listen: parseAddress(listen, 'The option listen of tcp', 0),
    peers: new Map(Object.entries(peers ?? {}).map(checkPeer)),
  }
}

function checkPeer([name, address]: [string, unknown]): [string, Address] {
  const quoted = quote(name)
  if (!isName(name)) throw new TypeError(`The peer ${quoted} of tcp must have ${NAME.expected}`)
  return [name, parseAddress(address, `The address of the peer ${quoted}`, 1)]
}

function credentialsOf(secret: unknown, tls: unknown): Credentials {
  if (secret === undefined && tls === undefined) {
    throw new TypeError(
      'tcp needs the option secret or the option tls, or anyone could read and write the store',
    )
  }
  if (secret === undefined) return certificates(checkTlsOptions(tls))
  if (tls !== undefined) {
    throw new TypeError('tcp takes the option secret or the option tls, but not both')
  }
  if ((typeof secret === 'string' || isUint8Array(secret)) && secret.length > 0) {
    return sharedSecret(secret)
  }
  throw new TypeError('The option secret of tcp must be a string or a Uint8Array that is not empty')
}

const HOST_AND_PORT = /^(?:\[(?<ipv6>.+)\]|(?<name>\w[\w.-]*)):(?<port>\d{1,5})$/

/** Parses `host:port`, or throws a `TypeError` whose message begins with `subject`. */
function parseAddress(text: unknown, subject: string, minPort: number): Address {
  if (typeof text === 'string') {
    const parts: Partial<Record<string, string>> = HOST_AND_PORT.exec(text)?.groups ?? {}
    const host = parts.ipv6 !== undefined && isIPv6(parts.ipv6) ? parts.ipv6 : parts.name
    const port = Number(parts.port)
    if (host !== undefined && port >= minPort && port <= 65535) return { host, port, text }
  }
  throw new TypeError(
    `${subject} must be a host and a port, such as '127.0.0.1:7001' or '[::1]:7001', ` +
      `not ${show(text)}`,
  )
}
