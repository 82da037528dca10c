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
   * A secret that is the same on every node. Whoever has it can act as any of them, and whoever
   * sees a handshake can test guesses at it, so make it long and random.
   */
  readonly secret?: string | Uint8Array | undefined
  /**
   * This node's certificate, and the authority that signs its peers'. A certificate must have the
   * node's name as a DNS name or as its common name. Failing that, it must be valid for the node's
   * host in `peers`, and have no other name. It serves both as a server's and as a client's.
   */
  readonly tls?: TcpTlsOptions | undefined
}

type Pem = string | Uint8Array

/** As for `tls.createSecureContext`. It needs `ca`, and either `key` and `cert` or `pfx`. */
export interface TcpTlsOptions {
  /** The private key of `cert`, in PEM. */
  readonly key?: Pem | readonly Pem[] | undefined
  /** The certificate chain to present, in PEM. */
  readonly cert?: Pem | readonly Pem[] | undefined
  /** In place of `key` and `cert`: both as PKCS #12. */
  readonly pfx?: Pem | readonly Pem[] | undefined
  /** For an encrypted `key` or `pfx`. */
  readonly passphrase?: string | undefined
  /** The authorities that sign the other side's certificates, in PEM. */
  readonly ca?: Pem | readonly Pem[] | undefined
  /** Lists of revoked certificates, in PEM. */
  readonly crl?: Pem | readonly Pem[] | undefined
  /** The cipher suites to allow, in OpenSSL's notation. */
  readonly ciphers?: string | undefined
  /** The curves to allow for key agreement, joined by colons. */
  readonly ecdhCurve?: string | undefined
  /** The signature algorithms to allow, joined by colons. */
  readonly sigalgs?: string | undefined
  /** By default `'TLSv1.3'` for `tcp`, and Node.js's own for `etcd`. */
  readonly minVersion?: 'TLSv1.2' | 'TLSv1.3' | undefined
  /** By default Node.js's own. */
  readonly maxVersion?: 'TLSv1.2' | 'TLSv1.3' | undefined
  /** Peers are always verified. */
  readonly rejectUnauthorized?: true | undefined
  /** Peers are always asked for a certificate. */
  readonly requestCert?: true | undefined
}
