import t from 'tap'
import { startChild } from '../support/children.js'
import { RUNS, SEED } from '../support/seeds.js'

// These run in processes of their own, since tap's hooks slow every promise several times.
const SIMULATE = import.meta.resolve('./simulate.js')

const CRASH_STATES = { log: 10_000, shadow: 10_000, 'log+mirror': 3000, 'shadow+mirror': 3000 }
const FEWEST = { failedCalls: 200, rottenStates: 30 }

async function cover({ say }, url, setUp, firstSeed, least, fewest) {
  const { describeSeed, simulate } = await import(url)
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

t.test('a seed replays exactly', async (t) => {
  const compare = async ({ say }, url, seed) => {
    const { simulate } = await import(url)
    const traceOf = async (seed) => {
      const lines = []
      await simulate(seed, { trace: (line) => lines.push(line) })
      return lines.join('\n')
    }
    const first = await traceOf(seed)
    say([first === (await traceOf(seed)), first === (await traceOf(seed + 12))])
  }
  for (const seed of [2, 11])
    t.strictSame(await startChild(t, compare, [SIMULATE, seed]).next(), [true, false])
})
