import { aims } from './aims.js'
import { Auditor } from './auditor.js'
import { PhaseTracker } from './phases.js'
import { runVictim } from './victim.js'

const CLIENTS = 16

/** The store failed by itself: it did not open, refused a commit, or hung. */
class StoreFailure extends Error {}

/** Makes a store, kills its process `kills` times, and adds what happened to `tally`. */
export async function killStore({ name, adapter }, settings, tally) {
  const { directory, objects, kills, seed, say, onKill } = settings
  const auditor = new Auditor(objects)
  const phases = new PhaseTracker()
  const run = async (task, aim = {}) => {
    const victim = { adapter, directory, objects, clients: [], ...task }
    const { events, failure } = await runVictim(victim, aim)
    for (const message of events) {
      phases.follow(message)
      if (message.event === 'found') auditor.audit(message)
      if (message.event === 'committed') auditor.acknowledge(message.client, message.commit)
    }
    if (failure) throw new StoreFailure(failure)
  }

  try {
    await run({ isNew: true })
    const plan = aims(seed, phases, 'checkpoint' in phases.lastMs)
    for (let done = 0; done < kills; done++) {
      const { checkpointAfter, ...aim } = plan.next().value
      const previous = phases.current
      await run({ clients: auditor.enrol(CLIENTS), checkpointAfter }, aim)
      tally.kills++
      tally.phases[phases.current]++
      if (previous === 'recovery' && phases.current === 'recovery') tally.recoveryAfterRecovery++
      onKill()
    }
    // The last kill needs its audit too.
    await run({})
  } catch (error) {
    if (!(error instanceof StoreFailure)) throw error
    say(`${name} failed in the phase "${phases.current ?? 'start'}": ${error.message}`)
    tally.failures++
  }
  tally.acknowledged += auditor.acknowledged
  for (const [fault, count] of Object.entries(auditor.faults)) tally[fault] += count
}
