import { execFileSync } from 'node:child_process'
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { federate } from 'pactdb/federation'
import t from 'tap'
import { newDirectory, newStore } from '../support/stores.js'

function exampleIn(page, index) {
  const text = readFileSync(join(import.meta.dirname, '../../docs', page), 'utf8')
  const [, code] = [...text.matchAll(/```js\n(.*?)```/gs)][index]
  return code.replace(/'pactdb[\w/]*'/g, (name) => `'${import.meta.resolve(name.slice(1, -1))}'`)
}

t.test("the guide's first example runs", async (t) => {
  const words = ['--input-type=module', '-e', exampleIn('federation.md', 0)]
  const options = { cwd: newDirectory(), encoding: 'utf8', env: {} }
  t.equal(execFileSync(process.execPath, words, options), 'true 70 30\n')
})

t.test("the guide's participant publishes what commits, and only that", async (t) => {
  const source = encodeURIComponent(exampleIn('participants.md', 1))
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
