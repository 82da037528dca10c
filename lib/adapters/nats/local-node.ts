import type { Ticker } from '../../network/ticker.js'
import type { TransportMember } from '../../network/transport.js'
import type { Server } from './server.js'
import type { Subjects } from './subjects.js'

/** What the parts of one link share. */
export interface LocalNode {
  readonly member: TransportMember
  readonly server: Server
  readonly subjects: Subjects
  readonly ticker: Ticker
  readonly warn: TransportMember['warn']
  /** Why nothing may be sent for now. */
  obstacle(): string | undefined
  /** Counts the frames to all peers, so that no number is used twice. */
  frames: number
  /** The full lengths of all frames that have arrived in part. */
  reservedBytes: number
}
