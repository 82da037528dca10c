// Runs the command from the layout that pnpm makes with hoist=false, in which a package finds its
// dependencies only by its real path.
import { cpSync, existsSync, mkdirSync, readFileSync, realpathSync, symlinkSync } from 'node:fs'
import { dirname, join } from 'node:path'
import t from 'tap'
import { newDirectory } from '../support/stores.js'
import { entriesOf, fileWith, newPath, recordLines, storeWith } from './import-support.js'
import { inShell } from './support.js'

t.jobs = 2

const ROOT = join(import.meta.dirname, '../..')
const project = realpathSync(newDirectory())

/** Copies a package and all that it needs, each to a place of its own, and returns its path. */
function install(name, from, { parts = ['.'], peers = [] } = {}) {
  const { version, dependencies = {} } = JSON.parse(readFileSync(join(from, 'package.json')))
  const place = `${name.replace('/', '+')}@${version}`
  const modules = join(project, 'node_modules/.pnpm', place, 'node_modules')
  const directory = join(modules, name)
  if (existsSync(directory)) return directory
  // The sources of LevelDB are many, and only its compiled addon is needed.
  const filter = (path) => !/(node_modules|deps)$/.test(path)
  for (const part of parts) {
    cpSync(join(from, part), join(directory, part), { recursive: true, filter })
  }
  for (const dependency of [...Object.keys(dependencies), ...peers]) {
    link(install(dependency, locate(dependency, from)), join(modules, dependency))
  }
  return directory
}

function locate(name, from) {
  const path = join(from, 'node_modules', name)
  return existsSync(path) ? realpathSync(path) : locate(name, dirname(from))
}

function link(target, path) {
  mkdirSync(dirname(path), { recursive: true })
  symlinkSync(target, path)
}

const installed = install('pactdb', ROOT, { parts: ['dist', 'package.json'], peers: ['level'] })
link(installed, join(project, 'node_modules/pactdb'))

function run(line, args, options) {
  const env = { NODE: process.execPath, NODE_PATH: '' }
  const pactdb = 'pactdb() { "$NODE" node_modules/pactdb/dist/cli/main.js "$@"; }'
  return inShell(`${pactdb}; ${line}`, args, { cwd: project, env, ...options })
}

const file = fileWith(recordLines(1))

for (const [what, line] of Object.entries({
  'import from a pipe': 'cat "$2" | pactdb import "$1" -',
  // Node gives a child a socket for its stdin.
  'import from a socket': 'pactdb import "$1" -',
  'import from a named pipe':
    'mkfifo "$1.fifo"; cat "$2" >"$1.fifo" & pactdb import "$1" "$1.fifo"',
  'put from a pipe': 'printf 0 | pactdb put "$1" k0 -',
})) {
  t.test(what, async (t) => {
    const store = newPath()
    t.has(await run(line, [store, file], { input: recordLines(1) }), { code: 0, stderr: '' })
    t.strictSame(await entriesOf(store), [['k0', 0]])
  })
}

t.test('export to LevelDB and import from it, with a pipe for stdout', async (t) => {
  const [from, level, to] = [await storeWith([['a', 'x']]), newDirectory(), newPath()]
  const line = 'pactdb export "$1" "$2" --level | cat; pactdb import "$3" "$2" | cat'
  t.has(await run(line, [from, level, to]), { code: 0, stderr: '' })
  t.strictSame(await entriesOf(to), [['a', 'x']])
})

t.test('a program that has looked at its stdin can still open a store', async (t) => {
  const store = newPath()
  const program = `import { fstatSync } from 'node:fs'
    import { open } from 'pactdb'
    fstatSync(0)
    const db = await open(process.argv[1])
    await db.put('a', 1)
    await db.close()`
  const line = 'echo | "$NODE" --input-type=module -e "$1" "$2"'
  t.has(await run(line, [program, store]), { code: 0, stderr: '' })
  t.strictSame(await entriesOf(store), [['a', 1]])
})
