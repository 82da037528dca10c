import { rm } from 'node:fs/promises'
import { killStore } from './kill-store.js'
import { PHASES } from './phases.js'

/** An audit reads the whole store, which grows, so a new one takes its place after this many. */
const KILLS_PER_STORE = 25
const STORES_AT_ONCE = 2
const PROGRESS_EVERY = 25

export const FAULTS = ['lost', 'torn', 'garbled', 'failures']

export function countFaults(tally) {
  return FAULTS.reduce((total, fault) => total + tally[fault], 0)
}

/** Kills each subject as often as its `kills` says, and resolves with a tally for each name. */
export async function measureKills(subjects, { objects, seed, newDirectory, say }) {
  const tallies = Object.fromEntries(subjects.map(({ name }) => [name, emptyTally()]))
  const total = subjects.reduce((sum, { kills }) => sum + kills, 0)
  let done = 0
  const onKill = () => {
    if (++done % PROGRESS_EVERY !== 0 && done !== total) return
    const counts = subjects.map(({ name }) => `${name} ${tallies[name].kills}`)
    say(`${done} of ${total} kills: ${counts.join(', ')}`)
  }

  const queue = storesToKill(subjects)
  const work = async () => {
    for (const { subject, first } of queue) {
      const tally = tallies[subject.name]
      const kills = Math.min(KILLS_PER_STORE, subject.kills - first)
      const directory = await newDirectory()
      const settings = { directory, objects, kills, seed: `${seed}/${first}`, say, onKill }
      await killStore(subject, settings, tally)
      await rm(directory, { recursive: true })
      const faults = FAULTS.map((fault) => `${tally[fault]} ${fault}`)
      if (countFaults(tally) > 0) say(`${subject.name} so far: ${faults.join(', ')}`)
    }
  }
  say(`${total} kills to go`)
  await Promise.all(Array.from({ length: STORES_AT_ONCE }, work))
  return tallies
}

/** The subjects take turns. */
function* storesToKill(subjects) {
  for (let first = 0; subjects.some(({ kills }) => kills > first); first += KILLS_PER_STORE) {
    for (const subject of subjects) if (subject.kills > first) yield { subject, first }
  }
}

function emptyTally() {
  const zeros = (names) => Object.fromEntries(names.map((name) => [name, 0]))
  const counts = zeros(['recoveryAfterRecovery', 'acknowledged', ...FAULTS])
  return { kills: 0, phases: zeros(PHASES), ...counts }
}
