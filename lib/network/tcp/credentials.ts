import { createHmac } from 'node:crypto'
import {
  createSecureContext,
  type ConnectionOptions,
  type SecureContextOptions,
  type TlsOptions,
  type TLSSocket,
} from 'node:tls'

/**
 * How nodes prove themselves. Node's own `rejectUnauthorized` hangs up without a word, so it is
 * off, and `distrust` must be asked before anything is read from a socket.
 */
export interface Credentials {
  readonly kind: 'secret' | 'certificates'
  readonly listening: TlsOptions
  readonly dialling: ConnectionOptions
  /** What to do about a handshake that failed. */
  readonly advice: string
  /** Why the other end of a finished handshake has not proved itself, if it has not. */
  distrust(socket: TLSSocket): string | undefined
}

const PSK_IDENTITY = 'pactdb'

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
    // A server may ignore the key and show a certificate. TLS 1.3 counts a key as a resumption.
    distrust: (socket) =>
      socket.isSessionReused() && socket.getPeerX509Certificate() === undefined
        ? undefined
        : 'a certificate was shown in place of the secret',
  }
}

export function certificates(options: SecureContextOptions): Credentials {
  return {
    kind: 'certificates',
    listening: { ...options, requestCert: true, rejectUnauthorized: false },
    dialling: {
      secureContext: createSecureContext(options),
      rejectUnauthorized: false,
      // Names are checked by a rule of our own, which is the same at both ends.
      checkServerIdentity: () => undefined,
    },
    advice:
      "Give every node a certificate for serverAuth and clientAuth, signed by an authority in the others' tls.ca",
    distrust(socket) {
      // Node calls a resumed session authorized even if it began with no certificate.
      if (socket.isSessionReused()) return 'a session was resumed in place of a certificate'
      if (socket.authorized) return undefined
      if (socket.getPeerX509Certificate() === undefined) return 'no certificate was shown'
      return `the certificate is not trusted (${String(socket.authorizationError)})`
    },
  }
}
