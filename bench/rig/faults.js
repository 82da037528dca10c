import { setTimeout as sleep } from 'node:timers/promises'

/** By kind and name. Each resolves once it is over. `last(a, b)` waits for a to b timeouts. */
const FAULTS = {
  pause: { 'short pause': pause(0.1, 0.8), 'long pause': pause(1.2, 2.5) },
  cut: {
    'black hole, both ways': cut('silence', 'both ways'),
    'black hole, one way': cut('silence', 'one way'),
    'resets, both ways': cut('reset', 'both ways'),
    'resets, one way': cut('reset', 'one way'),
  },
  kill: {
    async kill({ victim, last }) {
      await victim.kill()
      await last(0, 1.5)
      await victim.start()
    },
  },
}

export const FAULT_KINDS = Object.keys(FAULTS)

/**
 * Injects faults in rounds, one of each kind, until `signal` fires. Those of a round may overlap.
 * Each is added to `injected` as it begins, and all are healed when this resolves.
 */
export async function injectFaults({ nodes, network, injected }, settings, chance, signal) {
  const { faults: kinds, timeout } = settings
  const turns = new Map(kinds.map((kind) => [kind, chance.shuffled(Object.keys(FAULTS[kind]))]))
  const timeouts = (least, most, share) => timeout * (least + (most - least) * share)
  const drawShare = () => chance.below(1000) / 1000

  for (let round = 0; kinds.length > 0 && !signal.aborted; round++) {
    const [first, second] = chance.shuffled(nodes)
    const underWay = []
    for (const [kind, names] of turns) {
      await sleep(timeouts(0.5, 2, drawShare()), undefined, { signal }).catch(() => undefined)
      if (signal.aborted) break
      const name = names[round % names.length]
      // A kill would end a pause of the same node.
      const [victim, other] = kind === 'pause' ? [second, first] : [first, second]
      const share = drawShare()
      const last = (least, most) => sleep(timeouts(least, most, share))
      const target = kind === 'cut' ? `${victim.name} to ${other.name}` : victim.name
      injected.push({ kind, name, target, at: Number(process.hrtime.bigint()) })
      underWay.push(FAULTS[kind][name]({ victim, other, network, last }))
      if (!chance.oneIn(3)) await Promise.all(underWay)
    }
    await Promise.all(underWay)
  }
}

function pause(least, most) {
  return async ({ victim, last }) => {
    victim.pause()
    await last(least, most)
    victim.resume()
  }
}

function cut(how, ways) {
  return async ({ victim, other, network, last }) => {
    network[how](victim.name, other.name)
    if (ways === 'both ways') network[how](other.name, victim.name)
    await last(0.5, 2.5)
    network.heal()
  }
}
