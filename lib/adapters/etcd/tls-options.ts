import { isIP } from 'node:net'
import type { ConnectionOptions } from 'node:tls'
import { checker, UNSHOWN } from '../../api/check-options.js'
import { isRecord } from '../../base/guards.js'
import { CONTEXT_OPTIONS, isPem, problemWith } from '../../network/tcp/tls-options.js'

const checkNames = checker<Record<string, unknown>>("etcd's tls", {
  ...Object.fromEntries(CONTEXT_OPTIONS.map((name) => [name, UNSHOWN])),
  servername: {
    expected: 'a DNS name',
    accepts: (value) => typeof value === 'string' && value !== '' && isIP(value) === 0,
  },
  rejectUnauthorized: { expected: 'true', accepts: (value) => value === true },
})

export function checkTls(tls: unknown): ConnectionOptions {
  const fault = (problem: string): TypeError => new TypeError(`The option tls of etcd ${problem}`)
  if (!isRecord(tls) || ArrayBuffer.isView(tls)) throw fault('must be an object such as { ca }')
  const options: ConnectionOptions = { ...checkNames(tls), rejectUnauthorized: true }
  if (!options.key !== !options.cert) throw fault('needs both key and cert, or neither')
  // Node ignores a `ca` that is not PEM, such as a path, and takes an empty one for none.
  const authorities = [options.ca].flat()
  if (options.ca !== undefined && !(authorities.length > 0 && authorities.every(isPem))) {
    throw fault('has a ca that is not a certificate in PEM')
  }
  const problem = problemWith(options)
  if (problem !== undefined) throw fault(`is unusable: ${problem}`)
  return options
}
