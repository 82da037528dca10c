import t from 'tap'
import { startChild } from '../../support/children.js'
import { RUNS, SEED } from '../../support/seeds.js'
import { call } from './in-child.js'

t.test('no schedule splits, loses, repeats or misorders a transaction', async (t) => {
  const totals = await call(t, './schedule.js', 'runSchedules', [SEED, 600 * RUNS])
  t.equal(totals.fault, undefined)
  const least = { committed: 1500, unknown: 300, deadlocks: 100, crashes: 500, failedCalls: 80 }
  for (const [name, count] of Object.entries(least)) t.ok(totals[name] > count, name)
})

t.test('each node can lose power at each step, and again as it recovers', async (t) => {
  // One seed is odd and one even, so each role is played on each recovery method.
  for (const seed of [SEED, SEED + 1]) {
    const { fault, crashes, committed, inRecovery } = await call(
      t,
      './crash-steps.js',
      'crashAtEachStep',
      [seed, RUNS],
    )
    t.equal(fault, undefined)
    t.ok(inRecovery > crashes / 2)
    t.ok(committed > 30 && crashes - committed > 30, `${committed} of ${crashes} committed`)
  }
})

for (const weaken of ['withoutSyncOfDecisions', 'withoutSyncOfPrepares', 'withoutSyncOfCommits']) {
  t.test(`${weaken}: a crash splits an outcome, and that is noticed`, async (t) => {
    t.match(
      (await call(t, './crash-steps.js', 'crashAtEachStep', [1, 0], weaken)).fault,
      /split outcome/,
    )
  })
}

for (const [weaken, climate, expected] of [
  ['withoutStamps', 2, /split outcome|lost write|cycle|unseen write/],
  ['withoutProbes', 0, /PACT_TIMEOUT/],
  ['withoutOrphanChecks', 2, /active|It hangs/],
]) {
  t.test(`${weaken}: a schedule goes wrong, and that is noticed`, async (t) => {
    const seeds = [climate, 2000, { stride: 6 }]
    t.match((await call(t, './schedule.js', 'runSchedules', seeds, weaken)).fault, expected)
  })
}

const ONCE_EACH = Array.from({ length: 30 }, (_, i) =>
  [(i + 28) % 30, (i + 29) % 30].sort((a, b) => a - b),
)

t.test(
  'a deadlock ring of 30 costs one victim, though nine messages in ten are lost',
  async (t) => {
    const trial = await call(t, './moss-trial.js', 'mossTrial', [SEED, { isLossy: true }])
    t.hasStrict(trial, { lists: ONCE_EACH, submissions: 30, tries: 31, deadlocks: 1 })
  },
)

t.test("Moss's trial: through loss and crashes, each takes effect exactly once", async (t) => {
  const { lists, crashes, fault } = await call(t, './moss-trial.js', 'mossTrial', [
    SEED,
    { isLossy: true, isCrashing: true },
  ])
  t.strictSame([fault, lists], [undefined, ONCE_EACH])
  t.ok(crashes > 10)
})

t.test('a seed replays exactly', async (t) => {
  const compare = async ({ say }, url) => {
    const { runSchedule } = await import(url)
    const traceOf = async (seed) => {
      const lines = []
      await runSchedule(seed, (line) => lines.push(line))
      return lines.join('\n')
    }
    const first = await traceOf(4)
    say([first === (await traceOf(4)), first === (await traceOf(10))])
  }
  const same = await startChild(t, compare, [import.meta.resolve('./schedule.js')]).next()
  t.strictSame(same, [true, false])
})
