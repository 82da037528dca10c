import { createHmac, X509Certificate } from 'node:crypto'
import { isIP } from 'node:net'
import {
  createSecureContext,
  type ConnectionOptions,
  type PeerCertificate,
  type SecureContextOptions,
  type TlsOptions,
  type TLSSocket,
} from 'node:tls'

/**
 * How nodes authenticate each other: by a shared secret, or by certificates. Node.js's own
 * `rejectUnauthorized` hangs up without giving a reason, so it is off, and `authenticationProblem`
 * must be called before anything is read from a socket.
 */
export interface Credentials {
  readonly kind: 'secret' | 'certificates'
  /** The TLS options for the listener. */
  readonly listening: TlsOptions
  /** The TLS options for an outgoing connection. */
  readonly dialling: ConnectionOptions
  /** What the operator should do about a handshake that failed. */
  readonly advice: string
  /**
   * After the TLS handshake, returns why the other end is not authenticated, or `undefined` if it
   * is.
   */
  authenticationProblem(socket: TLSSocket): string | undefined
}

const PSK_IDENTITY = 'pactdb'

/** Authenticates with a TLS 1.3 pre-shared key, which is derived from the secret. */
export function sharedSecret(secret: string | Uint8Array): Credentials {
  const psk = createHmac('sha256', 'pactdb tcp pre-shared key').update(secret).digest()
  // OpenSSL ties a key from `pskCallback` to SHA-256.
  const ciphers = 'TLS_AES_128_GCM_SHA256'
  const options: SecureContextOptions = { minVersion: 'TLSv1.3', ciphers, ca: [] }
  return {
    kind: 'secret',
    listening: { ...options, pskCallback: () => psk },
    dialling: {
      secureContext: createSecureContext(options),
      pskCallback: () => ({ psk, identity: PSK_IDENTITY }),
      rejectUnauthorized: false,
      checkServerIdentity: () => undefined,
    },
    advice: 'Give every node the same secret',
    // A server may ignore the pre-shared key and show a certificate instead. TLS 1.3 reports a
    // handshake that used the key as a resumed session, so only a resumed session proves the
    // secret.
    authenticationProblem: (socket) =>
      socket.isSessionReused() && socket.getPeerX509Certificate() === undefined
        ? undefined
        : 'a certificate was shown in place of the secret',
  }
}

/**
 * Authenticates with mutual TLS: each end shows a certificate that the other's authority signed.
 */
export function certificates(options: SecureContextOptions): Credentials {
  return {
    kind: 'certificates',
    listening: { ...options, requestCert: true, rejectUnauthorized: false },
    dialling: {
      secureContext: createSecureContext(options),
      rejectUnauthorized: false,
      // `isCertificateFor` checks names instead, in the same way at both ends.
      checkServerIdentity: () => undefined,
    },
    advice:
      "Give every node a certificate for serverAuth and clientAuth, signed by an authority in the others' tls.ca",
    authenticationProblem(socket) {
      // Node.js calls a resumed session authorized even if it began with no certificate.
      if (socket.isSessionReused()) return 'a session was resumed in place of a certificate'
      if (socket.authorized) return undefined
      if (socket.getPeerX509Certificate() === undefined) return 'no certificate was shown'
      return `the certificate is not trusted (${String(socket.authorizationError)})`
    },
  }
}

/**
 * True if a trusted certificate entitles its holder to act as `node`. It must name the node, or
 * else be valid for the node's host and name nothing else.
 */
export function isCertificateFor(
  certificate: PeerCertificate,
  node: string,
  host: string,
): boolean {
  const names = namesIn(certificate)
  if (names.includes(node)) return true
  // Nodes may share a host. A certificate with any further name may be another node's, even one
  // that is not in `peers`, and must not pass for this node's.
  if (names.some((name) => name !== host && name !== 'localhost')) return false
  const x509 = new X509Certificate(certificate.raw)
  return (isIP(host) === 0 ? x509.checkHost(host) : x509.checkIP(host)) !== undefined
}

/**
 * Returns the DNS names and the common name. `checkHost` will not do for a node's name, because it
 * ignores case and node names do not.
 */
function namesIn({ subject, subjectaltname }: Partial<PeerCertificate>): string[] {
  // Node.js writes a name with a comma or a quote as JSON, with the comma escaped.
  const dnsNames = (subjectaltname?.split(', ') ?? [])
    .filter((entry) => entry.startsWith('DNS:'))
    .map((entry) => entry.slice('DNS:'.length))
    .map((name) => (name.startsWith('"') ? String(JSON.parse(name)) : name))
  return dnsNames.concat(subject?.CN ?? [])
}
