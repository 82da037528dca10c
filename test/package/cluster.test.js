// Replaces every worker of a `node:cluster` web server, one at a time, while clients use it.
import { spawn } from 'node:child_process'
import { EventEmitter, once } from 'node:events'
import { copyFileSync } from 'node:fs'
import { request } from 'node:http'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { json, text } from 'node:stream/consumers'
import { open } from 'pactdb'
import t from 'tap'
import { PLAIN } from '../docs/project.js'
import { installIn } from '../support/installed.js'
import { newDirectory } from '../support/stores.js'

const WORKERS = 3
const CLIENTS = 4

/** Each request has its own connection, since one that is kept alive can race with its worker's close. */
async function ask(port, method) {
  const sent = request({ host: '127.0.0.1', port, method, agent: false }).end()
  const [response] = await once(sent, 'response')
  return json(response)
}

function startServer(t, project, recovery) {
  copyFileSync(join(import.meta.dirname, 'cluster-server.js'), join(project, 'server.js'))
  const primary = spawn(process.execPath, ['server.js', recovery], { cwd: project, env: PLAIN.env })
  // A cluster's workers exit when their primary dies.
  t.teardown(() => primary.kill('SIGKILL'))
  const ended = Promise.all([text(primary.stderr), once(primary, 'close')])
  const lines = createInterface(primary.stdout)[Symbol.asyncIterator]()
  const nextLine = async () => {
    const { done, value } = await lines.next()
    if (done) throw new Error(`The server ended: ${await ended}`)
    return value
  }
  return {
    port: nextLine(),
    async replaceOldest() {
      primary.stdin.write('replace\n')
      await nextLine()
    },
    async stop() {
      primary.stdin.end()
      const [stderr, [code]] = await ended
      return { stderr, code }
    },
  }
}

for (const recovery of ['log', 'shadow']) {
  t.test(`'${recovery}': a rolling restart fails no request, and counts each once`, async (t) => {
    const project = newDirectory()
    installIn(project)
    const server = startServer(t, project, recovery)
    const port = await server.port

    const counts = []
    const staleReads = []
    const served = new EventEmitter()
    let isRestarting = true
    async function client() {
      while (isRestarting) {
        const written = await ask(port, 'POST')
        counts.push(written.visits)
        served.emit(`by ${written.worker}`)
        const read = await ask(port, 'GET')
        if (!(read.visits >= written.visits)) staleReads.push({ written, read })
      }
    }
    async function restart() {
      for (let old = 1; old <= WORKERS; old++) {
        await server.replaceOldest()
        await once(served, `by ${old + WORKERS}`)
      }
      isRestarting = false
    }
    // A request that fails rejects its client, and so the test.
    await Promise.all([restart(), ...Array.from({ length: CLIENTS }, client)])

    t.strictSame(await server.stop(), { stderr: '', code: 0 }, 'every process exits by itself')
    t.strictSame(staleReads, [], 'each read has the write before it, whichever worker serves it')
    t.strictSame(
      counts.toSorted((a, b) => a - b),
      counts.map((_, i) => i + 1),
      'no count is skipped or repeated',
    )
    const db = await open(join(project, 'data'))
    t.equal(db.get('visits'), counts.length, 'the store has exactly the answered visits')
    await db.close()
  })
}
