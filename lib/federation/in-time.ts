import { PactError, quote } from '../errors.js'
import type { Site } from './site.js'

/** No call to a participant is waited for longer than a timeout. */
export function inTime<T>(
  { engine, pulse }: Site,
  participant: string,
  call: Promise<T>,
): Promise<T> {
  return new Promise((resolve, reject) => {
    const cancel = engine.clock.after(pulse.timeout, () => {
      const message = `The participant ${quote(participant)} did not answer within ${pulse.timeout} ms.`
      reject(new PactError('PACT_TIMEOUT', message))
    })
    void call.then(resolve, reject).then(cancel)
  })
}
