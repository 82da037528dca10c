import type { Branch, Participant } from '../api/transaction.js'
import { settlesWithin } from '../base/timed-wait.js'
import type { NodeEngine } from '../engine/index.js'
import { PactError, quote } from '../errors.js'
import type { Ticker } from '../network/ticker.js'
import type { RegistrySource } from './commit/registry.js'
import type { Identity } from './identity.js'
import type { Requests } from './messages/messenger.js'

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

/** No call to a participant is waited for longer than a timeout. */
export async function withParticipantTimeout<T>(
  { engine, ticker }: NodeContext,
  participant: string,
  call: Promise<T>,
): Promise<T> {
  if (await settlesWithin(engine.clock, call, ticker.timeout)) return call
  const message = `The participant ${quote(participant)} did not answer within ${ticker.timeout} ms.`
  throw new PactError('PACT_TIMEOUT', message)
}
