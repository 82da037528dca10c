import t from 'tap'
import { RUNS, SEED } from '../support/seeds.js'
import { describeSeed, simulate } from './simulate.js'

const CRASH_STATES = { log: 10_000, shadow: 10_000, 'log+mirror': 3000, 'shadow+mirror': 3000 }

for (const [setUp, least] of Object.entries(CRASH_STATES)) {
  t.test(`${setUp}: every crash and every failed call leaves an allowed state`, async (t) => {
    const totals = { crashStates: 0, failedCalls: 0, rottenStates: 0 }
    const scenarios = new Set()
    for (let seed = SEED; totals.crashStates < least * RUNS || scenarios.size < 3; seed++) {
      if (describeSeed(seed).setUp !== setUp) continue
      scenarios.add(describeSeed(seed).scenario)
      for (const [name, count] of Object.entries(await simulate(seed))) totals[name] += count
    }
    t.ok(totals.failedCalls > 200 && totals.rottenStates > 30, JSON.stringify(totals))
  })
}

t.test('the seeds that once found a fault find none', async (t) => {
  for (const seed of [1_000_168, 2_000_001]) t.ok((await simulate(seed)).crashStates > 0)
})

t.test('a seed replays exactly', async (t) => {
  const traceOf = async (seed) => {
    const lines = []
    await simulate(seed, { trace: (line) => lines.push(line) })
    return lines.join('\n')
  }
  for (const seed of [2, 11]) {
    const first = await traceOf(seed)
    t.ok(first === (await traceOf(seed)))
    t.ok(first !== (await traceOf(seed + 12)))
  }
})
