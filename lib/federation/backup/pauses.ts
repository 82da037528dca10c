import { sleep } from '../../base/clock.js'
import type { NodeContext } from '../node-context.js'

/** For polling. Each pause is twice as long as the last, from a millisecond up to a tick. */
export function growingPauses({ engine, ticker }: NodeContext): () => Promise<void> {
  let delay = 0.5
  return () => sleep(engine.clock, (delay = Math.min(2 * delay, ticker.interval)))
}
