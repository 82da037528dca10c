import type { Site } from '../site.js'

// Messages whose answers nobody waits for. A node that misses one finds out by asking.

/** It carries this node's time, so that a home whose clock is behind is not too late again. */
export function announceVictim(site: Site, home: string, family: string, id: string): void {
  site.requests.send(home, 'victim', { family, id, time: site.engine.hybridClock.last })
}

/** Nothing that the family has left at the node counts, and no further try follows from it. */
export function announceEnd(site: Site, node: string, family: string): void {
  site.requests.send(node, 'doAbort', { family, mayRetry: false, reliedOn: [] })
}
