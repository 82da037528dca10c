import t from 'tap'
import { startChild } from '../support/children.js'
import { RUNS, SEED } from '../support/seeds.js'

// These run in processes of their own, since tap's hooks slow every promise several times.
const MEDDLING = import.meta.resolve('./meddling.js')
const GUARD = import.meta.resolve('../../dist/recovery/files/file-guard.js')

async function sweep({ say }, url, firstSeed, runs, guardUrl) {
  const { meddle, MEDDLINGS } = await import(url)
  if (guardUrl) (await import(guardUrl)).FileGuard.prototype.check = () => undefined
  for (const setUp of ['log', 'shadow', 'log+mirror', 'shadow+mirror']) {
    for (const how of MEDDLINGS) {
      const result = { name: `${setUp}, ${how}`, meddled: 0, fault: null }
      for (let seed = firstSeed; seed < firstSeed + runs && result.fault === null; seed++) {
        const fail = (error) => void (result.fault = `${error.message} (seed ${seed})`)
        if (await meddle(seed, setUp, how).catch(fail)) result.meddled++
        if (guardUrl && !/acknowledged/.test(result.fault)) result.fault = null
      }
      say(result)
    }
  }
}

t.test('no commit is acknowledged into a file that another program has changed', async (t) => {
  const results = await startChild(t, sweep, [MEDDLING, SEED, 12 * RUNS]).rest()
  t.equal(results.length, 16)
  for (const { name, meddled, fault } of results)
    t.strictSame([fault, meddled > 0], [null, true], name)
})

t.test('the simulation notices when the check of the files is taken away', async (t) => {
  const results = await startChild(t, sweep, [MEDDLING, 0, 200, GUARD]).rest()
  t.equal(results.length, 16)
  for (const { name, fault } of results) t.match(fault, /acknowledged into a changed file/, name)
})
