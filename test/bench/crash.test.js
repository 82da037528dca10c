import { join } from 'node:path'
import t from 'tap'
import { runHarness } from './run-harness.js'

const METHODS = ['pactdb', 'pactdb-shadow']

function killFaulty(name, flags) {
  const adapter = join(import.meta.dirname, 'faulty-stores', `${name}.js`)
  const run = runHarness({ adapter, kills: 3, ...flags })
  return { ...run, tally: run.results().kills[name] }
}

/** One kill of a small store is enough to find a fault in the feature that this flag turns on. */
function killOnceWith(flag, name) {
  return killFaulty(name, { [flag]: true, kills: 1, 'kill-objects': 200 })
}

t.test('both methods come through kills in every phase', async (t) => {
  const { status, stdout, stderr, results } = runHarness({
    only: METHODS,
    part: 'kills',
    kills: 40,
  })
  t.equal(status, 0, 'the run passes', { stderr })
  t.match(stderr, '40 of 40 kills')
  t.match(stdout, /^\| commits lost +\| +0 \| +0 \|$/m)
  for (const method of METHODS) {
    const tally = results().kills[method]
    const { load, checkpoint, recovery, audit } = tally.phases
    t.has(tally, { kills: 20, lost: 0, torn: 0, garbled: 0, failures: 0 }, method)
    t.equal(load + checkpoint + recovery + audit, 20, 'each kill has one phase')
    t.ok(tally.acknowledged > 0, 'commits were acknowledged')
    t.ok(load > 0 && checkpoint > 0 && recovery > 0, 'each phase was hit', tally.phases)
  }
})

t.test('both methods come through kills with history and encryption', async (t) => {
  const run = runHarness({ history: true, encryption: true, kills: 8, 'kill-objects': 200 })
  t.equal(run.status, 0, 'the run passes', { stderr: run.stderr })
  t.match(run.stdout, /^\| feeds with a gap +\| +0 \| +0 \|$/m)
  const tallies = run.results().kills
  t.same(Object.keys(tallies), METHODS, 'no peer is killed')
  t.has(tallies.pactdb, { kills: 4, restores: 2, restoresFromOutside: 2, readable: 0 })
  t.has(tallies['pactdb-shadow'], { kills: 4, restores: 2, restoresFromOutside: 0, readable: 0 })
  for (const method of METHODS) t.ok(tallies[method].feeds > 0, 'a feed was resumed')
})

t.test('restart times come as tables, JSON and a plot', async (t) => {
  const sizes = { sizes: 200, 'log-lengths': 50, 'log-objects': 100, rounds: 1 }
  const run = runHarness({ only: METHODS, part: 'restart', ...sizes })
  t.equal(run.status, 0, 'the run passes', { stderr: run.stderr })
  const { restartBySize, restartByLogLength } = run.results()
  const atSize = (objects) => METHODS.map((store) => ({ store, objects }))
  t.has(restartBySize, atSize(200))
  t.has(
    restartByLogLength,
    atSize(100).map((point) => ({ ...point, commits: 50 })),
  )
  for (const { openingMs, fromSpawnMs } of [...restartBySize, ...restartByLogLength]) {
    t.ok(openingMs < fromSpawnMs, "one time leaves out Node's start")
  }
  t.match(run.stdout, /^\| 200 +(\| +[\d,.]+ \([\d,.]+\) ){2}\|$/m)
  t.equal(run.read('crash.svg').match(/<circle/g).length, 8, 'two dots for each point')
  t.notMatch(run.read('crash.svg'), /NaN|undefined/)
  t.notMatch(run.read('crash.json') + run.read('crash.svg'), 'pactdb-bench-', 'no paths')
})

t.test('a store that acknowledges before it writes is found to lose commits', async (t) => {
  const { status, tally } = killFaulty('acknowledges-early')
  t.equal(status, 1)
  t.ok(tally.lost > 0 && tally.lost <= tally.acknowledged, 'commits were lost', tally)
  t.has(tally, { torn: 0, garbled: 0, failures: 0 })
})

t.test("a store that writes a transaction's keys apart is found to tear commits", async (t) => {
  const { status, tally } = killFaulty('writes-keys-apart')
  t.equal(status, 1)
  t.ok(tally.torn > 0, 'commits were torn', tally)
  t.has(tally, { lost: 0, garbled: 0, failures: 0 })
})

t.test('a feed that gives a commit twice is found', async (t) => {
  const { status, tally } = killOnceWith('history', 'repeats-commits')
  t.equal(status, 1)
  t.has(tally, { repeats: 1, lost: 0, failures: 0 })
})

t.test('a restore that loses an object is found', async (t) => {
  const { status, tally } = killOnceWith('history', 'restores-less')
  t.equal(status, 1)
  t.has(tally, { wrongRestores: 1, lost: 0, failures: 0 })
})

t.test('a store that does not encrypt is found to be readable', async (t) => {
  const { status, tally } = killOnceWith('encryption', 'ignores-key')
  t.equal(status, 1)
  t.ok(tally.readable > 0, 'files were readable', tally)
  t.has(tally, { lost: 0, failures: 0 })
})

t.test('a store that does not open again fails the run', async (t) => {
  const { status, stderr, tally } = killFaulty('never-reopens')
  t.equal(status, 1)
  t.match(stderr, 'never-reopens failed in the phase "recovery"')
  t.has(tally, { kills: 0, failures: 1 })
})

t.test('a bad flag is refused by name', async (t) => {
  for (const [flags, stderr] of [
    [{ kills: 'many' }, '--kills takes whole numbers from 1 up, not "many"'],
    [{ sizes: '100,' }, '--sizes takes whole numbers'],
    [{ only: 'pactdb,mysql' }, '--only takes names among pactdb, '],
    [{ history: true, only: 'lmdb' }, '--history and --encryption go only with'],
    [{ shared: true, only: 'lmdb' }, '--shared goes only with'],
    [{ patience: 5 }, '--patience goes only with --shared'],
    [{ kils: 5 }, "Unknown option '--kils'"],
  ]) {
    t.match(runHarness(flags), { status: 2, stderr })
  }
})
