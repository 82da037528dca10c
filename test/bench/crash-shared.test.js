import { join } from 'node:path'
import t from 'tap'
import { CounterAuditor } from '../../bench/crash/shared/counters.js'
import { Phase, THIRDS } from '../../bench/crash/shared/phase.js'
import { runHarness } from './run-harness.js'

const NO_MISCOUNT = { lost: 0, repeated: 0, torn: 0 }
const SOUND = { ...NO_MISCOUNT, garbled: 0, stale: 0, errors: 0, twoOwners: 0, hangs: 0 }

function runShared(flags) {
  const run = runHarness({ shared: true, 'kill-objects': 200, ...flags })
  return { ...run, tallies: JSON.parse(run.read('crash-shared.json')).faults }
}

/** Checks that a run on a faulty store fails, with the findings of `kinds` and no others. */
function checkFinds(t, name, kinds, flags) {
  const adapter = join(import.meta.dirname, 'faulty-stores', `${name}.js`)
  const { status, stderr, tallies } = runShared({ adapter, kills: 1, ...flags })
  t.equal(status, 1)
  const found = Object.keys(SOUND).filter((kind) => tallies[name][kind] > 0)
  t.same(found, kinds, 'the findings', { stderr })
  return stderr
}

t.test('both methods come through kills and pauses', async (t) => {
  // That is one of each aim.
  const { status, stdout, stderr, tallies } = runShared({ kills: 40 })
  t.equal(status, 0, 'the run passes', { stderr })
  t.match(stdout, /^\| stale reads +\| +0 \| +0 \|$/m)
  t.same(Object.keys(tallies), ['pactdb', 'pactdb-shadow'])
  for (const [method, tally] of Object.entries(tallies)) {
    t.has(tally, { faults: 20, ...SOUND }, method)
    const sum = (fault) =>
      tally[`${fault}, owner`] + tally[`${fault}, other`] + tally[`${fault}, takeover`]
    t.same([sum('kills'), sum('pauses')], [7, 13], 'each fault is counted once')
    for (const fault of ['kills', 'pauses']) {
      for (const kind of [`${fault}, checkpoint`, `${fault}, takeover`]) {
        const [first, middle, last] = THIRDS.map((third) => tally[`${kind}, ${third}`])
        t.equal(first + middle + last, tally[kind], `each of the ${kind} is in one third`)
      }
    }
    for (const kind of ['kills, owner', 'kills, other', 'pauses, owner', 'acknowledged', 'reads'])
      t.ok(tally[kind] > 0, kind)
  }
})

t.test('each kind of fault is aimed at every third of a phase in turn', async (t) => {
  const phase = new Phase()
  for (const length of [90, 3000, 60]) phase.noteLength(length)
  const delays = ['kills', 'pauses', 'kills', 'kills', 'kills'].map((fault) =>
    Math.round(phase.nextDelay(fault, 0.5)),
  )
  t.same(delays, [75, 75, 45, 15, 75], 'and one slow phase does not move the aims')
})

t.test('commits that are lost, repeated or torn are found', async (t) => {
  // The read of a commit that was lost is stale too.
  checkFinds(t, 'shared-miscounts', ['lost', 'repeated', 'torn', 'stale'])
})

t.test('stale reads and missing accounts are found', async (t) => {
  checkFinds(t, 'shared-reads-stale', ['garbled', 'stale'])
})

t.test('an error that reaches a caller is found', async (t) => {
  t.match(checkFinds(t, 'shared-refuses', ['errors']), 'PACT_OUTCOME_UNKNOWN')
})

t.test('a second owner is found', async (t) => {
  checkFinds(t, 'shared-all-own', ['twoOwners'])
})

t.test('a hang is found', async (t) => {
  const stderr = checkFinds(t, 'shared-never-opens', ['hangs'], { patience: 0.2 })
  t.match(stderr, 'Waited in vain for the first open.')
})

t.test(
  'the audit tells the faults apart, and allows a killed client one more commit',
  async (t) => {
    const audit = (isKilled, ...counts) => {
      const auditor = new CounterAuditor()
      const client = auditor.enrol().at(-1)
      auditor.acknowledge(client, 5)
      if (isKilled) auditor.noteKilled(client)
      const counters = ([own, hot]) => ({ [`count:${client}`]: own, 'hot:0': hot })
      return counts.map((pair) => auditor.audit(counters(pair))).at(-1)
    }
    t.same(audit(false, [5, 5]), NO_MISCOUNT)
    t.same(audit(false, [4, 4]), { ...NO_MISCOUNT, lost: 1 })
    t.same(audit(false, [6, 6]), { ...NO_MISCOUNT, repeated: 1 })
    t.same(audit(false, [5, 4]), { ...NO_MISCOUNT, torn: 1 })
    t.same(audit(true, [5, 5]), NO_MISCOUNT)
    t.same(audit(true, [6, 6]), NO_MISCOUNT)
    t.same(audit(true, [7, 7]), { ...NO_MISCOUNT, repeated: 1 })
    t.same(audit(true, [6, 6], [5, 5]), { ...NO_MISCOUNT, lost: 1 }, 'what was seen must stay')
  },
)
