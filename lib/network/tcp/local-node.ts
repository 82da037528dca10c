import type { Socket } from 'node:net'
import type { TransportMember } from '../transport.js'
import type { Settings } from './options.js'

/** What the parts of one link share. */
export interface LocalNode extends Settings {
  readonly member: TransportMember
  /** The milliseconds that a connection has for TLS and the hello. */
  readonly patience: number
  /** Those that have yet to close, for the link's `close()` to wait for. */
  readonly sockets: Set<Socket>
  /** The member's `warn`, at a limited rate. */
  readonly warn: (message: string, cause?: unknown) => void
}
