// Flags that several commands share, on the commands where no other test gives them.
import { readdirSync } from 'node:fs'
import { open } from 'pactdb'
import t from 'tap'
import { newDirectory, openIn } from '../support/stores.js'
import { jsonLines, pactdb, prepareIn, storeWith } from './support.js'

t.test('resolve and checkpoint write the mirror too', async (t) => {
  const [directory, mirror] = [newDirectory(), newDirectory()]
  const writer = await open(directory, { mirror })
  await prepareIn(writer, 'order-17', { seat: 'taken' })
  await writer.close()

  const resolved = await pactdb(['resolve', directory, 'order-17', 'commit', '--mirror', mirror])
  t.equal(resolved.code, 0)
  const { db } = await openIn(t, mirror, { readOnly: true })
  t.strictSame([db.get('seat'), db.inDoubt()], ['taken', []])

  const logsIn = (folder) => readdirSync(folder).filter((name) => name.endsWith('.log'))
  const before = logsIn(mirror)
  t.equal((await pactdb(['checkpoint', directory, '--mirror', mirror])).code, 0)
  t.strictNotSame(logsIn(mirror), before)
  t.strictSame(logsIn(mirror), logsIn(directory))
})

t.test('export takes each bound, also in hexadecimal', async (t) => {
  const directory = await storeWith({ a: 1, b: 2, c: 3, d: 4 })
  const keysOf = async (...flags) =>
    jsonLines((await pactdb(['export', directory, ...flags])).stdout).map(({ key }) => key)
  t.strictSame(await keysOf('--gt', 'a', '--lte', 'c'), ['b', 'c'])
  t.strictSame(await keysOf('--hex', '--gte', '63'), ['c', 'd'])
})
