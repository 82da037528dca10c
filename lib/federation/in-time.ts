import { settlesWithin } from '../base/timed-wait.js'
import { PactError, quote } from '../errors.js'
import type { NodeContext } from './node-context.js'

/** No call to a participant is waited for longer than a timeout. */
export async function inTime<T>(
  { engine, ticker }: NodeContext,
  participant: string,
  call: Promise<T>,
): Promise<T> {
  if (await settlesWithin(engine.clock, call, ticker.timeout)) return call
  const message = `The participant ${quote(participant)} did not answer within ${ticker.timeout} ms.`
  throw new PactError('PACT_TIMEOUT', message)
}
