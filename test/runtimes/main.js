// Runs the README's examples and the core under Bun and Deno. Those are large downloads, so it runs
// on demand: `npm run test:runtimes`.
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { promisify } from 'node:util'
import t from 'tap'
import { blocksIn, ROOT } from '../docs/pages.js'
import { newProject } from '../docs/project.js'
import { promisedOutput } from '../docs/scripts.js'
import { newDirectory } from '../support/stores.js'

const BIN = join(ROOT, '.ci/runtimes/node_modules/.bin')
const PROGRAMS = join(import.meta.dirname, 'programs.js')
const NODE = [process.execPath]
// These flags and variables keep both runtimes off the network and out of the home directory.
const RUNTIMES = {
  Bun: [join(BIN, 'bun'), 'run', '--no-install'],
  Deno: [join(BIN, 'deno'), 'run', '--allow-all', '--no-lock', '--cached-only'],
}
const env = {
  PATH: process.env.PATH,
  HOME: newDirectory(),
  NO_COLOR: '1',
  DO_NOT_TRACK: '1',
  DENO_NO_UPDATE_CHECK: '1',
}

/** Resolves with what the program printed. A warning on stderr is a failure. */
async function run([command, ...flags], words, cwd) {
  const { stdout, stderr } = await promisify(execFile)(command, [...flags, ...words], { env, cwd })
  if (stderr !== '') throw new Error(stderr)
  return stdout.trim()
}

/** Resolves once the writer has made some commits. `kill` resolves with the last that it told of. */
async function startWriter(t, [command, ...flags], directory, recovery) {
  const words = [...flags, PROGRAMS, 'countForever', directory, recovery]
  const child = spawn(command, words, { env, stdio: ['ignore', 'pipe', 'inherit'] })
  t.teardown(() => child.kill('SIGKILL'))
  const closed = once(child, 'close')
  let acknowledged = 0
  await new Promise((resolve, reject) => {
    createInterface(child.stdout).on('line', (line) => {
      acknowledged = Number(line)
      if (acknowledged >= 20) resolve()
    })
    closed.then(([code]) => reject(new Error(`The writer ended with ${code}`)), reject)
  })
  return {
    async kill() {
      child.kill('SIGKILL')
      await closed
      return acknowledged
    },
  }
}

async function checkLockAndRecovery(t, writerRuntime, openerRuntime, recovery) {
  const directory = newDirectory()
  const tryToOpen = () => run(openerRuntime, [PROGRAMS, 'tryToOpen', directory])
  const writer = await startWriter(t, writerRuntime, directory, recovery)
  t.equal(await tryToOpen(), 'PACT_LOCKED', 'a second writer is refused')

  const acknowledged = await writer.kill()
  const [left, right] = JSON.parse(await tryToOpen())
  t.ok(left >= acknowledged, 'a kill loses no acknowledged commit', { left, acknowledged })
  t.equal(right, left, 'and tears none')
}

async function checkTakeover(t, [command, ...flags], successorRuntime, recovery) {
  const directory = newDirectory()
  const words = [...flags, PROGRAMS, 'own', directory, recovery]
  const owner = spawn(command, words, { env, stdio: ['ignore', 'pipe', 'inherit'] })
  t.teardown(() => owner.kill('SIGKILL'))
  const { value: role } = await createInterface(owner.stdout)[Symbol.asyncIterator]().next()
  t.equal(role, 'owner')
  t.equal(await run(successorRuntime, [PROGRAMS, 'takeOver', directory]), 'done')
}

/** Bun prints an object on several lines, with a comma after its last field. */
const onOneLine = (text) => text.trim().replace(/,?\s+/g, ' ')

for (const [name, runtime] of Object.entries(RUNTIMES)) {
  t.test(`${name} runs the README's examples`, async (t) => {
    const project = newProject()
    writeFileSync(join(project, 'package.json'), '{}')
    for (const { code } of blocksIn('README.md').filter(({ language }) => language === 'js')) {
      writeFileSync(join(project, 'example.mjs'), code)
      const printed = await run(runtime, ['example.mjs'], project)
      t.equal(onOneLine(printed), onOneLine(promisedOutput({ code })))
    }
  })

  for (const recovery of ['log', 'shadow']) {
    for (const program of ['values', 'mirror', 'transactions', 'watch', 'level', 'collections']) {
      t.test(`${name}, '${recovery}': ${program}`, async (t) => {
        t.equal(await run(runtime, [PROGRAMS, program, newDirectory(), recovery]), 'done')
      })
    }
    t.test(`${name}, '${recovery}': the lock, and recovery from a kill`, (t) =>
      checkLockAndRecovery(t, runtime, runtime, recovery),
    )
  }
  t.test(`${name} opens after Node`, (t) => checkLockAndRecovery(t, NODE, runtime, 'log'))
  t.test(`Node opens after ${name}`, (t) => checkLockAndRecovery(t, runtime, NODE, 'log'))
  t.test(`${name} attaches to Node, and takes over`, (t) => checkTakeover(t, NODE, runtime, 'log'))
  t.test(`Node attaches to ${name}, and takes over`, (t) =>
    checkTakeover(t, runtime, NODE, 'shadow'),
  )
}
