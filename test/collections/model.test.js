// `SEED=7 RUNS=50 node test/collections/model.test.js` plays other stories, and fifty times as many.
import t from 'tap'
import { startChild } from '../support/children.js'
import { RUNS, SEED } from '../support/seeds.js'

/** Stories run in a process of their own, since tap's hooks slow every promise several times. */
function play(t, first, count) {
  const main = async ({ say }, base, ...args) => {
    const { playMany } = await import(new URL('model-story.js', base))
    say(await playMany(...args).catch((error) => ({ fault: error.message })))
  }
  return startChild(t, main, [import.meta.url, first, count]).next()
}

t.test('a collection equals its model, with each method and scheme, shared or not', async (t) => {
  t.setTimeout(300_000 * RUNS)
  const { fault, ...totals } = await play(t, SEED, Math.ceil(24 * RUNS))
  t.comment(fault ?? JSON.stringify(totals))
  t.equal(fault, undefined)
  t.ok(totals.builds > 0 && totals.crashesInUpkeep > 0)
})
