import t from 'tap'
import { systemClock } from '../../dist/base/clock.js'
import { CommitQueue } from '../../dist/recovery/commit-queue.js'
import { latch, turn } from '../support/async.js'

t.test('a hurried batch is saved before the turn ends, once, and in its order', async (t) => {
  const [begun, disk] = [[], latch()]
  const save = ({ entries }) => (begun.push(entries.map(({ id }) => id).join()), disk)
  const queue = new CommitQueue({ save }, systemClock, true, {})
  const submit = (id) => queue.submit({ kind: 'metadata', id, text: '' })
  const begunByNextTurn = turn().then(() => [...begun])

  const saves = [submit('a')]
  queue.flushNow()
  saves.push(submit('b'))
  t.strictSame(await begunByNextTurn, ['a,b'])

  saves.push(submit('c'))
  queue.flushNow()
  await turn()
  t.strictSame(begun, ['a,b'], 'none begins while another is being saved')
  disk.open()
  await Promise.all(saves)
  queue.flushNow()
  await turn()
  t.strictSame(begun, ['a,b', 'c'])
})
