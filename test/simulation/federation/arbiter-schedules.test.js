import t from 'tap'
import { RUNS, SEED } from '../../support/seeds.js'
import { call } from './in-child.js'

const lose = (t, mode, loss) =>
  call(t, './lost-coordinator.js', 'loseAtEachStep', [SEED, mode, loss])

t.test('under two-phase commit, a coordinator that is gone blocks others', async (t) => {
  t.ok((await lose(t, '2pc', { away: ['x'] })).blocked > 5)
})

for (const mode of ['etcd', '3pc']) {
  t.test(`${mode}: a coordinator that is gone, at any step, blocks nobody`, async (t) => {
    const { fault, stories, blocked, committed } = await lose(t, mode, { away: ['x'] })
    t.strictSame([fault, blocked], [undefined, 0])
    t.ok(committed > 10 && stories - committed > 10)
  })

  t.test(`${mode}: those that are cut off with it wait, and the rest finish`, async (t) => {
    const { fault, blocked, waiting } = await lose(t, mode, { away: ['x', 'y'], isAlive: true })
    t.strictSame([fault, blocked], [undefined, 0])
    t.ok(waiting > 5)
  })

  t.test(`${mode}: no run of partitions gives two outcomes`, async (t) => {
    const counts = await call(t, './partitions.js', 'runPartitions', [SEED, 200 * RUNS, mode])
    t.equal(counts.fault, undefined)
    t.ok(counts.committed > 20 && counts.aborted > 20)
  })

  t.test(`${mode}: no schedule goes wrong, or leaves anything behind`, async (t) => {
    const totals = await call(t, './schedule.js', 'runSchedules', [SEED, 120 * RUNS, { mode }])
    t.equal(totals.fault, undefined)
    t.ok(totals.committed > 300 && totals.crashes > 100)
  })
}

for (const weaken of ['withoutQuorums', 'withoutSyncOfRounds', 'withoutMemoryOfCommits']) {
  t.test(`${weaken}: three-phase commit splits, and that is noticed`, async (t) => {
    const { fault } = await call(t, './partitions.js', 'runPartitions', [0, 2000, '3pc'], weaken)
    t.match(fault, /split outcome|told wrong/)
  })
}
