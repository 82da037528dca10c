// Real processes, threads and users on one store.
import { once } from 'node:events'
import { chmodSync, chownSync, mkdtempSync, readdirSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Worker } from 'node:worker_threads'
import t from 'tap'
import { system } from '../../dist/engine/index.js'
import { openStore } from '../../dist/store/open-store.js'
import { isPending, times, turn, until } from '../support/async.js'
import { ENTRY, startChild } from '../support/children.js'
import { memberFiles, openMember, startMember } from '../support/members.js'
import { newDirectory, openIn } from '../support/stores.js'

const notRoot = process.getuid?.() !== 0 && 'needs root'

async function increment(db, count) {
  while (count-- > 0) await db.transaction((tx) => tx.update('n', (n = 0) => n + 1))
}

async function started(...args) {
  const member = startMember(...args)
  await member.opened
  return member
}

t.test('many make one store at once, and it outlives each owner’s death', async (t) => {
  const directory = join(newDirectory(), 'new')
  let members = times(5, () => startMember(t, directory))
  const roles = await Promise.all(members.map(({ opened }) => opened))
  t.strictSame(roles.sort(), ['attached', 'attached', 'attached', 'attached', 'owner'])
  let expected = 0
  while (members.length > 1) {
    const isOwner = await Promise.all(members.map(({ run }) => run((db) => db.role === 'owner')))
    const owner = members[isOwner.indexOf(true)]
    members = members.filter((member) => member !== owner)
    const work = members.map(({ run }) => run(increment, 20))
    await owner.run(async (db, least) => {
      while (!(db.get('n') > least)) await new Promise((resolve) => setTimeout(resolve, 1))
      void db.checkpoint()
    }, expected)
    await owner.kill()
    await Promise.all(work)
    // A write needs an owner, even if all the work was done before the kill.
    await members[0].run(increment, 1)
    expected += 20 * members.length + 1
    for (const { run } of members) t.equal(await run((db) => db.get('n')), expected)
  }
  t.equal(memberFiles(directory).length, 3, 'the files of the dead are gone')
  await members[0].kill()
  t.equal((await openIn(t, directory)).db.get('n'), expected)
  t.strictSame(memberFiles(directory), [])
})

t.test('the winner of a takeover dies before it has recovered the store', async (t) => {
  const directory = newDirectory()
  const owner = await openMember(t, directory)
  const doomed = startChild(
    t,
    async ({ open, say, hear }, directory) => {
      const onProgress = () => db && process.kill(process.pid, 'SIGKILL')
      let db
      db = await open(directory, { shared: true, onProgress })
      say(db.role)
      await hear()
    },
    [directory],
  )
  t.equal(await doomed.next(), 'attached')
  const { db, disk } = await openMember(t, directory)
  const held = disk.hold('lock')
  await owner.db.close()
  const written = db.put('a', 1)
  t.equal(await doomed.exited, 'SIGKILL')
  held.release()
  await written
  t.equal(db.role, 'owner')
})

t.test('beside a stopped owner, a store opens and reads, and its writes wait', async (t) => {
  const directory = newDirectory()
  const owner = await started(t, directory)
  await owner.run((db) => db.put('a', 1))
  owner.signal('SIGSTOP')
  const [{ db }, leaving] = [
    await openMember(t, directory),
    await openMember(t, directory, { lockTimeout: 20 }),
  ]
  t.strictSame([db.role, db.get('a')], ['attached', 1])
  await Promise.all([
    t.rejects(leaving.db.put('b', 1), { code: /PACT_CLOSED|PACT_OUTCOME_UNKNOWN/ }),
    leaving.db.close(),
  ])
  const written = db.put('a', 2)
  t.ok(await isPending(written))
  owner.signal('SIGCONT')
  await written
  t.strictSame([db.role, await owner.run((db) => db.get('a'))], ['attached', 2])
})

t.test('a member that is stopped during an election rejoins', async (t) => {
  const directory = newDirectory()
  const owner = await openMember(t, directory)
  const stopped = await started(t, directory)
  const { db } = await openMember(t, directory)
  stopped.signal('SIGSTOP')
  await owner.db.close()
  await db.put('n', 1)
  stopped.signal('SIGCONT')
  await stopped.run(increment, 1)
  t.strictSame([db.role, db.get('n')], ['owner', 2])
})

t.test('work in flight keeps a process alive, and an idle one exits without close', async (t) => {
  const directory = newDirectory()
  const owner = await started(t, directory, { lockTimeout: 600_000 })
  await owner.run((db) => (globalThis.tx = db.begin()).put('locked', 0))
  const script = (main) => startChild(t, main, [directory])
  const writer = script(async ({ open, say }, directory) => {
    const db = await open(directory, { shared: true })
    say(db.role)
    await db.put('locked', 1)
    say('written')
  })
  const watchers = [false, true].map((readOnly) =>
    startChild(
      t,
      async ({ open, say }, directory, readOnly) => {
        const watcher = (await open(directory, { shared: true, readOnly })).watch()
        say('watching')
        say((await watcher.next()).value)
      },
      [directory, readOnly],
    ),
  )
  for (const child of [writer, ...watchers]) await child.next()
  t.ok(await isPending(Promise.race([writer, ...watchers].map(({ exited }) => exited))))
  await owner.run(() => void setImmediate(process.exit))
  t.strictSame(await writer.rest(), ['written'])
  for (const { rest } of watchers) t.strictSame(await rest(), [[{ key: 'locked', value: 1 }]])
  for (const { exited } of [owner, writer, ...watchers]) t.equal(await exited, 0)
})

