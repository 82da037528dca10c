import {
  mkdirSync,
  readdirSync,
  renameSync,
  rmSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { Worker } from 'node:worker_threads'
import { once } from 'node:events'
import { open } from 'pactdb'
import t from 'tap'
import { outcome, sleep, times, until } from '../support/async.js'
import { ENTRY, startChild } from '../support/children.js'
import { FaultyDisk } from '../support/faulty-disk.js'
import { contents, newDirectory, newStore, openIn } from '../support/stores.js'

const FOREIGN_LEASE = 'pact-0123456789ab-0123456789ab.lease'

/** Tries to open the store each time that it is told to, and keeps it if it can. */
function contender(t, directory) {
  const main = async ({ open, say, hear }, directory) => {
    for (say('ready'); await hear();) {
      const written = open(directory).then((db) => db.put('owner', process.pid))
      say(
        await written.then(
          () => 'won',
          (error) => error.code,
        ),
      )
    }
  }
  return startChild(t, main, [directory])
}

async function race(children) {
  children.forEach((child) => child.tell())
  const results = await Promise.all(children.map((child) => child.next()))
  return {
    winners: children.filter((_, i) => results[i] === 'won'),
    losers: children.filter((_, i) => results[i] === 'PACT_LOCKED'),
  }
}

async function owner(t, directory) {
  const child = contender(t, directory)
  await child.next()
  await race([child])
  return child
}

function setLockTimes(directory, time) {
  const names = readdirSync(directory).filter((name) => /lease|sock/.test(name))
  for (const name of names) utimesSync(join(directory, name), time, time)
  return names.length
}

t.test(
  'of 20 processes one wins: at first, and over a dead owner, but not over a stopped one',
  async (t) => {
    const directory = newDirectory()
    let children = times(20, () => contender(t, directory))
    await Promise.all(children.map((child) => child.next()))
    for (let round = 0; round < 4; round++) {
      const { winners, losers } = await race(children)
      t.strictSame([winners.length, losers.length], [1, children.length - 1])
      winners[0].signal('SIGSTOP')
      setLockTimes(directory, new Date(0))
      t.equal((await race(losers)).losers.length, losers.length, 'however stale its lease looks')
      await winners[0].kill()
      children = losers
    }
  },
)

t.test("a dead owner's lock does not hold, even with its time in the future", async (t) => {
  const directory = newDirectory()
  await (await owner(t, directory)).kill()
  t.equal(setLockTimes(directory, new Date(Date.now() + 1e9)), 2)
  const { db } = await openIn(t, directory)
  await db.close()
  t.strictSame(readdirSync(directory), ['pact-000001.log', 'pact.seal'])
})

t.test('an owner whose lease was merely touched goes on writing', async (t) => {
  const { db, directory } = await newStore(t)
  setLockTimes(directory, new Date(0))
  await sleep(2200)
  t.equal(await outcome(db.put('k', 1)), 'ok')
})

t.test('one process cannot open a store twice, by any path, however long', async (t) => {
  const directory = join(newDirectory(), 'long'.repeat(50))
  const results = await Promise.allSettled(times(5, () => openIn(t, directory)))
  t.strictSame(results.map(({ reason }) => reason?.code).sort(), [
    ...times(4, () => 'PACT_LOCKED'),
    undefined,
  ])
  const link = join(newDirectory(), 'link')
  symlinkSync(directory, link)
  await t.rejects(open(link), { code: 'PACT_LOCKED' })
})

t.test('a worker holds the store until it is terminated', async (t) => {
  const directory = newDirectory()
  const source = `const { parentPort, workerData: [entry, directory] } = require('node:worker_threads')
    parentPort.on('message', () => {})
    import(entry).then(({ open }) => open(directory)).then(() => parentPort.postMessage('open'))`
  const worker = new Worker(source, {
    eval: true,
    workerData: [ENTRY, directory],
    execArgv: [],
    env: {},
  })
  await once(worker, 'message')
  await t.rejects(open(directory), { code: 'PACT_LOCKED' })
  await worker.terminate()
  t.equal(await outcome(openIn(t, directory)), 'ok')
})

t.test('an open that fails at any step leaks no lock, and the next succeeds', async (t) => {
  let failures = 0
  for (let step = 0, hasFired = true; hasFired; step++) {
    const directory = newDirectory()
    const disk = new FaultyDisk()
    disk.failCall(step, 'EIO')
    const first = await openIn(t, directory, {}, disk.open).catch((error) => error)
    hasFired = disk.calls.length > step
    if (first.db) await first.db.close()
    else failures += Number(first.code === 'PACT_IO')
    t.equal(await outcome(openIn(t, directory)), 'ok')
  }
  t.ok(failures > 10)
})

t.test("another host's lease is respected while it is renewed, by whatever clock", async (t) => {
  const directory = newDirectory()
  // Another kernel's socket refuses connections, as this file does.
  const foreign = [FOREIGN_LEASE, FOREIGN_LEASE.replace('lease', 'sock')]
  mkdirSync(join(directory, foreign[0]))
  writeFileSync(join(directory, foreign[1]), '')
  const slowClock = () => new Date(Date.now() - 3_600_000)
  const renew = () => utimesSync(join(directory, FOREIGN_LEASE), slowClock(), slowClock())
  renew()
  const renewal = setInterval(renew, 50)
  await t.rejects(open(directory), { code: 'PACT_LOCKED', message: /another host/ })
  clearInterval(renewal)
  t.strictSame(readdirSync(directory), foreign, 'its lock is left alone')

  await (await openIn(t, directory)).db.close()
  t.strictSame(readdirSync(directory), ['pact-000001.log', 'pact.seal'], 'until it stands still')
})

t.test('an owner whose directory was moved away leaves its successor alone', async (t) => {
  const old = await newStore(t)
  await old.db.put('old', 1)
  renameSync(old.directory, `${old.directory}-moved`)
  const { db, directory } = await openIn(t, old.directory)
  await db.put('new', 1)
  t.equal(await outcome(old.db.checkpoint()), 'PACT_LOCKED')
  await old.db.close()
  await db.checkpoint()
  await db.close()
  t.strictSame(contents((await openIn(t, directory)).db), { new: 1 })
})

t.test('an owner whose lease another host has taken stops writing', async (t) => {
  const { db, directory } = await newStore(t)
  await db.put('k', 1)
  rmSync(
    join(
      directory,
      readdirSync(directory).find((name) => name.endsWith('.lease')),
    ),
    { recursive: true },
  )
  await until(async () => (await outcome(db.put('k', 1))) !== 'ok')
  await t.rejects(db.put('k', 2), { code: 'PACT_LOCKED' })
  t.equal(db.get('k'), 1)
})

t.test('the lock installs no signal handler, and removes its lease at exit', async (t) => {
  const main = async ({ open, say }, directory) => {
    const before = process.eventNames()
    await open(directory)
    say(process.eventNames().filter((name) => !before.includes(name) && name !== 'exit'))
  }
  const directory = newDirectory()
  const child = startChild(t, main, [directory])
  t.strictSame([await child.next(), await child.exited], [[], 0])
  t.notMatch(readdirSync(directory).join(), /lease/)
})

t.test("a live owner's socket that was cleaned away does not let a second writer in", async (t) => {
  const { db, directory } = await newStore(t)
  const socket = readdirSync(directory).find((name) => name.endsWith('.sock'))
  rmSync(join(directory, socket))
  await t.rejects(open(directory), { code: 'PACT_LOCKED', message: /in this process\./ })
  await db.close()
  t.equal(await outcome(openIn(t, directory)), 'ok')
})

t.test('on a file system without sockets, an abstract one guards the store', async (t) => {
  const directory = newDirectory()
  const main = async ({ open, say, hear }, directory) => {
    const { Server } = await import('node:net')
    const { listen } = Server.prototype
    Server.prototype.listen = function (options, callback) {
      if (options.path.startsWith('\0')) return listen.call(this, options, callback)
      throw Object.assign(new Error('no sockets here'), { code: 'ENOTSUP' })
    }
    say(
      await open(directory).then(
        () => 'won',
        (error) => error.code,
      ),
    )
    await hear()
  }
  const first = startChild(t, main, [directory])
  t.equal(await first.next(), 'won')
  t.equal(await startChild(t, main, [directory]).next(), 'PACT_LOCKED')
  await first.kill()
  t.equal(await startChild(t, main, [directory]).next(), 'won')
})
