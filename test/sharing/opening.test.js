// Who may open a shared store, with which options, and what several opens in one thread share.
import { randomBytes } from 'node:crypto'
import { cpSync, mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs'
import { existsSync, utimesSync, writeFileSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { open, PactError } from 'pactdb'
import { federate, inProcess } from 'pactdb/federation'
import t from 'tap'
import { system } from '../../dist/engine/index.js'
import { RELEASE } from '../../dist/sharing/open-shared.js'
import { openStore } from '../../dist/store/open-store.js'
import { collect, isPending, latch, times, until } from '../support/async.js'
import { FaultyDisk, systemError } from '../support/faulty-disk.js'
import { memberFiles, openMember } from '../support/members.js'
import { copyOfModule } from '../support/module-copy.js'
import { fileNames, newDirectory, newStore, openIn } from '../support/stores.js'

const SHARED = { shared: true }
const ROOT = new URL('../..', import.meta.url)

t.test('a store that is not shared has a role too', async (t) => {
  const { db, directory } = await newStore(t)
  t.equal(db.role, 'owner')
  t.equal((await openIn(t, directory, { readOnly: true })).db.role, 'attached')
  await t.rejects(open(directory, { shared: 1 }), { name: 'TypeError', message: /shared/ })
})

t.test('the first is the owner, the next attaches, and nothing stays behind', async (t) => {
  const directory = join(newDirectory(), 'a'.repeat(120))
  const [first, second] = [await openMember(t, directory), await openMember(t, directory)]
  t.strictSame([first.db.role, second.db.role], ['owner', 'attached'])
  await second.db.put('a', 1)
  t.equal(first.db.get('a'), 1)
  await Promise.all([first.db.close(), second.db.close()])
  t.strictSame(memberFiles(directory), [])
  t.equal((await openIn(t, directory)).db.get('a'), 1)
})

t.test('shared writers and others refuse each other, and name the option', async (t) => {
  const refusal = { code: 'PACT_LOCKED', message: /in this process\..*shared: true/ }
  const { db, directory } = await newStore(t)
  await t.rejects(openMember(t, directory), refusal)
  await Promise.all(times(2, () => t.rejects(openMember(t, directory), refusal)))
  t.strictSame(memberFiles(directory), [])

  const waiting = openMember(t, directory, { wait: 60_000 })
  t.ok(await isPending(waiting))
  await db.close()
  t.equal((await waiting).db.role, 'owner')
  await t.rejects(open(directory), { ...refusal, message: /It is shared.*shared: true/ })
})

t.test('a directory that open refuses is left as it was', async (t) => {
  const directory = newDirectory()
  await t.rejects(open(join(directory, 'x'), { ...SHARED, create: false }), {
    code: 'PACT_NOT_A_STORE',
  })
  writeFileSync(join(directory, 'notes.txt'), '')
  await t.rejects(open(directory, SHARED), { code: 'PACT_NOT_A_STORE' })
  t.strictSame(readdirSync(directory), ['notes.txt'])
})

t.test('a mount without sockets is refused', async (t) => {
  const directory = newDirectory()
  for (const broken of [
    { listen: () => Promise.reject(systemError('ENOTSUP')) },
    { connect: async () => 'dead' },
  ]) {
    const environment = { ...system, sockets: { ...system.sockets, ...broken } }
    await t.rejects(openStore(environment, directory, SHARED), {
      code: 'PACT_IO',
      message: /sockets do not work there.*without shared/,
    })
    t.strictSame(readdirSync(directory), [])
  }
})

for (const [where, opener] of [
  ['in another thread', openMember],
  ['in the same thread', (t, path, options) => openIn(t, path, { ...SHARED, ...options })],
]) {
  t.test(`options and keys must agree ${where}`, async (t) => {
    const [directory, mirror, key] = [newDirectory(), newDirectory(), randomBytes(32)]
    const agreed = {
      recovery: 'shadow',
      mirror,
      durability: 'relaxed',
      concurrency: 'locking',
      deadlock: 'wait-die',
      history: { maxAge: Infinity },
      encryption: { key },
    }
    await opener(t, directory, agreed)
    for (const [name, value] of [
      ['recovery', 'log'],
      ['mirror', newDirectory()],
      ['durability', 'strict'],
      ['concurrency', 'optimistic'],
      ['deadlock', 'detect'],
      ['history', false],
      ['history', { maxAge: 5 }],
      ['history', { directory: newDirectory() }],
    ]) {
      await t.rejects(opener(t, directory, { ...agreed, [name]: value }), {
        code: 'PACT_FORMAT',
        message: new RegExp(`is shared with (no )?${name}`),
      })
    }
    for (const encryption of [undefined, { key: randomBytes(32), previous: [key] }])
      await t.rejects(opener(t, directory, { ...agreed, encryption }), { code: 'PACT_WRONG_KEY' })
    const same = { ...agreed, mirror: pathToFileURL(mirror), history: true }
    await t.resolves((await opener(t, directory, same)).db.put('a', 1))

    const plain = await opener(t, newDirectory())
    await t.rejects(opener(t, plain.directory, { encryption: { key } }), { code: 'PACT_FORMAT' })
  })
}

t.test('a first owner that is slow to open is waited for, within wait', async (t) => {
  const [disk, directory] = [new FaultyDisk(), newDirectory()]
  const held = disk.hold('sync')
  const first = openStore({ ...system, disk: disk.wrap(system.disk) }, directory, SHARED)
  await held.reached
  const patient = openMember(t, directory, { recovery: undefined })
  await t.rejects(openMember(t, directory, { wait: 30 }), { code: 'PACT_LOCKED', message: /30 ms/ })
  t.ok(await isPending(patient))
  held.release('EIO')
  await t.rejects(first)
  t.equal((await patient).db.role, 'owner', 'and one that fails leaves the store to the next')
})

/** Starts to open a store as a member. Unlike `openMember`, it gives the disk at once. */
function beginOpening(t, directory, options, parts) {
  const disk = new FaultyDisk()
  const environment = { ...system, disk: disk.wrap(system.disk), ...parts }
  const opener = (path, all) => openStore(environment, path, all)
  return { disk, opened: openIn(t, directory, { ...SHARED, ...options }, opener) }
}

t.test('a first owner that stalls before it has its mark is waited for', async (t) => {
  const directory = newDirectory()
  const first = beginOpening(t, directory)
  const held = first.disk.hold('open', /\.owner$/)
  await held.reached
  let hours = 0
  const clock = { ...system.clock, now: () => system.clock.now() + 3_600_000 * hours }
  const { disk, opened } = beginOpening(t, directory, {}, { clock })
  const triedOften = latch()
  disk.intercept = ({ method }, proceed) => {
    if (method === 'lock' && ++hours === 5) triedOften.open()
    return proceed()
  }
  await Promise.race([triedOften, opened]).finally(() => held.release())
  t.strictSame([(await first.opened).db.role, (await opened).db.role], ['owner', 'attached'])
})

t.test('a newcomer does not keep the options of a member that is leaving', async (t) => {
  const last = await openMember(t, newDirectory(), { durability: 'relaxed' })
  const newcomer = beginOpening(t, last.directory, { durability: 'relaxed' })
  const copying = newcomer.disk.hold('write', /\.options$/)
  await copying.reached
  const leaving = last.disk.hold('remove', /\.member$/)
  const closed = last.db.close()
  await leaving.reached
  const next = beginOpening(t, last.directory, { durability: 'strict' })
  // The copy is hidden, as if the next owner had listed the directory before it was made.
  next.disk.intercept = async ({ method }, proceed) =>
    method === 'list' ? (await proceed()).filter((name) => !name.endsWith('.options')) : proceed()
  await next.opened
  copying.release()
  await t.rejects(newcomer.opened, { code: 'PACT_FORMAT', message: /durability/ })
  leaving.release()
  await closed
})

t.test('a dead owner whose socket is closed to this user does not hide the living', async (t) => {
  const { directory } = await openMember(t, newDirectory())
  const dead = `pact-${'0'.repeat(24)}`
  for (const ending of ['member', 'owner']) writeFileSync(join(directory, `${dead}.${ending}`), '')
  const connect = (path) =>
    path.includes(dead) ? Promise.reject(systemError('EACCES')) : system.sockets.connect(path)
  const { opened } = beginOpening(t, directory, {}, { sockets: { ...system.sockets, connect } })
  await t.resolves((await opened).db.put('a', 1))
})

t.test('an owner whose socket is closed to this user is waited for, and then named', async (t) => {
  const { directory } = await openMember(t, newDirectory())
  const name = memberFiles(directory).find((file) => file.endsWith('.member'))
  let [refusalsLeft, seconds] = [10, 0]
  const connect = (path) =>
    path.endsWith(name) && refusalsLeft-- > 0
      ? Promise.reject(systemError('EACCES'))
      : system.sockets.connect(path)
  const sockets = { ...system.sockets, connect }
  const still = { ...system.clock, now: () => 0 }
  const { db } = await beginOpening(t, directory, {}, { sockets, clock: still }).opened
  t.equal(db.role, 'attached')
  await db.close()
  refusalsLeft = Infinity
  const clock = { ...system.clock, now: () => 1000 * seconds++ }
  await t.rejects(beginOpening(t, directory, {}, { sockets, clock }).opened, {
    code: 'PACT_LOCKED',
    message: /may not connect to its owner's socket/,
  })
})

t.test('a socket that a crash left half made is removed in time', async (t) => {
  const directory = newDirectory()
  const [old, recent] = ['0', '1'].map((digit) =>
    join(directory, `pact-${digit.repeat(24)}.member.tmp`),
  )
  for (const path of [old, recent]) mkdirSync(join(path, 's'), { recursive: true })
  utimesSync(old, 0, 0)
  await openMember(t, directory)
  t.strictSame([existsSync(old), existsSync(recent)], [false, true])
})

t.test('a copy of a live directory is a store of its own', async (t) => {
  const { db, directory } = await openMember(t, newDirectory())
  await db.put('a', 1)
  const copy = newDirectory()
  for (const name of fileNames(directory).filter((name) => !name.endsWith('.lease')))
    cpSync(join(directory, name), join(copy, name))
  await db.put('a', 2)
  t.equal((await openMember(t, copy, { readOnly: true })).db.get('a'), 1)
  const other = await openMember(t, copy)
  await other.db.put('b', 1)
  t.strictSame([other.db.role, other.db.get('a'), db.get('b')], ['owner', 1, undefined])
  t.equal(memberFiles(copy).length, 3)
})

t.test('opens in one thread share an engine, and each has its own close', async (t) => {
  const directory = newDirectory()
  const link = join(newDirectory(), 'link')
  symlinkSync(directory, link)
  const options = { ...SHARED, lockTimeout: 50 }
  const [{ db: a }, { db: b }] = await Promise.all(
    [directory, link].map((path) => openIn(t, path, options)),
  )
  t.strictSame([a.role, b.role], ['owner', 'owner'])
  const [ofA, ofB] = [collect(a.watch()), collect(b.watch())]
  const [manualOfA, manualOfB] = [a.begin(), b.begin()]
  await Promise.all([manualOfA.put('x', 1), manualOfB.put('y', 1)])
  const endless = a.transaction(latch)
  const written = a.put('a', 1)

  await Promise.all([a.close(), written, t.rejects(endless, { code: 'PACT_CLOSED' })])
  const { position } = a
  t.throws(() => a.get('a'), { code: 'PACT_CLOSED' })
  await t.rejects(manualOfA.commit(), { code: 'PACT_CLOSED' })
  await manualOfB.commit()
  await b.put('x', 2)
  t.equal(a.position, position)
  await b.close()
  t.strictSame([(await ofA).length, (await ofB).length], [1, 3])
  t.equal((await openIn(t, directory)).db.size, 3, 'the last close has freed the directory')
})

t.test('close waits for a commit under way, however short lockTimeout is', async (t) => {
  const owner = await openMember(t, newDirectory(), { lockTimeout: 1 })
  // Long timers never fire, so that a slow machine cannot exhaust the patience.
  const after = (delay, callback) => system.clock.after(delay < 1000 ? delay : 600_000, callback)
  const { db } = await beginOpening(t, owner.directory, {}, { clock: { ...system.clock, after } })
    .opened
  const slow = owner.disk.hold('sync')
  const written = db.put('a', 1)
  await slow.reached
  const closed = db.close()
  t.ok(await isPending(written))
  slow.release()
  await t.resolves(Promise.all([written, closed]))
})

t.test('a store that is closing can be opened again at once, with other options', async (t) => {
  const { db, directory } = await newStore(t, SHARED)
  void db.put('a', 1)
  void db.close()
  const next = await openIn(t, directory, { ...SHARED, durability: 'relaxed' })
  t.strictSame([next.db.role, next.db.get('a')], ['owner', 1])
})

t.test('each open hears of the engine’s warnings, and of its own alone', async (t) => {
  const a = await newStore(t, SHARED)
  const b = await openIn(t, a.directory, SHARED)
  a.db.get('a', { sync: true })
  await b.db.backup(join(a.directory, 'inside'))
  const codes = ({ warnings }) => warnings.map(({ code }) => code)
  t.strictSame(codes(a), ['PACT_OPTION_IGNORED', 'PACT_BACKUP_INSIDE'])
  t.strictSame(codes(b), ['PACT_BACKUP_INSIDE'])
})

t.test(
  'copies of the module share an engine and its errors, unless their releases differ',
  async (t) => {
    t.equal(RELEASE, JSON.parse(readFileSync(new URL('package.json', ROOT))).version)
    const { db, directory } = await newStore(t, SHARED)
    const copy = await copyOfModule()
    const { db: twin } = await openIn(t, directory, SHARED, copy.open)
    t.equal(twin.role, 'owner')
    const error = await twin.put('a', Symbol()).catch((thrown) => thrown)
    t.ok(error instanceof copy.PactError && error instanceof PactError)
    t.notOk(error instanceof class extends PactError {} || new Error() instanceof PactError)
    await twin.transaction((tx) => tx.put('a', { n: 1 }))
    t.strictSame(db.get('a'), { n: 1 })

    const { db: other } = await openIn(t, directory, SHARED, (await copyOfModule('99.0.0')).open)
    t.strictSame([other.role, other.get('a')], ['attached', { n: 1 }])
  },
)

t.test('members with another protocol are refused', async (t) => {
  const { directory } = await openMember(t, newDirectory())
  const name = memberFiles(directory).find((file) => file.endsWith('.options'))
  writeFileSync(join(directory, name), '{"version":2}')
  await t.rejects(openMember(t, directory), { code: 'PACT_FORMAT', message: /version of pactdb/ })
})

t.test('a directory that is removed and made again is another store', async (t) => {
  const owner = await newStore(t, SHARED)
  const { directory } = owner
  const attached = await openMember(t, directory)
  await attached.db.put('old', 1)
  rmSync(directory, { recursive: true })
  mkdirSync(directory)
  const { db } = await openIn(t, directory, SHARED)
  t.strictSame([db.role, db.size], ['owner', 0])
  await t.rejects(owner.db.put('a', 1), { code: 'PACT_LOCKED' })
  await owner.db.close().catch(() => undefined)
  await t.rejects(attached.db.put('a', 1), { code: /PACT_LOCKED|PACT_OUTCOME_UNKNOWN/ })
  await t.rejects(attached.db.put('a', 1), { code: 'PACT_LOCKED', message: /moved or removed/ })
  await db.put('new', 1)
  t.equal(db.size, 1)
})

t.test('a message over the limit ends that connection alone', async (t) => {
  const { directory } = await openMember(t, newDirectory())
  const name = memberFiles(directory).find((file) => file.endsWith('.member'))
  const { db } = await openMember(t, directory)
  const socket = connect(join(directory, name)).on('error', () => undefined)
  socket.resume().write(Buffer.from('7fffffff', 'hex'))
  await until(() => socket.destroyed)
  await db.put('large', Buffer.alloc(3 << 20, 1))
  t.equal(db.get('large').length, 3 << 20)
})

t.test('a live view follows, watches, refuses writes, and never owns', async (t) => {
  const { db, directory } = await openMember(t, newDirectory())
  const files = memberFiles(directory)
  const { db: view } = await openIn(t, directory, { ...SHARED, readOnly: true })
  t.strictSame(memberFiles(directory), files)
  const watcher = view.watch()
  const first = watcher.next()
  await db.put('a', 1)
  t.strictSame((await first).value, [{ key: 'a', value: 1 }])
  await t.rejects(view.put('a', 2), { code: 'PACT_READ_ONLY' })
  await t.rejects(view.checkpoint(), { code: 'PACT_READ_ONLY' })
  await t.rejects(
    view.transaction((tx) => tx.put('a', 2)),
    { code: 'PACT_READ_ONLY' },
  )
  await db.close()
  t.equal(await view.transaction((tx) => tx.get('a')), 1)
  await view.flush()

  await (await openMember(t, directory)).db.put('a', 3)
  t.strictSame([view.role, view.get('a')], ['attached', 3])
  t.strictSame((await watcher.next()).value, [{ key: 'a', value: 3 }])
})

t.test('a federation refuses a shared store', async (t) => {
  const { db } = await newStore(t, SHARED)
  const refusal = { name: 'TypeError', message: /shared store.*federation/ }
  await t.rejects(federate(db, { name: 'a', transport: inProcess() }), refusal)
  t.throws(() => db.begin({ id: 'x' }), refusal)
})
