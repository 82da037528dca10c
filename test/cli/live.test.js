// The command beside a program that shares its store.
import { randomBytes } from 'node:crypto'
import { existsSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { open } from 'pactdb'
import t from 'tap'
import { latch, until } from '../support/async.js'
import { memberFiles, openMember, startMember } from '../support/members.js'
import { contents, newDirectory, newStore, openIn } from '../support/stores.js'
import { jsonLines, pactdb, prepareIn, storeWith } from './support.js'

const newShared = (t, options) => newStore(t, { shared: true, ...options })
const linesOf = (objects) =>
  Object.entries(objects)
    .map(([key, value]) => `${JSON.stringify({ key, value })}\n`)
    .join('')

/** Starts the command. `says` resolves once its stderr matches, and rejects if it ends first. */
function start(t, args, options) {
  let [child, stderr] = [undefined, '']
  const ended = pactdb(args, { ...options, onSpawn: (spawned) => (child = spawned) })
  t.teardown(() => child.kill('SIGKILL'))
  child.stderr.on('data', (chunk) => (stderr += chunk))
  const says = (pattern) =>
    new Promise((resolve, reject) => {
      const check = () => pattern.test(stderr) && resolve()
      child.stderr.on('data', check)
      check()
      void ended.then(() => reject(new Error(`The command ended with: ${stderr}`)))
    })
  return { child, ended, says }
}

function keyFile(key) {
  const path = `${newDirectory()}.key`
  writeFileSync(path, key)
  return path
}

for (const recovery of ['log', 'shadow']) {
  t.test(`commands work with a mirror, history and a key, on '${recovery}'`, async (t) => {
    const [key, mirror] = [randomBytes(32), newDirectory()]
    const options = { recovery, mirror, history: true, encryption: { key } }
    const { db, directory } = await newShared(t, options)
    const file = keyFile(key)
    const run = async (name, args = [], input = '') => {
      const result = await pactdb([name, directory, ...args, '--key-file', file], { input })
      t.match(result, { code: 0, stderr: name === 'resolve' ? /by hand/ : /^$/ }, name)
      return result.stdout
    }
    await db.put('old', 'x'.repeat(100_000))
    await prepareIn(db, 'order-17', { seat: 'taken' })
    await Promise.all([
      run('put', ['a', '1']),
      run('delete', ['old']),
      run('import', ['-'], linesOf({ b: { n: 2 } })),
      run('resolve', ['order-17', 'commit']),
    ])
    const expected = { a: 1, b: { n: 2 }, seat: 'taken' }
    t.strictSame([contents(db), db.role], [expected, 'owner'])
    const sizes = JSON.parse(await run('checkpoint', ['--json']))
    t.ok(sizes.diskBytes < sizes.diskBytesBefore)
    t.match(await run('verify'), /^No damage/)
    t.equal(memberFiles(directory).length, 3, "only the owner's files are left")
    const { db: copy } = await openIn(t, mirror, { readOnly: true, recovery, encryption: { key } })
    t.strictSame(contents(copy), expected)
  })
}

t.test('a key is not rotated under a live store', async (t) => {
  const key = randomBytes(32)
  const { directory } = await newShared(t, { encryption: { key } })
  const keys = ['--key-file', keyFile(randomBytes(32)), '--key-file', keyFile(key)]
  t.match(await pactdb(['checkpoint', directory, ...keys]), { code: 10, stderr: /first close/ })
})

t.test('beside a writer without shared, the option is named', async (t) => {
  const { db, directory } = await newStore(t, { recovery: 'log' })
  const { position } = db
  const refused = { code: 5, stderr: /shared: true/ }
  t.match(await pactdb(['put', directory, 'a', '1']), refused)
  t.match(await pactdb(['transactions', directory]), refused)
  const watch = start(t, ['watch', directory, '--limit', '1'])
  await watch.says(/Watching/)
  await db.put('a', 1)
  await watch.says(/shared: true/)
  await db.close()
  t.match(await watch.ended, { code: 0, stdout: 'put a' }, 'it goes on once that writer has gone')
  const late = await pactdb(['watch', directory, '--after', position])
  t.match(late, { code: 11, stdout: /^$/, stderr: 'no history keeps them' })
  t.match(await pactdb(['transactions', directory, '--json']), { code: 0, stdout: /^\[\]\n$/ })
})

t.test('a stopped owner is named, Ctrl-C ends the wait, and its death does too', async (t) => {
  const directory = await storeWith({})
  const owner = startMember(t, directory)
  await owner.opened
  const pid = await owner.run(() => process.pid)
  owner.signal('SIGSTOP')
  const commands = [
    start(t, ['put', directory, 'a', '1']),
    start(t, ['import', directory, '-'], { input: linesOf({ b: 2 }) }),
    start(t, ['import', directory, '-', '--json'], { input: linesOf({ c: 3 }) }),
  ]
  const waiting = new RegExp(`Waiting for the owner of .*process ${pid}\\b.*Ctrl-C`)
  await Promise.all(commands.map(({ says }) => says(waiting)))
  // On a slow machine, a command may say that before it has joined.
  await until(() => memberFiles(directory).filter((name) => name.endsWith('.member')).length === 4)
  const [put, imported, stopped] = commands
  stopped.child.kill('SIGINT')
  const { code, stdout } = await stopped.ended
  t.match([code, JSON.parse(stdout)], ['SIGINT', { complete: false, records: 0 }])

  await owner.kill()
  t.match(await put.ended, { code: 0 })
  t.match(await imported.ended, { code: 0, stdout: 'Imported 1 record.' })
  t.strictSame(contents((await openIn(t, directory)).db), { a: 1, b: 2 })
})

t.test(
  'transactions shows who waits for whom, and an import keeps what it waited for',
  async (t) => {
    const { db, directory } = await newShared(t, { lockTimeout: Infinity })
    const [key, label] = ['k\x1b[2J', 'pay\n\x1b[31m']
    const tx = db.begin({ label })
    await tx.put(key, 'ours')
    const input = linesOf({ [key]: 'theirs', other: 1 })
    const importing = start(t, ['import', directory, '-', '--on-duplicate', 'skip'], { input })
    await importing.says(new RegExp(`Waiting for the key "k.*of process ${process.pid} holds`))

    t.match(JSON.parse((await pactdb(['transactions', directory, '--json'])).stdout), [
      { process: process.pid, id: tx.id, label, ageMs: Number, tries: 1 },
      { process: importing.child.pid, label: 'pactdb import', waitingFor: { key, holder: tx.id } },
    ])
    const { stdout } = await pactdb(['transactions', directory])
    t.match(stdout.split('\n'), [
      /^PROCESS +ID +LABEL +AGE +TRIES +WAITING FOR$/,
      String.raw`"pay\n\u001b[31m"`,
      String.raw`"k\u001b[2J", held by ${tx.id}`,
    ])

    await tx.commit()
    t.match(await importing.ended, { code: 0, stdout: 'added 1 key, and skipped 1 duplicate' })
    t.strictSame(contents(db), { [key]: 'ours', other: 1 })
  },
)

t.test('resolve says so if another process decides first', async (t) => {
  const { db, disk, directory } = await openMember(t, newDirectory())
  await prepareIn(db, 'order-17', { seat: 'taken' })
  const held = disk.hold('write', /\.(log|versions)$/)
  const aborted = db.abortPrepared('order-17')
  await held.reached
  const resolving = start(t, ['resolve', directory, 'order-17', 'commit'])
  await resolving.says(/by hand/)
  held.release()
  await aborted
  t.match(await resolving.ended, { code: 1, stdout: /^$/, stderr: /Another process has decided/ })
})

t.test('watch prints what history prints, through a change of owner', async (t) => {
  const { db, directory } = await newShared(t, { history: true })
  const flags = ['--after', db.position, '--prefix', 'a', '--json', '--limit', '3']
  await db.put('a1', 1)
  const watch = start(t, ['watch', directory, ...flags])
  await watch.says(/Watching/)
  await db.put('b', 1)
  await db.transaction((tx) => Promise.all([tx.delete('a1'), tx.put('a2', 1), tx.put('c', 1)]))
  await db.close()
  const next = await open(directory, { shared: true })
  await next.put(Buffer.from([0x61, 0xff]), 1)
  await next.close()
  const { code, stdout } = await watch.ended
  const kept = jsonLines((await pactdb(['history', directory, ...flags])).stdout).slice(1)
  t.strictSame([code, jsonLines(stdout), kept.length], [0, kept, 3])
})

t.test('watch ends at Ctrl-C, and when its reader has gone', async (t) => {
  const { db, directory } = await newShared(t)
  const [read, unread] = [start(t, ['watch', directory]), start(t, ['watch', directory])]
  await Promise.all([read.says(/Watching/), unread.says(/Watching/)])
  const printed = latch()
  read.child.stdout.once('data', printed.open)
  unread.child.stdout.destroy()
  await until(() => unread.child.stdout.closed)
  await db.put('a\x1b', 1)
  t.match(await unread.ended, { code: 0 })
  await printed
  read.child.kill('SIGINT')
  t.match(await read.ended, { code: 'SIGINT', stdout: String.raw`put "a\u001b"` })
})

t.test('with no owner, a stopped process does not hold up the command', async (t) => {
  const { db, directory } = await newShared(t)
  const stopped = startMember(t, directory)
  await stopped.opened
  stopped.signal('SIGSTOP')
  await db.close()
  t.match(await pactdb(['put', directory, 'a', '1']), { code: 0 })
  stopped.signal('SIGCONT')
  const after = await stopped.run((db) => db.put('b', 2).then(() => [db.role, db.get('a')]))
  t.strictSame(after, ['owner', 1])
})

t.test('with no owner, commands take turns on a shared store, and views follow', async (t) => {
  const { db, directory } = await newShared(t)
  await prepareIn(db, 'order-17', { seat: 'taken' })
  await db.close()
  const view = await openIn(t, directory, { shared: true, readOnly: true })
  const watcher = view.db.watch()
  const keys = ['a', 'b', 'c', 'd']
  const ends = await Promise.all([
    pactdb(['import', directory, '-'], { input: linesOf({ a: 1 }) }),
    ...keys.slice(1).map((key) => pactdb(['put', directory, key, '1'])),
  ])
  t.strictSame(
    ends.map(({ code }) => code),
    [0, 0, 0, 0],
  )
  const heard = []
  while (heard.length < keys.length) heard.push((await watcher.next()).value[0].key)
  t.strictSame([heard.sort(), view.warnings, memberFiles(directory)], [keys, [], []])
  t.ok(existsSync(join(directory, 'pact.published')), 'the store still counts as shared')
  t.match(await pactdb(['put', directory, 'seat', '1']), { code: 5, stderr: /pactdb resolve/ })
})

t.test('watch fails when its store has been removed', async (t) => {
  const directory = await storeWith({})
  const watch = start(t, ['watch', directory])
  await watch.says(/Watching/)
  rmSync(directory, { recursive: true })
  const { code, stderr } = await watch.ended
  t.match([code > 0, stderr], [true, /could not be read|holds no store/])
})
