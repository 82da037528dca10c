import type { Site } from '../site.js'

/** It carries this node's time, so that a home whose clock is behind is not too late again. */
export function announceVictim(site: Site, home: string, family: string, id: string): void {
  site.requests.send(home, 'victim', { family, id, time: site.engine.hybridClock.last })
}
