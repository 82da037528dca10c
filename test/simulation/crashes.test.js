import t from 'tap'
import { startChild } from '../support/children.js'
import { RUNS, SEED } from '../support/seeds.js'

// These run in processes of their own, since tap's hooks slow every promise several times.
const SIMULATE = import.meta.resolve('./simulate.js')

const CRASH_STATES = { log: 10_000, shadow: 10_000, 'log+mirror': 3000, 'shadow+mirror': 3000 }

async function cover({ say }, url, setUp, firstSeed, least) {
  const { describeSeed, simulate } = await import(url)
  const totals = { crashStates: 0, failedCalls: 0, rottenStates: 0 }
  const scenarios = new Set()
  for (let seed = firstSeed; totals.crashStates < least || scenarios.size < 3; seed++) {
    if (describeSeed(seed).setUp !== setUp) continue
    scenarios.add(describeSeed(seed).scenario)
    for (const [name, count] of Object.entries(await simulate(seed))) totals[name] += count
  }
  say(totals)
}

for (const [setUp, least] of Object.entries(CRASH_STATES)) {
  t.test(`${setUp}: every crash and every failed call leaves an allowed state`, async (t) => {
    const totals = await startChild(t, cover, [SIMULATE, setUp, SEED, least * RUNS]).next()
    t.ok(totals.failedCalls > 200 && totals.rottenStates > 30, JSON.stringify(totals))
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
