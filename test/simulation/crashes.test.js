import t from 'tap'
import { RUNS, SEED } from '../support/seeds.js'
import { simulate } from './simulate.js'

t.test('every crash and every failed call leaves a state that the clients allow', async (t) => {
  const totals = { crashStates: 0, failedCalls: 0, rottenStates: 0 }
  for (let seed = SEED; totals.crashStates < 25_000 * RUNS; seed++) {
    for (const [name, count] of Object.entries(await simulate(seed))) totals[name] += count
  }
  t.ok(totals.failedCalls > 500 && totals.rottenStates > 100, JSON.stringify(totals))
})

t.test('a seed replays exactly', async (t) => {
  const traceOf = async (seed) => {
    const lines = []
    await simulate(seed, { trace: (line) => lines.push(line) })
    return lines.join('\n')
  }
  const first = await traceOf(2)
  t.ok(first === (await traceOf(2)))
  t.ok(first !== (await traceOf(5)))
})
