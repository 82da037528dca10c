import type { Branch, Participant } from '../api/transaction.js'
import type { NodeEngine } from '../engine/index.js'
import type { Ticker } from '../network/ticker.js'
import type { RegistrySource } from './commit/registry.js'
import type { Identity } from './identity.js'
import type { Requests } from './messages/requests.js'

/** What all the parts of one node share. */
export interface NodeContext {
  readonly engine: NodeEngine
  readonly name: string
  readonly identity: Identity
  readonly ticker: Ticker
  readonly commit: '2pc' | '3pc'
  readonly decisions: RegistrySource | undefined
  readonly requests: Requests
  readonly participants: ReadonlyMap<string, Participant<Branch>>
}
