import { backoffDelay } from '../../base/backoff.js'
import { sleep } from '../../base/clock.js'
import type { NodeContext } from '../node-context.js'

/** For polling. Each pause is twice as long as the last, from a millisecond up to a tick. */
export function growingPauses({ engine, ticker }: NodeContext): () => Promise<void> {
  let step = 0
  return () => sleep(engine.clock, backoffDelay(step++, 1, ticker.interval))
}
