import type { Branch, Participant } from '../api/transaction.js'
import { settlesWithin } from '../base/timed-wait.js'
import type { NodeEngine } from '../engine/index.js'
import { PactError, quote } from '../errors.js'
import type { Ticker } from '../network/ticker.js'
import type { RegistrySource } from './commit/registry.js'
import type { NodeIdentity } from './identity.js'
import type { Requests } from './messages/messenger.js'

/** What all the components of one node share. */
export interface NodeContext {
  /** The node's store. */
  readonly engine: NodeEngine
  /** What other nodes call this one. */
  readonly name: string
  readonly identity: NodeIdentity
  readonly ticker: Ticker
  /** The protocol for the transactions that this node coordinates. */
  readonly commit: '2pc' | '3pc'
  /** The registry that decides those transactions, if the node was given one. */
  readonly decisions: RegistrySource | undefined
  /** Sends requests to other nodes, or to this one, and repeats them until they are answered. */
  readonly requests: Requests
  /** The `participants` option: the resource managers that transactions may `use` here. */
  readonly participants: ReadonlyMap<string, Participant<Branch>>
}

/**
 * Waits for a call to a participant, and rejects with `PACT_TIMEOUT` after the node's timeout. The
 * call may still take effect after that.
 */
export async function withParticipantTimeout<T>(
  { engine, ticker }: NodeContext,
  participant: string,
  call: Promise<T>,
): Promise<T> {
  if (await settlesWithin(engine.clock, call, ticker.timeout)) return call
  const message = `The participant ${quote(participant)} did not answer within ${ticker.timeout} ms.`
  throw new PactError('PACT_TIMEOUT', message)
}
