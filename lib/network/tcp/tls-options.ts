import { createSecureContext, type SecureContextOptions } from 'node:tls'
import { isUint8Array } from 'node:util/types'
import { messageOf, quote } from '../../errors.js'

/** The options of `tls.createSecureContext` that users may give. */
export const CONTEXT_OPTIONS = [
  'key',
  'cert',
  'pfx',
  'passphrase',
  'ca',
  'crl',
  'ciphers',
  'ecdhCurve',
  'sigalgs',
  'minVersion',
  'maxVersion',
] as const

/** These options are accepted only as `true`, because peers are always verified. */
const ALWAYS_TRUE = ['rejectUnauthorized', 'requestCert'] as const

/** Checks the option `tls` of `tcp`. No error shows a value, since it could be a private key. */
export function checkTlsOptions(tls: unknown): SecureContextOptions {
  if (typeof tls !== 'object' || tls === null || Array.isArray(tls) || isUint8Array(tls)) {
    throw new TypeError('The option tls of tcp must be an object such as { key, cert, ca }')
  }
  const known: string[] = [...CONTEXT_OPTIONS, ...ALWAYS_TRUE]
  for (const name of Object.keys(tls)) {
    if (known.includes(name)) continue
    const names = known.join(', ')
    throw new TypeError(`tcp has no option ${quote(`tls.${name}`)}. Those of tls are: ${names}`)
  }
  for (const name of ALWAYS_TRUE) {
    if ((Reflect.get(tls, name) ?? true) === true) continue
    throw new TypeError(`The option tls.${name} of tcp can only be true: peers are always verified`)
  }

  const given: SecureContextOptions = tls
  const options = { ...given, minVersion: given.minVersion ?? 'TLSv1.3' }
  if (!isFilled(options.pfx) && !(isFilled(options.key) && isFilled(options.cert))) {
    throw new TypeError('The option tls of tcp needs key and cert, or pfx')
  }
  // Node.js takes an empty `ca` to mean every public authority, and ignores one that is not PEM.
  if (!isFilled(options.ca) || ![options.ca].flat().every(isPem)) {
    throw new TypeError(
      'The option tls of tcp needs ca: the certificate, in PEM, of the authority for its peers',
    )
  }
  const problem = problemWith(options)
  if (problem !== undefined) throw new TypeError(`The option tls of tcp is unusable: ${problem}`)
  return options
}

function isFilled(value: unknown): boolean {
  const hasLength = typeof value === 'string' || Array.isArray(value) || isUint8Array(value)
  return hasLength && value.length > 0
}

/** True if a string or a byte array holds a certificate in PEM. */
export function isPem(value: unknown): boolean {
  const text = isUint8Array(value) ? Buffer.from(value).toString() : value
  return typeof text === 'string' && text.includes('CERTIFICATE-----')
}

/**
 * Returns why Node.js rejects these options, without showing any value, or `undefined` if it does
 * not.
 */
export function problemWith(options: SecureContextOptions): string | undefined {
  try {
    createSecureContext(options)
    return undefined
  } catch (error) {
    // Node.js ends the message for a wrong type with the value.
    return messageOf(error).replace(/ Received .*/, '')
  }
}
