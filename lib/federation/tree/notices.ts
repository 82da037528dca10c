import type { NodeContext } from '../node-context.js'

// Messages whose answers nobody waits for. A node that misses one finds out by asking.

/** It carries this node's time, so that a home whose clock is behind is not too late again. */
export function announceVictim(
  context: NodeContext,
  home: string,
  family: string,
  id: string,
): void {
  context.requests.send(home, 'victim', { family, id, time: context.engine.hybridClock.last })
}

/** Nothing that the family has left at the node counts, and no further try follows from it. */
export function announceEnd(context: NodeContext, node: string, family: string): void {
  context.requests.send(node, 'doAbort', { family, mayRetry: false, reliedOn: [] })
}
