import { execFileSync } from 'node:child_process'
import { cpSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join, relative } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { newDirectory } from '../support/stores.js'

const ROOT = join(import.meta.dirname, '../..')
const TSC = join(ROOT, 'node_modules/typescript/bin/tsc')
const EXAMPLE = /```ts\n(.*?)```/s.exec(readFileSync(join(ROOT, 'README.md'), 'utf8'))[1]
const EXPECTED = '{ balance: 80 } { balance: 220 }\n'

/** Without the test runner's loaders and colours. */
function run(cwd, ...words) {
  const script = 'unset NODE_OPTIONS FORCE_COLOR; exec "$@"'
  return execFileSync('sh', ['-c', script, 'sh', ...words], {
    cwd,
    encoding: 'utf8',
    stdio: 'pipe',
  })
}

/** The sources as they are now, apart from the build that the other tests are using. */
function copyOfSources() {
  const copy = newDirectory()
  const isSource = (path) =>
    !/(^|\/)(node_modules|dist|\.git|\.tap|\.redis)$/.test(relative(ROOT, path))
  cpSync(ROOT, copy, { recursive: true, filter: isSource })
  return copy
}

function install(specifier, ...flags) {
  const app = newDirectory()
  writeFileSync(join(app, 'package.json'), '{}')
  run(app, 'npm', 'install', '--prefer-offline', ...flags, specifier)
  return app
}

function tryExample(t, app) {
  const [firstLine, ...body] = EXAMPLE.split('\n')
  writeFileSync(join(app, 'imports.mts'), EXAMPLE)
  writeFileSync(
    join(app, 'requires.cts'),
    `${firstLine}\nvoid (async () => {${body.join('\n')}})()`,
  )
  writeFileSync(
    join(app, 'typed.mts'),
    `import { open, type Branch, type Participant } from 'pactdb'
    await using db = await open<number>('./typed')
    {
      using snapshot = db.snapshot()
      await using tx = db.begin()
      await tx.put('k', snapshot.size)
      // @ts-expect-error: values are numbers
      await tx.put('k', 'text')
    }
    const participant: Participant<Branch> = db
    for (const [key] of db.range()) key.toUpperCase()
    console.log(await participant.inDoubt(), db.stats().transactions.open, db.size)`,
  )
  const files = ['imports.mts', 'requires.cts', 'typed.mts']
  run(
    app,
    process.execPath,
    TSC,
    '--strict',
    '--module',
    'nodenext',
    '--target',
    'es2022',
    ...files,
  )
  t.match(readFileSync(join(app, 'requires.cjs'), 'utf8'), 'require("pactdb")')
  t.equal(run(app, process.execPath, 'imports.mjs'), EXPECTED)
  t.equal(run(app, process.execPath, 'requires.cjs'), EXPECTED)
  t.equal(run(app, process.execPath, 'typed.mjs'), '[] 0 0\n')
}

t.test(
  "the README's example compiles and runs from the tarball, with no native addon",
  async (t) => {
    const sources = copyOfSources()
    symlinkSync(join(ROOT, 'node_modules'), join(sources, 'node_modules'))
    run(sources, 'npm', 'pack')
    const tarball = readdirSync(sources).find((name) => name.endsWith('.tgz'))
    const app = install(join(sources, tarball), '--omit=optional')
    t.notOk(readdirSync(join(app, 'node_modules')).includes('msgpackr-extract'))
    tryExample(t, app)
  },
)

t.test("the README's example compiles and runs from a git URL", async (t) => {
  const sources = copyOfSources()
  const identity = [
    '-c',
    'user.name=test',
    '-c',
    'user.email=test@example.com',
    '-c',
    'commit.gpgsign=false',
  ]
  run(sources, 'git', 'init')
  run(sources, 'git', 'add', '.')
  run(sources, 'git', ...identity, 'commit', '-m', 'All sources')
  tryExample(t, install(`git+${pathToFileURL(sources).href}`))
})
