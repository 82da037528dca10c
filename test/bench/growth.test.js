import { execFile } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import t from 'tap'
import { medianInterval, verdictOf } from '../../bench/compare/verdict.js'
import { growthReport } from '../../bench/growth/growth.js'
import { ROWS } from '../../bench/growth/rows.js'
import { Trial } from '../../bench/growth/trial.js'
import { workloads } from '../../bench/workloads.js'
import { ENTRY } from '../support/children.js'
import { newDirectory } from '../support/stores.js'

async function bench(script, ...flags) {
  const path = join(import.meta.dirname, '../../bench', script)
  // The test runner puts its slow loaders into the environment of whatever is spawned.
  const env = { ...process.env, NODE_OPTIONS: undefined }
  return (await promisify(execFile)(process.execPath, [path, ...flags], { env })).stdout
}

const skip = process.platform !== 'linux' && 'the rows with a memory limit need Linux'

t.test('every row of growth runs at a tiny size', { skip }, async (t) => {
  const tiny = ['--share=0.002', '--rounds=1', '--seconds=0.001']
  const report = await bench('run.js', '--part=growth', ...tiny)
  for (const name of Object.keys(ROWS)) {
    t.match(report, new RegExp(`^\\| ${name} .* \\d+\\.\\d \\|$`, 'm'), name)
  }
  t.match(report, /^\| convert +\| every object is copied +\| +1,400 \| +[\d.]+ \|/m)
})

t.test('a row notices a wrong result', async (t) => {
  const dist = newDirectory()
  const repeatsFirstEntry = `
    import * as real from ${JSON.stringify(ENTRY)}
    export async function open(...args) {
      const db = await real.open(...args)
      const forgetful = (tx) => ({
        put: (key, value) => tx.put(key, value),
        range: (options) => tx.range(options),
        delete: async () => {},
      })
      return { transaction: (work) => db.transaction((tx) => work(forgetful(tx))), close: () => db.close() }
    }`
  writeFileSync(join(dist, 'package.json'), '{ "type": "module" }')
  writeFileSync(join(dist, 'index.js'), repeatsFirstEntry)
  const trial = new Trial(dist, newDirectory())
  t.teardown(() => trial.close())
  await t.rejects(ROWS.queue.workload(trial, 3), { code: 'ERR_ASSERTION', actual: [0, 0, 0] })
})

t.test('the report names the rows that are too steep or that failed', async (t) => {
  const series = (size, ...times) => ({
    size,
    rounds: times.map((milliseconds) => ({ milliseconds })),
  })
  const { text, hasFailed } = growthReport({
    prefixes: [series(1, 2, 2, 90), series(10, 30, 1, 30)],
    queue: [series(1, 2), series(10, 31)],
    opens: [series(1, 2), { ...series(10, 20), failure: 'two writers' }],
  })
  t.match(text, /^\| prefixes .* 15\.0 \|$/m)
  t.match(text, /^opens failed at N = 10: two writers\nOver 15 times the cost: queue\.$/m)
  t.ok(hasFailed)
})

t.test('the comparison runs every throughput row and a restart on both builds', async (t) => {
  const tiny = ['--minutes=0.001', '--objects=200', '--seconds=0.002']
  const report = await bench('compare/main.js', ...tiny)
  const rows = report.match(/^\| .* \d+\.\d{3} \| .*$/gm)
  t.equal(rows.length, 2 * (Object.keys(workloads).length + 1))
})

t.test('the comparison refuses a baseline that is no commit', async (t) => {
  const stderr = '--against takes today, released or a commit, not "no-such-commit"'
  await t.rejects(bench('compare/main.js', '--against=no-such-commit'), { code: 2, stderr })
})

t.test("the median's interval has the ranks of the sign test", async (t) => {
  const ranks = (count) => medianInterval(Array.from({ length: count }, (_, i) => count - i))
  t.equal(ranks(5), undefined)
  t.strictSame(ranks(6), [1, 6])
  t.strictSame(ranks(20), [6, 15])
  t.strictSame(ranks(100), [40, 61])
})

t.test('a verdict needs the whole interval', async (t) => {
  t.equal(verdictOf([1.01, 1.1]), 'faster')
  t.equal(verdictOf([0.97, 1.1]), 'within 3%')
  t.equal(verdictOf([0.96, 1.1]), 'unsure')
  t.equal(verdictOf([0.9, 0.96]), 'slower')
})
