import { randomBytes } from 'node:crypto'
import { existsSync, mkdirSync, readdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { join, relative } from 'node:path'
import { pathToFileURL } from 'node:url'
import { PactError, verify } from 'pactdb'
import { federate } from 'pactdb/federation'
import t from 'tap'
import { outcome, times, until } from '../support/async.js'
import { contents, newDirectory, numbered, openIn } from '../support/stores.js'
import { add, atRest, contentsOf, holdingTransport, withNodes } from './support/nodes.js'

/** No wait in these tests may end by itself, however slow the machine. */
const timeout = 120_000
const ACCOUNTS = [
  ['x', 'A'],
  ['y', 'B'],
  ['z', 'C'],
]

const directoriesFor = (names) => Object.fromEntries([...names].map((n) => [n, newDirectory()]))
const filesIn = (directories) => Object.values(directories).flatMap((path) => readdirSync(path))
const totalOf = (objects) => Object.values(objects).reduce((sum, balance) => sum + balance)

function transfer(site, from, to, suffix = '') {
  return site.transaction(async (tx) => {
    await add(tx.at(ACCOUNTS[from][0]), ACCOUNTS[from][1] + suffix, -7)
    await add(tx.at(ACCOUNTS[to][0]), ACCOUNTS[to][1] + suffix, 7)
  })
}

function restore(t, directories) {
  const settings = ([name, directory]) => [name, { directory, objects: undefined }]
  const each = Object.fromEntries(Object.entries(directories).map(settings))
  return withNodes(t, Object.keys(directories), { each, timeout })
}

t.test('backups under a load of transfers add up, and federate again', async (t) => {
  const { w, x, y, z } = await withNodes(t, 'wxyz', { timeout })
  let [transfers, isOver] = [0, false]
  const clients = times(8, async (i) => {
    for (; !isOver; transfers++) await transfer([w, x, y, z][i % 4], i % 3, (i + 1) % 3, i % 6)
  })
  await until(() => transfers > 8)
  const sets = times(3, () => directoriesFor('xyz'))
  await Promise.all([w, x, z].map(({ node }, i) => node.backup(sets[i])))
  isOver = true
  await Promise.all(clients)

  for (const directories of sets) {
    t.hasStrict(await verify(directories.y), { ok: true })
    const { x, y, z } = await restore(t, directories)
    t.equal(totalOf(contentsOf(x, y, z)), 600)
    t.ok(y.db.size > 1, 'transfers are in it')
    await transfer(x, 1, 2)
    await atRest(x, y, z)
    t.hasStrict(contentsOf(x, y, z), { B: 193, C: 307 })
    t.strictSame([...x.warnings, ...y.warnings, ...z.warnings], [])
  }
})

t.test("each node's part of a backup is under that node's key", async (t) => {
  const keyed = () => ({ store: { encryption: { key: randomBytes(32) } } })
  const each = { x: keyed(), y: keyed() }
  const { x } = await withNodes(t, 'xy', { each, timeout })
  await transfer(x, 0, 1)
  const directories = directoriesFor('xy')
  await x.node.backup(directories)
  await t.rejects(verify(directories.x), { code: 'PACT_WRONG_KEY' })
  await t.rejects(verify(directories.y, each.x.store), { code: 'PACT_WRONG_KEY' })
  const copyOf = (name, recovery) => openIn(t, directories[name], { ...each[name].store, recovery })
  t.strictSame(contentsOf(await copyOf('x', 'log'), await copyOf('y', 'shadow')), { A: 93, B: 207 })
})

t.test('a decision that is done is not delivered again by the backup', async (t) => {
  const { x } = await withNodes(t, 'xy', { timeout })
  const directories = directoriesFor('x')
  await transfer(x, 0, 1)
  await x.node.backup(directories)
  t.equal((await restore(t, directories)).x.node.stats().undelivered, 0)
})

t.test('a directory may be a URL or a relative path, and need not exist', async (t) => {
  const { x } = await withNodes(t, 'xy', { timeout })
  const [a, b] = times(2, () => join(newDirectory(), 'new', 'a b'))
  const before = process.cwd()
  process.chdir(newDirectory())
  await x.node
    .backup({ x: pathToFileURL(a), y: relative('.', b) })
    .finally(() => process.chdir(before))
  t.strictSame(contents((await openIn(t, a, { recovery: 'log' })).db), { A: 100 })
  t.strictSame(contents((await openIn(t, b, { recovery: 'shadow' })).db), { B: 200 })
})

t.test('directories of the wrong shape are a TypeError', async (t) => {
  const { x } = await withNodes(t, 'xy', { timeout })
  const path = newDirectory()
  for (const wrong of [
    undefined,
    path,
    [path],
    {},
    new Map([['x', path]]),
    { x: 1 },
    { x: '' },
    { '': path },
    { x: new URL('pact://x/') },
    { x: path, y: pathToFileURL(path) },
    { x: path, y: join(path, 'y') },
  ]) {
    t.equal(await outcome(x.node.backup(wrong)), 'TypeError')
  }
  t.strictSame(readdirSync(path), [])
})

t.test('a wrong node or directory is named, and the others can be used again', async (t) => {
  const [mirror, taken, other] = times(3, newDirectory)
  const { x, y } = await withNodes(t, 'xy', { timeout, each: { y: { store: { mirror } } } })
  const directories = directoriesFor('xy')
  writeFileSync(join(taken, 'notes'), '')
  mkdirSync(join(y.directory, 'inner'))
  symlinkSync(join(y.directory, 'inner'), join(other, 'link'), 'junction')
  for (const [path, message] of [
    [taken, /node "y".*holds "notes"/],
    [x.directory, /node "y".*already holds a store/],
    [join(other, 'link'), /node "y".*not apart/],
    [join(mirror, 'inner'), /node "y".*not apart/],
  ]) {
    const backup = x.node.backup({ ...directories, y: path })
    await t.rejects(backup, { code: 'PACT_NOT_A_STORE', message })
  }
  const missing = x.node.backup({ ...directories, q: newDirectory() })
  await t.rejects(missing, { code: 'PACT_UNREACHABLE', message: /node "q"/ })
  t.strictSame([filesIn(directories), readdirSync(taken)], [[], ['notes']])
  await x.node.backup(directories)
})

t.test('of two backups into the same directories, one succeeds', async (t) => {
  const { x, y } = await withNodes(t, 'xy', { timeout })
  const directories = directoriesFor('xy')
  const ends = await Promise.all([x, y].map(({ node }) => outcome(node.backup(directories))))
  t.match(ends.sort().join(), /^PACT_(LOCKED|NOT_A_STORE),ok$/)
  const restored = await restore(t, directories)
  t.strictSame(contentsOf(restored.x, restored.y), { A: 100, B: 200 })
})

t.test('a directory that a backup is using is locked, and a leftover is not', async (t) => {
  for (const step of ['copy', 'keep']) {
    const transport = holdingTransport()
    const { x, y, z } = await withNodes(t, 'xyz', { timeout, transport })
    const directories = directoriesFor('y')
    const holding = transport.hold(step)
    const first = x.node.backup(directories)
    await holding
    const locked = { code: 'PACT_LOCKED', message: /in use.*name another directory\.$/ }
    await t.rejects(z.node.backup({ z: directories.y }), locked, step)
    transport.release()
    await first
    writeFileSync(join(directories.y, 'pact.partial'), '')
    await t.rejects(y.node.backup(directories), { code: 'PACT_NOT_A_STORE', message: /Remove it/ })
  }
})

t.test('a late discard spares another store, and makes no directory', async (t) => {
  const transport = holdingTransport()
  const { w, y } = await withNodes(t, 'wxyz', { timeout, transport })
  const directories = directoriesFor('xyz')
  const keeping = transport.hold('keep')
  const failure = outcome(w.node.backup(directories))
  await keeping
  rmSync(directories.z, { recursive: true })
  transport.release()
  await transport.hold('discard')
  const isKept = (path) => readdirSync(path).every((name) => !/partial|sock|lease/.test(name))
  for (const path of [directories.x, directories.y]) {
    await until(() => isKept(path))
    rmSync(path, { recursive: true })
  }
  await y.db.backup(directories.x)
  transport.release()
  t.equal(await failure, 'PACT_LOCKED')
  t.strictSame([directories.y, directories.z].filter(existsSync), [])
  t.strictSame(contents((await openIn(t, directories.x, { recovery: 'shadow' })).db), { B: 200 })
})

t.test("the transport's reason is in the message", async (t) => {
  const reasons = {
    y: (member) => member.delayed('y', new Error('the server is down')),
    z: (member) => member.refused('z', new PactError('PACT_UNREACHABLE', 'The link is closed.')),
  }
  const join = async (member) => ({
    send: (to) => queueMicrotask(() => reasons[to](member)),
    close: async () => undefined,
  })
  const { x } = await withNodes(t, 'x', { timeout: 50, transport: { join } })
  const failsWith = (name, message) =>
    t.rejects(x.node.backup(directoriesFor(name)), { code: 'PACT_UNREACHABLE', message })
  await failsWith('y', /"y"\. It did not answer within 50 ms \(the server is down\)\. Check/)
  await failsWith('z', /"z"\. It cannot be reached\. The link is closed\.$/)
})

t.test("closing the initiator's store in the midst of a copy leaves nothing", async (t) => {
  let closed
  const onProgress = ({ task }) => task === 'backup' && (closed ??= x.db.close())
  const each = { y: { store: { onProgress }, objects: numbered(2000) } }
  const { x } = await withNodes(t, 'xy', { timeout, each })
  const directories = directoriesFor('xy')
  await t.rejects(x.node.backup(directories), { code: 'PACT_CLOSED' })
  await closed
  t.strictSame(filesIn(directories), [])
  await t.rejects(x.node.backup(directories), { code: 'PACT_CLOSED' })
})

t.test('a node that closes lets go of its held commits and its directory', async (t) => {
  const transport = holdingTransport()
  const { x, y } = await withNodes(t, 'xyz', { timeout, transport })
  const directories = directoriesFor('y')
  const holding = transport.hold('copy')
  const failure = outcome(x.node.backup(directories))
  await holding
  const commit = y.transaction((tx) => tx.at('z').put('C', 0))
  await until(() => y.node.stats().messages.operation > 0 && y.node.stats().requests === 0)
  t.equal(y.node.stats().messages.canCommit, 0)
  await y.node.close()
  await commit
  t.strictSame(filesIn(directories), [])
  await federate(y.db, { name: 'y', transport, timeout })
  transport.release()
  t.equal(await failure, 'PACT_UNREACHABLE')
})
