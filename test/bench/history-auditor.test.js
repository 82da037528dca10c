import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { HistoryAuditor } from '../../bench/crash/history-auditor.js'
import { commitOf, entriesOf, pagesAfter } from '../../bench/crash/ledger.js'
import { unfinishedWork } from '../../bench/crash/remains.js'
import { newDirectory } from '../support/stores.js'

const OBJECTS = 10

const positionOf = (number) => String(number).padStart(3, '0')
/** There is one client, so its commit's number is the store's too. */
const fed = (commit) => ({ position: positionOf(commit), client: 0, commit })
const upTo = (last) => Array.from({ length: last }, (_, i) => fed(i + 1))
const stateAt = (last) => ({
  position: positionOf(last),
  pages: pagesAfter(upTo(last)),
  accounts: OBJECTS,
  garbled: 0,
})

/** An auditor that has been fed 20 commits, and whose next feed resumes after `after`. */
function resumed(after) {
  const auditor = new HistoryAuditor(OBJECTS, positionOf(0))
  for (const commit of upTo(20)) auditor.follow(commit)
  auditor.resume(positionOf(after))
  return auditor
}

t.test('a feed may give known commits again, and must then go on', async (t) => {
  const auditor = resumed(17)
  for (const commit of upTo(23).slice(17)) auditor.follow(commit)
  auditor.noteRestore(stateAt(9), positionOf(9), positionOf(9))
  auditor.audit(stateAt(23))
  t.equal(auditor.newest, positionOf(23))
})

t.test('a gap and a repeat are found, among known commits and new ones', async (t) => {
  for (const after of [15, 20]) {
    t.throws(() => resumed(after).follow(fed(after + 2)), { kind: 'gaps' })
    t.throws(() => resumed(after).follow(fed(after)), { kind: 'repeats' })
  }
  t.throws(() => resumed(20).follow({ ...fed(20), position: positionOf(21) }), { kind: 'repeats' })
})

t.test('a feed is wrong if it does not add up to the store', async (t) => {
  const wrong = { kind: 'wrongFeeds' }
  t.throws(() => resumed(15).follow({ ...fed(16), client: 1 }), wrong, 'one position, two commits')
  t.throws(() => resumed(20).follow({ position: positionOf(21) }), wrong, 'foreign changes')
  t.throws(() => resumed(20).audit(stateAt(21)), wrong, 'the feed ends early')
  t.throws(() => resumed(20).audit({ ...stateAt(21), position: positionOf(20) }), wrong)
})

t.test('a restore must have the position asked for, and the state of that position', async (t) => {
  const wrong = { kind: 'wrongRestores' }
  t.throws(() => resumed(20).noteRestore(stateAt(8), positionOf(9)), wrong)
  t.throws(() => resumed(20).noteRestore(stateAt(10), positionOf(9), positionOf(9)), wrong)
  for (const fault of [{ pages: stateAt(10).pages }, { accounts: OBJECTS - 1 }, { garbled: 1 }]) {
    const auditor = resumed(20)
    auditor.noteRestore({ ...stateAt(9), ...fault }, positionOf(9))
    t.throws(() => auditor.audit(stateAt(20)), wrong)
  }
})

t.test("only a commit's exact changes are taken for it", async (t) => {
  const changes = entriesOf(3, 12, OBJECTS).map(([key, value]) => ({ key, value }))
  t.strictSame(commitOf(changes, OBJECTS), { client: 3, commit: 12 })
  t.strictSame(commitOf(changes.slice(1), OBJECTS), {})
  t.strictSame(commitOf(changes.with(2, { ...changes[2], value: '12 ' }), OBJECTS), {})
})

t.test("a history's file names show what a kill cut short", async (t) => {
  const workIn = (...endings) => {
    const directory = newDirectory()
    for (const ending of endings) writeFileSync(join(directory, `history-1-${ending}`), '')
    return Object.entries(unfinishedWork(directory)).flatMap(([work, name]) => (name ? work : []))
  }
  t.same(workIn('1.base', '1.commits', '5.commits'), [])
  t.same(workIn('1.base', '1.commits', '5.commits.tmp'), ['inTurnover'])
  t.same(workIn('1.base', '1.commits', '5.base.tmp', '5.commits'), ['inRetention'])
  t.same(workIn('1.commits', '5.base', '5.commits'), ['inRetention'])
})
