import type { Ticker } from '../../network/ticker.js'
import type { TransportMember } from '../../network/transport.js'
import type { Server } from './server.js'
import type { Subjects } from './subjects.js'

/** What one node's link shares with its peers, their senders and their assemblers. */
export interface LinkContext {
  readonly member: TransportMember
  readonly server: Server
  readonly subjects: Subjects
  /** The link's own ticker, which runs at the same rate as the node's. */
  readonly ticker: Ticker
  /** The member's `warn`, at a limited rate. */
  readonly warn: TransportMember['warn']
  /** Returns why nothing may be sent for now, or `undefined` if sending is possible. */
  sendBlocker(): string | undefined
  /** The number of the last frame sent. All peers share it, so that no number is used twice. */
  lastFrameNumber: number
  /** The memory reserved for frames that have arrived in part: the sum of their full lengths. */
  reservedBytes: number
}
