// Runs the server of docs/guide/changes.md, exactly as the page has it.
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { get } from 'node:http'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { newStore } from '../support/stores.js'
import { blocksIn } from './pages.js'
import { newProject } from './project.js'

const { code } = blocksIn('docs/guide/changes.md').find(({ code }) => code.includes('createServer'))
const project = newProject()
process.chdir(project)
process.env.PORT = '0'

async function startServer(t, name) {
  const file = join(project, `${name}.mjs`)
  writeFileSync(file, `${code}\nexport { db, server }`)
  const { db, server } = await import(pathToFileURL(file).href)
  if (!server.listening) await once(server, 'listening')
  const stop = async () => {
    await db.close()
    server.close()
  }
  t.teardown(stop)
  return { db, stop, port: server.address().port }
}

/** Connects as an `EventSource` does. `next` gives each event, and `undefined` at the end. */
async function connect({ port }, lastEventId) {
  const headers = lastEventId === undefined ? {} : { 'last-event-id': lastEventId }
  const [response] = await once(get({ host: '127.0.0.1', port, headers, agent: false }), 'response')
  const lines = createInterface({ input: response })[Symbol.asyncIterator]()
  async function next() {
    const fields = []
    for (let line; (line = (await lines.next()).value);) fields.push(line.replace(/^\w+: /, ''))
    return fields.length === 0 ? undefined : [fields[0], fields[1], JSON.parse(fields[2])]
  }
  return { next }
}

t.test('a browser gets the orders, and resumes after a restart of the server', async (t) => {
  const first = await startServer(t, 'first')
  await first.db.put('order:1', 'tea')
  const browser = await connect(first)
  t.strictSame(await browser.next(), ['reset', first.db.position, [['order:1', 'tea']]])
  await first.db.put('other', 1)
  await first.db.put('order:2', 'jam')
  const lastEventId = first.db.position
  t.strictSame(await browser.next(), ['commit', lastEventId, [{ key: 'order:2', value: 'jam' }]])
  await first.stop()
  t.equal(await browser.next(), undefined)

  const second = await startServer(t, 'second')
  await second.db.delete('order:1')
  const { position } = second.db
  const browsers = [await connect(second, lastEventId)]
  t.strictSame(await browsers[0].next(), ['commit', position, [{ key: 'order:1' }]])

  const { db: stranger } = await newStore(t)
  for (const unusable of [stranger.position, 'nonsense', '']) {
    browsers.push(await connect(second, unusable))
    t.strictSame(await browsers.at(-1).next(), ['reset', position, [['order:2', 'jam']]])
  }
  await second.db.put('order:3', 'oil')
  for (const { next } of browsers) {
    t.strictSame(await next(), ['commit', second.db.position, [{ key: 'order:3', value: 'oil' }]])
  }
})
