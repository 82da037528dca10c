import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { federate } from 'pactdb/federation'
import t from 'tap'
import { blocksIn } from '../docs/pages.js'
import { newDirectory, newStore } from '../support/stores.js'

t.test("the guide's participant publishes what commits, and only that", async (t) => {
  const example = blocksIn('docs/guide/participants.md').find(({ code }) =>
    code.includes('outbox('),
  )
  const source = encodeURIComponent(example.code)
  const { outbox } = await import(`data:text/javascript,${source}`)
  const [directory, { db }] = [newDirectory(), await newStore(t)]
  const veto = {
    ...outbox(newDirectory()),
    begin: () => ({ prepare: () => Promise.reject(), abort() {} }),
  }
  const participants = { mail: outbox(directory), veto }
  const node = await federate(db, { name: 'n'.repeat(64), participants })
  const send = (line, ...more) =>
    node.transaction(async (tx) => {
      const [mail] = await Promise.all(['mail', ...more].map((name) => tx.use(name)))
      mail.send(line)
    })
  await send('kept')
  await t.rejects(send('vetoed', 'veto'), { code: 'PACT_ABORTED' })
  await node.close()
  const files = readdirSync(directory).map((name) => [
    name.split('.')[1],
    readFileSync(join(directory, name), 'utf8'),
  ])
  t.strictSame(files, [['sent', 'kept']])
})
