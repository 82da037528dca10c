import t from 'tap'
import { batches, keyOf } from '../../bench/accounts.js'
import { Auditor } from '../../bench/crash/auditor.js'
import { entriesOf, readLedger } from '../../bench/crash/ledger.js'

const OBJECTS = 10
const SOUND = { lost: 0, torn: 0, garbled: 0 }

/** A map for a store, in which one client has `written` commits of which it `acknowledged` some. */
function ledger({ written, acknowledged }) {
  const objects = new Map([...batches(OBJECTS)].flat())
  const auditor = new Auditor(OBJECTS)
  const [client] = auditor.enrol(1)
  const entries = (commit) => entriesOf(client, commit, OBJECTS)
  const write = (some) => some.forEach(([key, value]) => objects.set(key, value))
  for (let commit = 1; commit <= written; commit++) write(entries(commit))
  for (let commit = 1; commit <= acknowledged; commit++) auditor.acknowledge(client, commit)
  const scan = (visit) => objects.forEach((value, key) => visit(key, value))
  const audit = async () => {
    auditor.audit(await readLedger({ scan }, OBJECTS))
    return auditor.faults
  }
  return { objects, entries, write, audit }
}

t.test('the commit under way may be absent or whole, and must stay once seen', async (t) => {
  const { entries, write, audit } = ledger({ written: 20, acknowledged: 20 })
  t.same(await audit(), SOUND)
  write(entries(21))
  t.same(await audit(), SOUND)
  write(entries(20))
  t.same(await audit(), { ...SOUND, lost: 1 })
})

t.test('lost commits are counted exactly, and once', async (t) => {
  const { audit } = ledger({ written: 7, acknowledged: 20 })
  await audit()
  t.same(await audit(), { ...SOUND, lost: 13 })
})

t.test('a commit that is partly there is torn, acknowledged or not', async (t) => {
  for (const acknowledged of [16, 17]) {
    const { entries, write, audit } = ledger({ written: 16, acknowledged })
    write(entries(17).slice(1))
    t.same(await audit(), { ...SOUND, torn: 1 })
  }
})

t.test('a missing account is a lost commit', async (t) => {
  const { objects, audit } = ledger({ written: 1, acknowledged: 1 })
  objects.delete(keyOf(3))
  t.same(await audit(), { ...SOUND, lost: 1 })
})

t.test('what no commit wrote is garbled', async (t) => {
  t.has(await ledger({ written: 5, acknowledged: 3 }).audit(), { garbled: 1 })
  const { entries, write, audit } = ledger({ written: 1, acknowledged: 1 })
  const [[key, value]] = entries(1)
  write([[key, value.slice(0, -1)]])
  t.has(await audit(), { garbled: 1 })
})
