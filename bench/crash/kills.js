import { rm } from 'node:fs/promises'
import { killStore } from './kill-store.js'
import { PHASES } from './phases.js'

/** An audit reads the whole store, which grows, so a new one takes its place after this many. */
const KILLS_PER_STORE = 25
const STORES_AT_ONCE = 2
const PROGRESS_EVERY = 25

const FAULTS = ['lost', 'torn', 'garbled', 'failures']
const HISTORY_FAULTS = ['gaps', 'repeats', 'wrongFeeds', 'wrongRestores']
const HISTORY_COUNTS = ['inTurnover', 'inRetention', 'feeds', 'restores', 'restoresFromOutside']
const ALL_FAULTS = [...FAULTS, ...HISTORY_FAULTS, 'readable']

export function countFaults(tally) {
  return ALL_FAULTS.reduce((total, fault) => total + (tally[fault] ?? 0), 0)
}

/** Kills each subject as often as its `kills` says, and resolves with a tally for each name. */
export async function measureKills(subjects, { objects, seed, newDirectory, say }) {
  const tallies = Object.fromEntries(subjects.map((subject) => [subject.name, emptyTally(subject)]))
  const total = subjects.reduce((sum, { kills }) => sum + kills, 0)
  let done = 0
  const onKill = () => {
    if (++done % PROGRESS_EVERY !== 0 && done !== total) return
    const counts = subjects.map(({ name }) => `${name} ${tallies[name].kills}`)
    say(`${done} of ${total} kills: ${counts.join(', ')}`)
  }

  const queue = storesToKill(subjects)
  const work = async () => {
    for (const { subject, first, isHistoryOutside } of queue) {
      const tally = tallies[subject.name]
      const kills = Math.min(KILLS_PER_STORE, subject.kills - first)
      const directory = await newDirectory()
      const settings = { directory, objects, kills, seed: `${seed}/${first}`, say, onKill }
      await killStore(subject, { ...settings, isHistoryOutside }, tally)
      await rm(directory, { recursive: true })
      const faults = ALL_FAULTS.filter((fault) => tally[fault] > 0).map(
        (fault) => `${tally[fault]} ${fault}`,
      )
      if (countFaults(tally) > 0) say(`${subject.name} so far: ${faults.join(', ')}`)
    }
  }
  say(`${total} kills to go`)
  await Promise.all(Array.from({ length: STORES_AT_ONCE }, work))
  return tallies
}

/** The subjects take turns. Every other store of each keeps its history outside its directory. */
function* storesToKill(subjects) {
  for (let first = 0; subjects.some(({ kills }) => kills > first); first += KILLS_PER_STORE) {
    for (const [i, subject] of subjects.entries()) {
      const isHistoryOutside = (first / KILLS_PER_STORE + i) % 2 === 0
      if (subject.kills > first) yield { subject, first, isHistoryOutside }
    }
  }
}

function emptyTally({ hasHistory, isEncrypted }) {
  const zeros = (names) => Object.fromEntries(names.map((name) => [name, 0]))
  const counts = zeros([
    'recoveryAfterRecovery',
    'acknowledged',
    ...FAULTS,
    ...(hasHistory ? [...HISTORY_COUNTS, ...HISTORY_FAULTS] : []),
    ...(isEncrypted ? ['readable'] : []),
  ])
  return { kills: 0, phases: zeros(PHASES), ...counts }
}
