// Runs the apps beside this file under Next.js and Vite, and Keyv's test suite under Vitest. Those
// are large downloads, so it runs on demand: `npm run test:frameworks`.
import { execFile, execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { cpSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { text } from 'node:stream/consumers'
import { promisify } from 'node:util'
import t from 'tap'
import { ROOT } from '../docs/pages.js'
import { PLAIN } from '../docs/project.js'
import { installIn } from '../support/installed.js'
import { newDirectory, openIn } from '../support/stores.js'

const FRAMEWORKS = join(ROOT, '.ci/frameworks/node_modules')
const NEXT = 'node_modules/next/dist/bin/next'
const VITE = 'node_modules/vite/bin/vite.js'
const VITEST = 'node_modules/vitest/vitest.mjs'
// These variables keep the tools off the network and out of the home directory.
const env = { ...PLAIN.env, HOME: newDirectory(), NO_COLOR: '1', NEXT_TELEMETRY_DISABLED: '1' }

/** A project with one of the apps. Turbopack follows no symbolic link out of a project. */
function newApp(name) {
  const project = newDirectory()
  const canHardLink = statSync(FRAMEWORKS).dev === statSync(project).dev
  execFileSync('cp', [canHardLink ? '-al' : '-a', FRAMEWORKS, project])
  installIn(project)
  cpSync(join(import.meta.dirname, name), project, { recursive: true })
  return project
}

/** Runs Node, and resolves with what it printed. A warning on stderr is a failure. */
async function run(cwd, ...words) {
  const { stdout, stderr } = await promisify(execFile)(process.execPath, words, { env, cwd })
  if (stderr !== '') throw new Error(stderr)
  return stdout.trim()
}

/** Starts `next start` on a free port. `kill` resolves with what it wrote to stderr. */
async function startNext(t, cwd) {
  const words = [NEXT, 'start', '--hostname', '127.0.0.1', '--port', '0']
  const child = spawn(process.execPath, words, { env, cwd })
  t.teardown(() => child.kill('SIGKILL'))
  const ended = Promise.all([text(child.stderr), once(child, 'close')]).then(([stderr]) => stderr)
  const origin = await new Promise((resolve, reject) => {
    createInterface(child.stdout).on('line', (line) => {
      const found = /http:\/\/127\.0\.0\.1:\d+/.exec(line)
      if (found) resolve(found[0])
    })
    ended.then((stderr) => reject(new Error(`The server ended: ${stderr}`)), reject)
  })
  const ask = (path, method) => fetch(origin + path, { method, headers: { connection: 'close' } })
  return {
    visit: async () => (await ask('/visit', 'POST')).json(),
    count: async () => (await ask('/count')).json(),
    page: async () => (await ask('/')).text(),
    kill() {
      child.kill('SIGKILL')
      return ended
    },
  }
}

t.test('Next.js builds an app beside a live store, and two servers share it', async (t) => {
  const project = newApp('next')
  const { db } = await openIn(t, join(project, 'data'), { shared: true })
  await db.put('visits', 10)
  await run(project, NEXT, 'build')
  await db.close()

  const first = await startNext(t, project)
  t.equal(await first.visit(), 11, 'one route writes')
  t.strictSame(await first.count(), { visits: 11, role: 'owner' }, 'the other reads it')
  t.match(await first.page(), '<p>Visits: 11</p>', 'and so does the page')

  const second = await startNext(t, project)
  t.strictSame(await second.count(), { visits: 11, role: 'attached' })
  t.equal(await second.visit(), 12, 'a second server writes')
  t.match(await first.page(), '<p>Visits: 12</p>', "the first one's page reads it")

  t.equal(await first.kill(), '', 'the first server has warned of nothing')
  t.equal(await second.visit(), 13, 'the second goes on without it')
  t.strictSame(await second.count(), { visits: 13, role: 'owner' })
  t.match(await second.page(), '<p>Visits: 13</p>')
  t.equal(await second.kill(), '', 'and has warned of nothing')
})

for (const [how, ssr, copies] of [
  ['leaves pactdb to Node', {}, 1],
  ['loads pactdb again too', { noExternal: ['pactdb'] }, 3],
]) {
  t.test(`Vite reloads a module that has the store open, and ${how}`, async (t) => {
    const printed = await run(newApp('vite'), 'reload.js', JSON.stringify(ssr))
    const seen = [1, 2, 3].map((edition) => [edition, 'owner', 3])
    t.strictSame(JSON.parse(printed), { seen, copies }, 'all editions use one engine')
  })
}

t.test('Vite bundles pactdb into a script, which attaches to a live store', async (t) => {
  const project = newApp('vite')
  await run(project, VITE, 'build', '--config', 'bundle.config.js')
  const { db } = await openIn(t, join(project, 'data'), { shared: true })
  t.equal(await run(project, 'dist/visit.js'), 'attached 1')
  t.equal(db.get('visits'), 1)
})

t.test("KeyvPact passes Keyv's own test suite", async (t) => {
  const report = JSON.parse(await run(newApp('keyv'), VITEST, 'run', '--reporter=json'))
  const results = report.testResults.flatMap(({ assertionResults }) => assertionResults)
  t.ok(results.length > 0, 'the suite has run')
  for (const { fullName, status } of results) t.equal(status, 'passed', fullName)
})
