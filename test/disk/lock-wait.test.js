import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { hostname } from 'node:os'
import { join } from 'node:path'
import { Worker } from 'node:worker_threads'
import { open } from 'pactdb'
import t from 'tap'
import { isPending, outcome, times } from '../support/async.js'
import { ENTRY, startChild } from '../support/children.js'
import { newDirectory, newStore, openIn } from '../support/stores.js'
import { lockFiles, startWriter } from '../support/writers.js'

t.test('the error names the holder', async (t) => {
  const { db, directory } = await newStore(t)
  const own = { code: 'PACT_LOCKED', message: /is open for writing in this process\. / }
  await t.rejects(open(directory), own)

  const source = `const { parentPort, workerData: [entry, directory] } = require('node:worker_threads')
    import(entry).then(({ open }) => open(directory)).catch((e) => parentPort.postMessage(e.message))`
  const options = { eval: true, workerData: [ENTRY, directory], execArgv: [], env: {} }
  t.match((await once(new Worker(source, options), 'message'))[0], own.message, 'also in a thread')

  await db.close()
  const { pid } = await startWriter(t, directory)
  await t.rejects(open(directory), { message: `in process ${pid} on host "${hostname()}". ` })
})

t.test("a holder's record is escaped, cut or passed over, whatever it holds", async (t) => {
  const directory = newDirectory()
  ;(await startWriter(t, directory)).signal('SIGSTOP')
  const lease = lockFiles(directory).find((name) => name.endsWith('.lease'))
  const record = (pid, host) => JSON.stringify({ pid, host, pidNamespace: '' })
  for (const [text, message] of [
    [record(7, '\x1b[2J\n\u202e'), 'in process 7 on host "\\u001b[2J\\n\\u202e". '],
    [record(7, 'x'.repeat(500)), `on host "${'x'.repeat(300)}…". `],
    [record('\x1b', 'h'), 'in this or another process. '],
    ['null', 'in this or another process. '],
    ['['.repeat(1e6), 'in this or another process. '],
  ]) {
    writeFileSync(join(directory, lease, 'holder'), text)
    await t.rejects(open(directory), { code: 'PACT_LOCKED', message })
  }
})

t.test('wait ends with the error, or with all that the last writer wrote', async (t) => {
  const directory = newDirectory()
  const first = await startWriter(t, directory)
  const waiting = openIn(t, directory, { wait: Infinity })
  const start = performance.now()
  await t.rejects(open(directory, { wait: 150 }), {
    message: new RegExp(`in process ${first.pid} on host.* waited 150 ms`),
  })
  t.ok(performance.now() - start >= 150)
  t.ok(await isPending(waiting))
  await first.put()
  await first.kill()
  t.equal((await waiting).db.size, 1)
})

t.test('a process stays alive while it waits, and no longer', async (t) => {
  const { db, directory } = await newStore(t)
  const main = ({ open, say }, directory) => {
    for (const wait of [Infinity, 1e9]) {
      void open(directory, { wait }).then((db) => db.close().then(() => say('opened')))
    }
    void open(directory, { wait: 300 }).catch((error) => say(error.code))
  }
  const child = startChild(t, main, [directory])
  t.equal(await child.next(), 'PACT_LOCKED')
  await db.close()
  t.strictSame([await child.rest(), await child.exited], [['opened', 'opened'], 0])
})

t.test("wait covers the mirror's lock, and only a lock", async (t) => {
  const [directory, mirror] = [newDirectory(), newDirectory()]
  await (await openIn(t, directory, { mirror })).db.close()
  const { db } = await openIn(t, mirror)
  await t.rejects(open(directory, { mirror, wait: 20 }), { code: 'PACT_LOCKED', message: mirror })
  t.strictSame(lockFiles(directory), [])
  const waiting = openIn(t, directory, { mirror, wait: Infinity })
  t.ok(await isPending(waiting))
  await db.close()
  t.equal(await outcome(waiting), 'ok')
  t.equal(
    await outcome(open(newDirectory(), { create: false, wait: Infinity })),
    'PACT_NOT_A_STORE',
  )
})

t.test('waiters that name a pair in opposite orders all get their turn', async (t) => {
  const pair = [newDirectory(), newDirectory()]
  await (await openIn(t, pair[0], { mirror: pair[1] })).db.close()
  const count = async (i) => {
    const { db } = await openIn(t, pair[i % 2], { mirror: pair[1 - (i % 2)], wait: Infinity })
    const n = (db.get('n') ?? 0) + 1
    await db.put('n', n)
    await db.close()
    return n
  }
  t.strictSame((await Promise.all(times(6, count))).sort(), [1, 2, 3, 4, 5, 6])
})

/** Says how `count` opens at once ended, and how many requests they made of the system. */
async function openTogether({ open, say }, directory, count, options) {
  const { createHook } = await import('node:async_hooks')
  let requests = 0
  createHook({ init: (_, type) => (requests += Number(type !== 'PROMISE')) }).enable()
  const use = (db) => options.wait && db.close()
  const opens = Array.from({ length: count }, () => open(directory, options).then(use))
  const codes = (await Promise.allSettled(opens)).map(({ reason }) => reason?.code)
  const among = (code) => codes.filter((other) => other === code).length
  say({ requests, opened: among(undefined), locked: among('PACT_LOCKED') })
}

for (const [name, few, optionsOf] of [
  ['opens', 20, () => ({})],
  ['opens with a mirror', 20, () => ({ mirror: newDirectory() })],
  ['opens that wait', 6, () => ({ wait: 200_000 })],
]) {
  t.test(`ten times as many ${name} make at most 15 times the requests`, async (t) => {
    const requests = []
    for (const count of [few, 10 * few]) {
      const options = optionsOf()
      const result = await startChild(t, openTogether, [newDirectory(), count, options]).next()
      const opened = options.wait ? count : 1
      t.match(result, { opened, locked: count - opened })
      requests.push(result.requests)
    }
    t.ok(requests[1] <= 15 * requests[0], `${requests.join(' and ')} requests`)
  })
}
