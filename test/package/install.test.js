import { execFileSync } from 'node:child_process'
import { cpSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { join, relative } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { blocksIn, read, ROOT } from '../docs/pages.js'
import { newDirectory } from '../support/stores.js'

const TSC = join(ROOT, 'node_modules/typescript/bin/tsc')
const exampleIn = (page) => blocksIn(page).find(({ language }) => language === 'js').code
const [USERS, EXAMPLE] = blocksIn('README.md')
  .filter(({ language }) => language === 'js')
  .map(({ code }) => code)
const TYPED = EXAMPLE.replace("open('./data')", /(?<=`)open<.*?(?=`)/.exec(read('README.md'))[0])
const EXPECTED = '{ balance: 80 } { balance: 220 }\n'
const FEDERATION = `
  import { open, type PactError } from 'pactdb'
  import { federate, inProcess, tcp } from 'pactdb/federation'
  import type { Node, NodeStats, Procedure, TcpOptions, Transport } from 'pactdb/federation'

  export const overTcp = (secret: string): Transport => {
    const options: TcpOptions = { listen: '127.0.0.1:7001', peers: { y: '127.0.0.1:7002' }, secret }
    return tcp(options)
  }
  const withdraw: Procedure<number> = (tx, args: { account: string; amount: number }) =>
    tx.update(args.account, (balance = 200) => balance - args.amount)

  await using here = await open<number>('./x')
  await using there = await open<number>('./y')
  await using orders = await open<string>('./orders')
  const transport = inProcess()
  let closed: Node<number>
  {
    await using y = await federate(there, { name: 'y', transport, procedures: { withdraw } })
    await using x = await federate(here, {
      name: 'x',
      transport,
      procedures: {
        audit: async (tx, { key }: { key: string }) => (await tx.use('orders')).get(key),
      },
      participants: { orders },
    })
    await x.transaction(async (tx) => {
      await tx.put('A', 96)
      await tx.at('y').put('C', 304)
      const left: number = await tx.call<number>('y', 'withdraw', { account: 'B', amount: 3 })
      await tx.transaction(async (sub) => (await sub.use('orders')).put('last', 'order 17'))
      if (left > 0) return
      // @ts-expect-error: values are numbers
      await tx.at('y').put('C', 'text')
      // @ts-expect-error: there is no such participant
      await tx.use('other')
      // @ts-expect-error: orders are strings
      await (await tx.use('orders')).put('last', 17)
    })
    x.stats() satisfies NodeStats
    closed = y
  }
  console.log([here.get('A'), there.get('B'), there.get('C'), orders.get('last')].join(' '))
  console.log(await closed.transaction(() => 'open').catch((error: PactError) => error.code))`

const ENGINES = `
  import { etcd, type EtcdOptions } from 'pactdb/etcd'
  import type { FederateOptions } from 'pactdb/federation'
  import { nats } from 'pactdb/nats'

  export const optionsFor = (connection: Parameters<typeof nats>[0], cluster: EtcdOptions): FederateOptions =>
    ({ name: 'x', transport: nats(connection, { prefix: 'shop' }), decisions: etcd(cluster) })`

const COLLECTIONS = `
  import { open } from 'pactdb'
  import { collection, unchecked } from 'pactdb/collections'
  import { KeyvPact } from 'pactdb/keyv'

  await using db = await open('./shop')
  export const users = await collection(db, 'users', {
    schema: unchecked<{ id: number; email: string }>(),
    key: 'id',
    indexes: { email: { on: 'email', unique: true } },
  })
  await users.insert({ id: 1, email: 'ada@example.com' })
  // @ts-expect-error: there is no such index
  void users.by.name
  export const cache = new KeyvPact(db)
  await cache.set('greeting', 'hello')
  console.log(users.by.email.get('ada@example.com')?.id, await cache.get('greeting'))`

const LEVEL = `
  import { PactLevel as Level, type BatchOperation, type DatabaseOptions } from 'pactdb/level'

  const options: DatabaseOptions<string, number> = { valueEncoding: 'json', cacheSize: 1 }
  export const openPlain = () => new Level('./plain')
  export const theClass = Level
  class Counters extends Level<string, number> {}
  await using db: Level<string, number> = new Counters('./counters', options)
  const operations: BatchOperation<typeof db, string, number>[] = [{ type: 'put', key: 'a', value: 1 }]
  await db.batch(operations, { sync: true })
  await db.batch().put('b', 2).write({ sync: true })
  // @ts-expect-error: values are numbers
  void (() => db.put('c', 'text'))
  const values: number[] = await db.values({ highWaterMarkBytes: 1 }).all()
  console.log(db.location, values.join(), db instanceof Level)`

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

function compile(app, ...words) {
  const flags = ['--strict', '--declaration', '--module', 'nodenext', '--target', 'es2022']
  run(app, process.execPath, TSC, ...flags, ...words)
}

function tryExample(t, app, moreFiles = []) {
  const [firstLine, ...body] = TYPED.split('\n')
  writeFileSync(join(app, 'users.mjs'), USERS)
  t.equal(run(app, process.execPath, 'users.mjs'), 'Ada\n2\n')
  writeFileSync(join(app, 'bank.mjs'), EXAMPLE)
  t.equal(run(app, process.execPath, 'bank.mjs'), EXPECTED)
  const listed = run(app, 'node_modules/.bin/pactdb', 'list', './data')
  t.equal(listed, 'alice\t{"balance":80}\nbob\t{"balance":220}\n')
  writeFileSync(join(app, 'imports.mts'), TYPED)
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
    export const { recovery, snapshots } = db.stats()
    const participant: Participant<Branch> = db
    for (const [key] of db.range()) key.toUpperCase()
    console.log(await participant.inDoubt(), db.stats().transactions.open, db.size)`,
  )
  const files = ['imports.mts', 'requires.cts', 'typed.mts', ...moreFiles]
  compile(app, ...files)
  t.match(readFileSync(join(app, 'requires.cjs'), 'utf8'), 'require("pactdb")')
  t.equal(run(app, process.execPath, 'imports.mjs'), EXPECTED)
  t.equal(run(app, process.execPath, 'requires.cjs'), EXPECTED)
  t.equal(run(app, process.execPath, 'typed.mjs'), '[] 0 0\n')
}

/** Like those of `level`, its types need Node's. */
function tryLevelAndCommand(t, app) {
  writeFileSync(
    join(app, 'moving.mjs'),
    exampleIn('docs/guide/level.md').replace('./data', './moved'),
  )
  t.equal(run(app, process.execPath, 'moving.mjs'), 'alice { balance: 100 }\n')
  writeFileSync(join(app, 'level.mts'), LEVEL)
  compile(app, '--typeRoots', join(ROOT, 'node_modules/@types'), '--types', 'node', 'level.mts')
  t.equal(run(app, process.execPath, 'level.mjs'), './counters 1,2 true\n')
  const exported = "Object.keys(require('pactdb/level')).join()"
  t.equal(run(app, process.execPath, '-p', exported), 'PactLevel\n')

  t.notOk(readdirSync(join(app, 'node_modules')).includes('level'))
  const pactdb = (...words) => run(app, 'node_modules/.bin/pactdb', ...words)
  t.equal(pactdb('get', 'counters', 'b'), '"2"\n')
  t.throws(() => pactdb('export', 'counters', 'out', '--level'), { stderr: /npm install level/ })
}

function tryCollections(t, app) {
  t.equal(run(app, process.execPath, 'collections.mjs'), '1 hello\n')
  t.notOk(readdirSync(join(app, 'node_modules')).includes('keyv'))
  const exported = "Object.keys(require('pactdb/keyv')).join()"
  t.equal(run(app, process.execPath, '-p', exported), 'KeyvPact\n')
}

function tryFederation(t, app) {
  const print = (code) => run(app, process.execPath, '-p', code)
  t.equal(run(app, process.execPath, 'federation.mjs'), '96 197 304 order 17\nPACT_CLOSED\n')
  t.equal(print("Object.keys(require('pactdb/federation')).join()"), 'federate,inProcess,tcp\n')

  for (const entry of ['nats', 'etcd', 'postgres']) {
    t.equal(print(`Object.keys(require('pactdb/${entry}')).join()`), `${entry}\n`)
  }
  t.notMatch(readdirSync(join(app, 'node_modules')).join(), /\bpg\b|nats/, 'no client is installed')

  for (const folder of ['federation', 'adapters', 'cli', 'collections', 'indexing']) {
    rmSync(join(app, 'node_modules/pactdb/dist', folder), { recursive: true })
  }
  t.equal(print("typeof require('pactdb').open"), 'function\n', 'pactdb loads no other entry')
}

t.test(
  "the README's example compiles and runs from the tarball, with no native addon",
  async (t) => {
    const sources = copyOfSources()
    symlinkSync(join(ROOT, 'node_modules'), join(sources, 'node_modules'))
    run(sources, 'npm', 'pack')
    const tarball = readdirSync(sources).find((name) => name.endsWith('.tgz'))
    const app = install(join(sources, tarball), '--omit=optional')
    const files = readdirSync(join(app, 'node_modules'), { recursive: true })
    t.notOk(files.some((file) => file.endsWith('.node')))
    writeFileSync(join(app, 'federation.mts'), FEDERATION)
    writeFileSync(join(app, 'engines.mts'), ENGINES)
    writeFileSync(join(app, 'collections.mts'), COLLECTIONS)
    tryExample(t, app, ['federation.mts', 'engines.mts', 'collections.mts'])
    tryCollections(t, app)
    tryLevelAndCommand(t, app)
    tryFederation(t, app)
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
