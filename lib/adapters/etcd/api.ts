import type { TcpTlsOptions } from '../../network/tcp/api.js'

/** The options of `etcd`. Every node of a federation must name the same cluster and prefix. */
export interface EtcdOptions {
  /**
   * The client URLs of the members, such as `'https://10.0.0.1:2379'`, in the order in which to try
   * them. A bare `'10.0.0.1:2379'` is `https` if `tls` is given, and `http` if not.
   */
  readonly endpoints: readonly string[]
  /** What every key begins with: `'pactdb/'` by default. It cannot contain `#`. */
  readonly prefix?: string | undefined
  /** For `https` endpoints. Without `ca`, the authorities that Node.js trusts are used. */
  readonly tls?: EtcdTlsOptions | undefined
  /** A user whose role may read and write under the prefix. */
  readonly auth?: EtcdAuth | undefined
}

/** As for `tls.connect`. Give `key` and `cert`, or `pfx`, if etcd asks clients for certificates. */
export interface EtcdTlsOptions extends Omit<TcpTlsOptions, 'requestCert'> {
  /** The name that the members' certificates must have, if not their hosts in `endpoints`. */
  readonly servername?: string | undefined
}

/** A user of etcd's own authentication. Without TLS, both fields travel in the clear. */
export interface EtcdAuth {
  /** As given to `etcdctl user add`. */
  readonly username: string
  /** That user's password. pactdb trades it for a token. */
  readonly password: string
}
