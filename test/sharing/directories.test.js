// A shared store whose directories are reached through links, replaced, or named wrongly.
import { randomBytes } from 'node:crypto'
import { mkdirSync, renameSync, rmSync, symlinkSync, unlinkSync, writeFileSync } from 'node:fs'
import { readFileSync, realpathSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { until } from '../support/async.js'
import { startChild } from '../support/children.js'
import { openMember, startMember } from '../support/members.js'
import { contents, newDirectory, newestFile, openIn } from '../support/stores.js'

const VIEW = { readOnly: true }

/** Makes a link to a directory, as a release has to the data that all releases share. */
function linkTo(directory) {
  const link = join(newDirectory(), 'link')
  symlinkSync(directory, link, 'junction')
  return link
}

function canRead(db) {
  try {
    return db.size >= 0
  } catch {
    return false
  }
}

t.test('the links by which the store, its mirror and its history were opened may go', async (t) => {
  const root = newDirectory()
  for (const name of ['data', 'mirror', 'history']) mkdirSync(join(root, name))
  const optionsVia = (link) => ({
    mirror: join(link, 'mirror'),
    history: { directory: join(link, 'history') },
  })
  const openVia = (link, more) =>
    openMember(t, join(link, 'data'), { ...optionsVia(link), ...more })
  const [old, current] = [linkTo(root), linkTo(root)]
  await (await openVia(old, { shared: false })).db.close()
  const members = [await openVia(old), await openVia(old), await openVia(old, VIEW)]
  const [owner, heir, view] = members.map(({ db }) => db)
  const { db } = await openVia(current)
  const { position } = db
  unlinkSync(old)
  await db.put('a', 1)
  await db.checkpoint()
  await Promise.all([db.close(), owner.close()])
  await heir.put('b', 2)
  await heir.checkpoint()
  t.strictSame(contents(view), { a: 1, b: 2 })
  t.match((await heir.changes({ after: position }).next()).value.changes, [{ key: 'a' }])
  t.strictSame(
    members.flatMap(({ warnings }) => warnings),
    [],
  )
})

t.test(
  'a module behind a link, as pnpm makes, loads by its real path after a shared open',
  async (t) => {
    const [root, packages] = [newDirectory(), newDirectory()]
    symlinkSync(packages, join(root, 'link'), 'junction')
    writeFileSync(join(packages, 'linked.cjs'), 'exports.name = __filename')
    const main = async ({ open, say }, directory, url) => {
      await open(directory, { shared: true })
      say({ name: (await import(url)).name })
    }
    const url = pathToFileURL(join(root, 'link', 'linked.cjs')).href
    // Node goes wrong only on a path whose start it has resolved before.
    writeFileSync(join(root, 'first.cjs'), '')
    const flags = ['--import', pathToFileURL(join(root, 'first.cjs')).href]
    const child = startChild(t, main, [newDirectory(), url], { flags })
    t.strictSame(await child.next(), { name: realpathSync(join(packages, 'linked.cjs')) })
  },
)

for (const fate of ['replaced', 'removed']) {
  t.test(`watchers end and reads fail in every role when the store is ${fate}`, async (t) => {
    const directory = newDirectory()
    const owner = await openMember(t, directory)
    const all = [owner, await openMember(t, directory), await openMember(t, directory, VIEW)]
    await owner.db.put('a', 'old')
    const ends = all.map(({ db }) =>
      db
        .watch()
        .next()
        .catch((error) => error),
    )
    const [moved, backup] = [`${directory}.old`, newDirectory()]
    if (fate === 'removed') rmSync(directory, { recursive: true })
    else {
      const other = await openIn(t, newDirectory())
      await other.db.close()
      renameSync(directory, moved)
      renameSync(other.directory, directory)
    }
    const [ownersEnd, ...others] = await Promise.all(ends)
    t.match(ownersEnd, { code: 'PACT_LOCKED', message: /moved/ })
    for (const end of others) t.match(end, { code: 'PACT_IO' })
    for (const { db } of all) {
      t.throws(() => db.get('a'), { code: /^PACT_(LOCKED|IO)$/ })
      const read = db.transaction((tx) => tx.get('a'))
      await t.rejects(read, { code: /^PACT_(LOCKED|IO)$/ })
    }
    t.match(owner.warnings, [{ code: 'PACT_SYNC_FAILED', message: /backup\(\)/ }])
    await owner.db.backup(backup)
    t.strictSame(contents((await openIn(t, backup)).db), { a: 'old' })
    if (fate === 'removed') return
    const { db } = await openMember(t, moved, { wait: 60_000 })
    await db.put('b', 1)
    t.strictSame(contents(db), { a: 'old', b: 1 }, 'the old owner has let go of the store')
  })
}

t.test('a view whose directory comes back can be watched again', async (t) => {
  const { db, directory } = await openMember(t, newDirectory())
  await db.close()
  const view = (await openMember(t, directory, VIEW)).db
  const ended = view.watch().next()
  renameSync(directory, `${directory}.away`)
  await t.rejects(ended, { code: 'PACT_IO' })
  renameSync(`${directory}.away`, directory)
  const next = view.watch().next()
  await (await openMember(t, directory)).db.put('a', 1)
  t.strictSame((await next).value, [{ key: 'a', value: 1 }])
})

t.test('the watchers of a view end when the key has been rotated', async (t) => {
  const [key, next] = [randomBytes(32), randomBytes(32)]
  const { db, directory } = await openMember(t, newDirectory(), { encryption: { key } })
  await db.close()
  const view = await openMember(t, directory, { ...VIEW, encryption: { key } })
  const ended = t.rejects(view.db.watch().next(), { code: 'PACT_WRONG_KEY' })
  const rotating = await openMember(t, directory, { encryption: { key: next, previous: [key] } })
  await rotating.db.checkpoint()
  await ended
})

t.test('an owner that has stopped writing and stays is named to the others', async (t) => {
  const directory = newDirectory()
  const [owner, { db }] = [await openMember(t, directory), await openMember(t, directory)]
  const before = readFileSync(newestFile(directory))
  await db.put('a', 1)
  writeFileSync(newestFile(directory), before)
  await t.rejects(owner.db.checkpoint().then(() => owner.db.put('b', 1)))
  await t.rejects(owner.db.put('b', 1))
  await until(() => owner.warnings.some(({ message }) => /until the store is closed/.test(message)))
  await t.rejects(db.put('c', 1), { message: new RegExp(`owner, process ${process.pid}\\b`) })
})

t.test('a mirror that is opened as a store, and a wrong directory, are named', async (t) => {
  const mirror = newDirectory()
  await openMember(t, newDirectory(), { mirror })
  await t.rejects(openMember(t, mirror), { code: 'PACT_LOCKED', message: /mirror of a shared/ })
  const directory = newDirectory()
  for (const options of [{ history: { directory } }, { mirror: directory }])
    await t.rejects(openMember(t, directory, options), { name: 'TypeError', message: /of its own/ })
})

for (const recovery of ['log', 'shadow']) {
  t.test(`a view goes on after a writer without shared is killed, on '${recovery}'`, async (t) => {
    const directory = newDirectory()
    const writer = startMember(t, directory, { recovery, shared: false })
    await writer.opened
    const { db, warnings } = await openMember(t, directory, { ...VIEW, recovery })
    await writer.run((db) => db.put('a', 1))
    await until(() => warnings.length > 0)
    t.throws(() => db.get('a'), { code: 'PACT_LOCKED' })
    await writer.kill()
    await until(() => canRead(db))
    t.equal(db.get('a'), 1)
  })
}
