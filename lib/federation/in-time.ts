import { settlesWithin } from '../base/timed-wait.js'
import { PactError, quote } from '../errors.js'
import type { Site } from './site.js'

/** No call to a participant is waited for longer than a timeout. */
export async function inTime<T>(
  { engine, pulse }: Site,
  participant: string,
  call: Promise<T>,
): Promise<T> {
  if (await settlesWithin(engine.clock, call, pulse.timeout)) return call
  const message = `The participant ${quote(participant)} did not answer within ${pulse.timeout} ms.`
  throw new PactError('PACT_TIMEOUT', message)
}
