import type { NodeContext } from '../node-context.js'

// Two messages whose replies nobody waits for. A node that misses one finds out by asking.

/**
 * Tells a home that its transaction `id` lost a conflict here. The message carries this node's
 * time, so that a home whose clock is behind does not retry with a timestamp that is too old again.
 */
export function announceVictim(
  context: NodeContext,
  home: string,
  treeId: string,
  id: string,
): void {
  context.requests.send(home, 'victim', {
    family: treeId,
    id,
    time: context.engine.hybridClock.last,
  })
}

/** Tells a node that nothing the tree has left there counts, and that no retry will follow. */
export function announceEnd(context: NodeContext, node: string, treeId: string): void {
  context.requests.send(node, 'doAbort', { family: treeId, mayRetry: false, reliedOn: [] })
}
