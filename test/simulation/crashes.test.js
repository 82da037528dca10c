import t from 'tap'
import { startChild } from '../support/children.js'
import { RUNS, SEED } from '../support/seeds.js'
import { BASIC_SET_UPS, FIRST_FULL_SEED, SET_UPS } from './set-ups.js'

// These run in processes of their own, since tap's hooks slow every promise several times.
const SIMULATE = import.meta.resolve('./simulate.js')

const CRASH_STATES = { log: 10_000, shadow: 10_000, 'log+mirror': 3000, 'shadow+mirror': 3000 }
const FEWEST = { failedCalls: 200, rottenStates: 30 }

async function cover({ say }, url, setUp, firstSeed, least, fewest) {
  const { simulate } = await import(url)
  const { describeSeed } = await import(new URL('./set-ups.js', url))
  const totals = { crashStates: 0, failedCalls: 0, rottenStates: 0 }
  const scenarios = new Set()
  // Seeds differ widely in what they cover, so a run that is short of anything goes on for a while.
  const isShort = () =>
    totals.failedCalls <= fewest.failedCalls || totals.rottenStates <= fewest.rottenStates
  const goal = () => (isShort() ? 4 * least : least)
  for (let seed = firstSeed; totals.crashStates < goal() || scenarios.size < 3; seed++) {
    if (describeSeed(seed).setUp !== setUp) continue
    scenarios.add(describeSeed(seed).scenario)
    for (const [name, count] of Object.entries(await simulate(seed))) totals[name] += count
  }
  say(totals)
}

for (const [setUp, least] of Object.entries(CRASH_STATES)) {
  t.test(`${setUp}: every crash and every failed call leaves an allowed state`, async (t) => {
    const totals = await startChild(t, cover, [SIMULATE, setUp, SEED, least * RUNS, FEWEST]).next()
    t.ok(
      totals.failedCalls > FEWEST.failedCalls && totals.rottenStates > FEWEST.rottenStates,
      JSON.stringify(totals),
    )
  })
}

/** Runs a small share of one seed of each set-up. The scenarios take turns. */
async function sample({ say }, url, setUps, firstSeed, share) {
  const { simulate } = await import(url)
  const { describeSeed } = await import(new URL('./set-ups.js', url))
  const totals = {}
  for (const [i, setUp] of setUps.entries()) {
    let seed = firstSeed + i
    while (describeSeed(seed).setUp !== setUp) seed += 3
    for (const [name, count] of Object.entries(await simulate(seed, { share })))
      totals[name] = (totals[name] ?? 0) + count
  }
  say(totals)
}

t.test('history, encryption and the upgrade hold through crashes and failed calls', async (t) => {
  const setUps = SET_UPS.filter((setUp) => !BASIC_SET_UPS.includes(setUp))
  const args = [SIMULATE, setUps, FIRST_FULL_SEED + SEED, Math.min(0.01 * RUNS, 1)]
  const totals = await startChild(t, sample, args).next()
  t.ok(Math.min(totals.crashStates, totals.feeds, totals.restores) > 100, JSON.stringify(totals))
  t.ok(totals.failedCalls > 20 && totals.gone > 0)
})

t.test('a seed replays exactly', async (t) => {
  const compare = async ({ say }, url, seed, share) => {
    const { simulate } = await import(url)
    const traceOf = async (seed) => {
      const lines = []
      await simulate(seed, { share, trace: (line) => lines.push(line) })
      return lines.join('\n')
    }
    const first = await traceOf(seed)
    say([first === (await traceOf(seed)), first === (await traceOf(seed + 12))])
  }
  // The last is of 'log+history+encryption'.
  for (const args of [
    [2, 1],
    [11, 1],
    [FIRST_FULL_SEED + 48, 0.005],
  ])
    t.strictSame(await startChild(t, compare, [SIMULATE, ...args]).next(), [true, false])
})
