import t from 'tap'
import { RUNS, SEED } from '../../support/seeds.js'
import { play } from './in-child.js'

t.test('rough stories, of each method under each scheme', async (t) => {
  const totals = await play(t, 'playMany', [SEED, 24 * RUNS])
  t.equal(totals.fault, undefined)
  t.ok(totals.kills > totals.stories && totals.takeovers > totals.stories)
})

t.test('a kill at one step in a few of a calm story, under each method', async (t) => {
  for (const seed of [SEED, SEED + 1]) {
    const totals = await play(t, 'killAtEachStep', [seed, Math.ceil(23 / RUNS)])
    t.equal(totals.fault, undefined)
    t.ok(totals.stories > 10)
    t.equal(totals.kills, totals.stories)
  }
})

t.test('a failure of one call in a few of a calm story', async (t) => {
  const totals = await play(t, 'failEachCall', [3, Math.ceil(37 / RUNS)])
  t.equal(totals.fault, undefined)
  t.ok(totals.stories > 10)
  t.equal(totals.failedCalls, totals.stories)
})

t.test('rough stories under relaxed durability', async (t) => {
  const totals = await play(t, 'playRelaxed', [SEED, 12 * RUNS])
  t.equal(totals.fault, undefined)
  t.equal(totals.stories, 12 * RUNS)
})

t.test('rough stories with collections and a queue', async (t) => {
  const totals = await play(t, 'playMany', [SEED, 12 * RUNS, { hasCollections: true }])
  t.equal(totals.fault, undefined)
  t.ok(totals.kills > 0 && totals.refusals > 0 && totals.builds > 0 && totals.runs > 0)
})

t.test('a worker that closes while its owner halts does not spin', async (t) => {
  const totals = await play(t, 'playRough', [1_300_092, { hasCollections: true }])
  t.equal(totals.fault, undefined)
})
