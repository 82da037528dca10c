import { isUint8Array } from 'node:util/types'
import { checker, type Rule } from '../../../api/check-options.js'
import { quote } from '../../../errors.js'
import { isName, NAME } from '../../names.js'
import { parseAddress, type Address } from './address.js'
import { certificates, sharedSecret, type Credentials } from './credentials.js'
import { checkTlsOptions, type TlsOptions } from './tls-options.js'

/** The options of `tcp`. Give either `secret` or `tls`. */
export interface TcpOptions {
  /** Where this node listens, such as `'127.0.0.1:7001'`, `'0.0.0.0:7001'` or `'[::1]:7001'`. */
  readonly listen: string
  /**
   * The address of each node by its name. Only these are dialled, and only these are let in. It may
   * include this node, so that all can share one table.
   */
  readonly peers?: Readonly<Record<string, string>> | undefined
  /**
   * The same on every node. Whoever has it can act as any of them, and whoever sees a handshake can
   * test guesses at it, so make it long and random.
   */
  readonly secret?: string | Uint8Array | undefined
  /**
   * This node's certificate, and the authority that signs its peers'. A certificate must have the
   * node's name as a DNS name or as its common name. Failing that, it must be valid for the node's
   * host in `peers`, and name no other node.
   */
  readonly tls?: TlsOptions | undefined
}

export interface Settings {
  readonly listen: Address
  readonly peers: ReadonlyMap<string, Address>
  readonly credentials: Credentials
}

/** A rule that fails shows the value, which a secret must never be. */
const CHECKED_LATER: Rule = { expected: 'anything', accepts: () => true }

const checkNames = checker<Partial<Record<keyof TcpOptions, unknown>>>('tcp', {
  listen: CHECKED_LATER,
  peers: {
    expected: "an object such as { y: '127.0.0.1:7002' }",
    accepts: (value) => Object.prototype.toString.call(value) === '[object Object]',
  },
  secret: CHECKED_LATER,
  tls: CHECKED_LATER,
})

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