t.test('a worker thread that owns the store is terminated', async (t) => {
  const directory = newDirectory()
  const source = `import(${JSON.stringify(ENTRY)}).then(async ({ open }) => {
    const { parentPort, workerData } = require('node:worker_threads')
    const db = await open(workerData, { shared: true })
    await db.put('n', 1)
    parentPort.on('message', () => undefined).postMessage(db.role)
  })`
  const worker = new Worker(source, { eval: true, workerData: directory, execArgv: [] })
  t.strictSame(await once(worker, 'message'), ['owner'])
  const { db } = await openIn(t, directory, { shared: true, recovery: undefined })
  t.equal(db.role, 'attached')
  await Promise.all([increment(db, 20), worker.terminate()])
  await until(() => db.role === 'owner')
  t.equal(db.get('n'), 21)
})

t.test('fake timers hold up no call and no takeover', async (t) => {
  const directory = newDirectory()
  const owner = await openMember(t, directory)
  const member = await started(t, directory)
  await member.run(async () => (await import('node:test')).mock.timers.enable())
  await member.run(increment, 2)
  await owner.db.close()
  await member.run(increment, 2)
  t.strictSame(await member.run((db) => [db.role, db.get('n')]), ['owner', 4])
})

t.test('other users get what the files’ permissions give them', { skip: notRoot }, async (t) => {
  const directory = mkdtempSync(join(tmpdir(), 'pactdb-users-'))
  t.teardown(() => rmSync(directory, { recursive: true, force: true }))
  const plain = await openIn(t, directory)
  await plain.db.put('a', 1)
  await plain.db.close()
  chmodSync(directory, 0o777)
  const setMode = (mode) => {
    for (const name of readdirSync(directory)) {
      chownSync(join(directory, name), 4001, 4321)
      chmodSync(join(directory, name), mode)
    }
  }
  const [inGroup, stranger] = [4321, 4322].map((gid) => ({ uid: 4002, gid }))
  const denied = { code: 'PACT_IO', message: /EACCES/ }
  const connectToAll = async (_, paths) => {
    const { connect } = await import('node:net')
    const tryOne = (path) =>
      new Promise((resolve) => {
        connect(path, () => resolve('connected')).on('error', ({ code }) => resolve(code))
      })
    return Promise.all(paths.map(tryOne))
  }

  setMode(0o640)
  const owner = await openIn(t, directory, { shared: true })
  const sockets = memberFiles(directory)
    .filter((name) => name.endsWith('.member'))
    .map((name) => join(directory, name))
  for (const user of [inGroup, stranger]) {
    const member = startMember(t, directory, {}, user)
    await t.rejects(member.opened, denied)
    t.strictSame(await member.run(connectToAll, sockets), ['EACCES'])
  }
  await t.rejects(startMember(t, directory, { readOnly: true }, stranger).opened, denied)
  const view = await started(t, directory, { readOnly: true }, inGroup)
  await owner.db.put('a', 2)
  t.equal(await view.run((db) => db.get('a')), 2)
  await owner.db.close()

  setMode(0o660)
  const next = await openIn(t, directory, { shared: true })
  const writer = await started(t, directory, {}, inGroup)
  await writer.run((db) => db.put('a', 3))
  await next.db.close()
  await writer.run((db) => db.put('a', 4))
  t.equal(await view.run((db) => db.get('a')), 4)
})

t.test('the sockets follow a change of the files’ permissions', { skip: notRoot }, async (t) => {
  const directory = mkdtempSync(join(tmpdir(), 'pactdb-users-'))
  t.teardown(() => rmSync(directory, { recursive: true, force: true }))
  chmodSync(directory, 0o777)
  const change = (gid, mode) => {
    for (const name of readdirSync(directory).filter((name) => !/[0-9a-f]{24}/.test(name))) {
      chownSync(join(directory, name), 4001, gid)
      chmodSync(join(directory, name), mode)
    }
  }
  const user = { uid: 4002, gid: 4321 }
  // The owner's timers never fire unless the test calls them, so only a connection makes it look.
  const timers = new Set()
  const every = (_, callback) => (timers.add(callback), () => timers.delete(callback))
  const environment = { ...system, clock: { ...system.clock, every } }
  const opener = (path, options) => openStore(environment, path, options)
  const { db } = await openIn(t, directory, { shared: true }, opener)
  const socket = memberFiles(directory).find((name) => name.endsWith('.member'))
  const call = async (_, path) => {
    const { connect } = await import('node:net')
    return new Promise((resolve) => {
      const socket = connect(path).on('data', () => resolve(socket.destroy() && 'served'))
      socket.on('error', () => undefined).on('close', () => resolve('refused'))
    })
  }

  change(4321, 0o660)
  const newcomer = startMember(t, directory, { wait: 60_000 }, user)
  const ticking = setInterval(() => timers.forEach((callback) => callback()), 20)
  await newcomer.opened.finally(() => clearInterval(ticking))
  await newcomer.run((db) => db.put('a', 1).then(() => db.close()))
  t.equal(db.get('a'), 1, 'a user who is given the right attaches')

  for (const [how, gid, mode] of [
    ['chmod', 4321, 0o640],
    ['chown', 4322, 0o660],
  ]) {
    change(4321, 0o660)
    timers.forEach((callback) => callback())
    await turn().then(turn)
    t.equal(await newcomer.run(call, join(directory, socket)), 'served')
    change(gid, mode)
    t.equal(await newcomer.run(call, join(directory, socket)), 'refused', `not after a ${how}`)
  }
})
