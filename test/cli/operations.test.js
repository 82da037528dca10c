import { appendFileSync, readFileSync, rmSync, statSync, truncateSync } from 'node:fs'
import { join } from 'node:path'
import { open } from 'pactdb'
import { federate, inProcess } from 'pactdb/federation'
import t from 'tap'
import { inspect } from '../../dist/cli/engine.js'
import { findingToJson } from '../../dist/cli/log-json.js'
import {
  contents,
  crashImage,
  damaged,
  newDirectory,
  newestFile,
  newStore,
  openIn,
  readFiles,
} from '../support/stores.js'
import {
  intoClosedPipe,
  jsonLines,
  NO_TERMINAL,
  onTerminal,
  pactdb,
  prepareIn,
  storeWith,
  withSetup,
} from './support.js'

t.jobs = 3

const nodeFixture = (name) =>
  crashImage(join(import.meta.dirname, '../../fixtures/federation-v1', name))

function asLog(code, stdout) {
  const records = jsonLines(stdout)
  const all = (type) => records.filter((record) => record.type === type)
  return { code, records, all, keys: all('commit').map(({ writes }) => writes[0].key) }
}

async function logOf(directory) {
  const { code, stdout } = await pactdb(['log', directory, '--json'])
  return asLog(code, stdout)
}

/** The same without a process, for the many variations of one case. */
async function quickLogOf(directory) {
  let text = ''
  for await (const found of inspect(directory)) text += `${[...findingToJson(found)].join('')}\n`
  return asLog(undefined, text)
}

/** A commit for each of the keys a to f, whose values come to share a shape. */
async function sixCommits(t, recovery) {
  const store = await newStore(t, { recovery })
  for (const key of 'abcdef') await store.db.put(key, { name: `value ${key}` })
  return store
}

function flip(text) {
  return (bytes) => (bytes[typeof text === 'number' ? text : bytes.lastIndexOf(text)] ^= 1)
}

t.test('log shows every kind of entry, beside the writer', async (t) => {
  const { db, directory } = await sixCommits(t, 'log')
  await db.checkpoint()
  const tx = db.begin()
  await tx.get('read me')
  for await (const [key] of tx.range({ gte: 'f' })) await tx.delete(key)
  await tx.put(Buffer.of(0xff), { name: 1n })
  await tx.prepare('order-17')
  const [{ since }] = db.inDoubt()
  await db.commitPrepared('order-17')
  await db.put('g', [1])

  const [{ code, records }, text] = await Promise.all([
    logOf(directory),
    pactdb(['log', directory]),
  ])
  const [file, checkpoint, shapes, prepare, decision, commit, ...more] = records
  const path = newestFile(directory)
  t.strictSame([code, more], [0, []])
  t.strictSame(file, { type: 'file', file: path, recovery: 'log', bytes: statSync(path).size })
  t.hasStrict(checkpoint, { type: 'checkpoint', offset: 64, objects: 6 })
  t.hasStrict(shapes, { type: 'shapes', first: 0, shapes: [['name']] })
  t.hasStrict(prepare, { type: 'prepare', id: 'order-17', since: since.toISOString() })
  t.ok(prepare.readKeys.includes('read me'))
  t.strictSame(prepare.readRanges, [{ gte: 'f' }])
  t.strictSame(prepare.writes, [
    { type: 'delete', key: 'f' },
    {
      type: 'put',
      key: { $pact: 'Buffer', value: '/w==' },
      value: { name: { $pact: 'BigInt', value: '1' } },
    },
  ])
  t.hasStrict(decision, { type: 'decision', id: 'order-17', outcome: 'committed' })
  t.strictSame(commit.writes, [{ type: 'put', key: 'g', value: [1] }])
  t.equal(readFileSync(path).toString('latin1', commit.offset + 6, commit.offset + 7), 'g')
  for (const line of [
    '64  checkpoint of 6 objects',
    'read "read me"\n',
    'delete f\n',
    'put 0xff = {"name":',
    `${decision.offset}  decision "order-17" committed\n`,
    'put g = [1]\n',
  ])
    t.match(text.stdout, line)
})

t.test('log goes on past damage, and tells it from a torn tail', async (t) => {
  const { db, directory } = await sixCommits(t, 'log')
  const [unsealed, torn] = [damaged(directory, flip('name')), damaged(directory, flip('value f'))]
  await db.close()
  const [cut, gone] = [crashImage(directory), crashImage(directory)]
  truncateSync(newestFile(cut), statSync(newestFile(cut)).size - 1)
  rmSync(newestFile(gone))
  const sealed = damaged(directory, flip('name'))
  const logs = {
    torn: await logOf(torn),
    sealed: await logOf(sealed),
    unsealed: await quickLogOf(unsealed),
    cut: await quickLogOf(cut),
    gone: await quickLogOf(gone),
    headless: await quickLogOf(damaged(directory, flip(30))),
  }
  const summary = ({ keys, all }) => [keys.join(''), all('damage').length, all('torn-tail').length]
  t.strictSame([logs.torn.code, logs.sealed.code], [0, 6])
  t.strictSame(summary(logs.torn), ['abcde', 0, 1])
  t.strictSame(summary(logs.sealed), ['abcef', 1, 0])
  t.strictSame(summary(logs.cut), ['abcde', 2, 0])
  t.strictSame(summary(logs.headless), ['abcdef', 1, 0])
  t.match(logs.gone.records, [{ type: 'damage', message: /^the file is missing$/ }])

  const lastWrite = ({ all }) => all('commit').at(-1).writes[0]
  t.strictSame(lastWrite(logs.sealed).value, { name: 'value f' }, "by the seal's spare shapes")
  t.strictSame(lastWrite(logs.unsealed), { type: 'undecodable', key: 'f' })
  const refusal = await open(sealed, { readOnly: true }).catch((error) => error)
  t.match(logs.sealed.all('damage'), [{ file: refusal.file, offset: refusal.offset }])
})

t.test('log shows the roots and statuses of a version store', async (t) => {
  const { db, directory } = await sixCommits(t, 'shadow')
  await prepareIn(db, 'order-17', { seat: { name: 'x' } })
  const live = await quickLogOf(directory)
  const end = statSync(newestFile(directory)).size
  await db.close()
  const torn = crashImage(directory)
  appendFileSync(newestFile(torn), 'half a frame')
  const newer = live.all('root').find(({ current }) => current)
  const [withTail, slot, page, text] = await Promise.all([
    quickLogOf(torn),
    quickLogOf(damaged(directory, flip(4096 * (newer.slot + 1)))),
    logOf(damaged(directory, flip('order-17'))),
    pactdb(['log', nodeFixture('shadow')]),
  ])

  t.strictSame(
    live.records.map(({ type }) => type),
    ['file', 'root', 'root', 'shapes', 'prepare'],
  )
  t.hasStrict(newer, { end, objects: 6 })
  t.strictSame(live.all('prepare')[0].writes, [{ type: 'put', key: 'seat', value: { name: 'x' } }])
  t.strictSame(withTail.all('damage'), [])
  t.match(withTail.all('torn-tail'), [{ offset: end, bytes: 12 }])
  t.match(slot.all('damage'), [{ offset: 4096 * (newer.slot + 1) }])
  t.strictSame(slot.all('unreadable-slot'), [{ type: 'unreadable-slot', slot: newer.slot }])
  t.match(slot.all('root').at(-1), { current: true, end })
  t.equal(slot.all('prepare').length, 1)
  t.strictSame([page.code, page.all('root').length, page.all('prepare')], [6, 2, []])
  t.match(text.stdout, /slot 1 {2}current root[^]*prepare .*coordinator "log"[^]*memo "node"/)
})

for (const recovery of ['log', 'shadow']) {
  t.test(`log works while checkpoints replace the files of a ${recovery} store`, async (t) => {
    const { db, directory } = await sixCommits(t, recovery)
    let isWriting = true
    const write = async () => {
      for (let i = 0; i < 20; i++) await db.put('a', i).then(() => db.checkpoint())
    }
    const writing = write().finally(() => (isWriting = false))
    const [seen, damage] = [new Set(), []]
    while (isWriting) {
      const { all } = await quickLogOf(directory)
      damage.push(...all('damage'))
      seen.add(all('file').at(-1).file)
    }
    await writing
    t.strictSame(damage, [])
    t.ok(seen.size > 1)
  })

  t.test(`verify and salvage on a damaged ${recovery} store`, async (t) => {
    const { db, directory } = await sixCommits(t, recovery)
    await db.close()
    const image = damaged(directory, flip('value f'))
    const [before, into] = [readFiles(image), newDirectory()]
    const [verify, get, salvage, ...unread] = await Promise.all([
      pactdb(['verify', image, '--json']),
      pactdb(['get', image, 'f']),
      pactdb(['salvage', image, into]),
      intoClosedPipe(['verify', image]),
      intoClosedPipe(['log', image]),
    ])
    t.strictSame(
      [verify, get, salvage, ...unread].map(({ code }) => code),
      [6, 6, 6, 6, 6],
    )
    t.match(JSON.parse(verify.stdout), { ok: false, problems: [{ file: newestFile(image) }] })
    t.match(get.stderr, /^pactdb: .* is damaged at offset .* pactdb salvage\.\n$/)
    t.match(salvage, { stdout: /^Wrote 5 objects .*\nLost: /, stderr: /state that .* once had/ })
    t.equal(Object.keys(contents((await openIn(t, into, { recovery })).db)).join(''), 'abcde')
    t.strictSame(readFiles(image), before)
  })

  t.test(`checkpoint of a ${recovery} store`, async (t) => {
    const { db, directory } = await newStore(t, { recovery })
    for (let i = 0; i < 5; i++) await db.put('k', String(i).repeat(20_000))
    await db.close()
    const sizes = JSON.parse((await pactdb(['checkpoint', directory, '--json'])).stdout)
    const after = (await openIn(t, directory, { recovery })).db
    t.equal(sizes.diskBytes, after.stats().diskBytes)
    t.ok(sizes.diskBytes < sizes.diskBytesBefore / 2)
    t.equal(after.get('k'), '4'.repeat(20_000))
  })
}

t.test('salvage succeeds if nothing is lost', async (t) => {
  const into = newDirectory()
  const { code, stdout } = await pactdb(['salvage', await storeInDoubt(), into, '--json'])
  const report = { directory: into, objects: 1, inDoubt: ['order-17'], lost: [], consistent: true }
  t.strictSame([code, JSON.parse(stdout)], [0, report])
})

t.test('convert carries objects, shapes and what is in doubt both ways', async (t) => {
  const { db, directory } = await sixCommits(t, 'log')
  await prepareIn(db, 'order-17', { seat: { name: 'x' } })
  const [shadow, log, same] = [newDirectory(), newDirectory(), newDirectory()]
  t.hasStrict(await pactdb(['convert', directory, shadow]), { code: 0, stderr: '' })
  const [, , taken] = await Promise.all([
    pactdb(['convert', shadow, log]),
    pactdb(['convert', shadow, same, '--recovery', 'shadow']),
    pactdb(['convert', directory, shadow]),
  ])
  t.match(taken, { code: 4, stderr: /already holds a store/ })
  for (const [at, recovery] of [
    [shadow, 'shadow'],
    [log, 'log'],
    [same, 'shadow'],
  ]) {
    const copy = (await openIn(t, at, { recovery })).db
    t.strictSame(copy.inDoubt(), db.inDoubt())
    await copy.commitPrepared('order-17')
    t.strictSame(contents(copy), { ...contents(db), seat: { name: 'x' } })
  }
})

t.test('a copy that a signal stops says what it leaves', async (t) => {
  const beforeItIsWhole = `import fs from 'node:fs/promises'
    import { syncBuiltinESMExports } from 'node:module'
    const { unlink } = fs
    fs.unlink = (path) => {
      if (!path.endsWith('pact.partial')) return unlink(path)
      process.kill(process.pid, 'SIGINT')
      return new Promise((resolve) => setTimeout(resolve, 600_000))
    }
    syncBuiltinESMExports()`
  const directory = await storeWith({ a: 1 })
  for (const command of ['backup', 'salvage', 'restore']) {
    const result = await withSetup(beforeItIsWhole, [command, directory, newDirectory()])
    t.match(result, { code: 'SIGINT', stderr: /^pactdb: Stopped .* A partial copy .* Remove it/ })
  }
})

t.test('a converted node keeps its name and its decisions', async (t) => {
  const [node, into] = [nodeFixture('shadow'), newDirectory()]
  t.match((await pactdb(['convert', node, into])).stderr, /node name "shadow", but is a new store/)
  const [stats, before, after] = await Promise.all([
    pactdb(['stats', into]),
    quickLogOf(node),
    quickLogOf(into),
  ])
  t.match(stats.stdout, /^recovery +log\nnode +shadow\nobjects +1\n/)
  const memosIn = ({ all }) => all('memo').map(({ id, text }) => [id, text])
  t.equal(memosIn(before).length, 2)
  t.strictSame(memosIn(after), memosIn(before))
})

async function storeInDoubt(id = 'order-17') {
  const directory = await storeWith({ seat: 'free' })
  const db = await open(directory)
  await prepareIn(db, id, { seat: 'taken', ticket: 1 })
  await db.close()
  return directory
}

async function stateOf(t, directory) {
  const { db } = await openIn(t, directory, { readOnly: true })
  return [db.get('seat'), db.inDoubt().length]
}

t.test('a key in doubt is refused at once, until it is resolved', async (t) => {
  const directory = await storeInDoubt()
  const [aborted, unknown] = [crashImage(directory), crashImage(directory)]
  const start = Date.now()
  const [put, remove, abort, other] = await Promise.all([
    pactdb(['put', crashImage(directory), 'seat', '1']),
    pactdb(['delete', crashImage(directory), 'ticket']),
    pactdb(['resolve', aborted, 'order-17', 'abort', '--json']),
    pactdb(['resolve', unknown, 'order-18', 'commit']),
  ])
  t.ok(Date.now() - start < 10_000)
  for (const refused of [put, remove]) {
    t.match(refused, { code: 5, stderr: /^pactdb: Cannot change .*"order-17".*pactdb resolve/ })
  }
  t.match(abort.stderr, /split: aborted here and committed elsewhere/)
  t.strictSame(JSON.parse(abort.stdout), { id: 'order-17', outcome: 'aborted' })
  t.strictSame(await stateOf(t, aborted), ['free', 0])
  t.match(other, { code: 1, stderr: /"order-18"/ })
  t.strictSame(await stateOf(t, unknown), ['free', 1])

  const odd = await storeInDoubt('a\tb')
  t.equal((await intoClosedPipe(['resolve', odd, '"a\\tb"', 'commit'])).code, 0)
  t.strictSame(await stateOf(t, odd), ['taken', 0])
})

t.test('resolve asks on a terminal', { skip: NO_TERMINAL }, async (t) => {
  const original = await storeInDoubt()
  const answer = async (input, ...flags) => {
    const directory = crashImage(original)
    const args = ['resolve', directory, 'order-17', 'commit', ...flags]
    const { code, stdout } = await onTerminal(args, { input })
    t.match(stdout, 'the outcome is split')
    return [code, stdout.includes('[y/N]'), ...(await stateOf(t, directory))]
  }
  t.strictSame(await Promise.all([answer('y\n'), answer('\n'), answer('', '--yes')]), [
    [0, true, 'taken', 0],
    [9, true, 'free', 1],
    [0, false, 'taken', 0],
  ])
})

t.test('as resolve warns, no node notices a split', async (t) => {
  const directories = { log: nodeFixture('log'), shadow: nodeFixture('shadow') }
  const [id, , coordinator] = (await pactdb(['in-doubt', directories.log])).stdout.split('\t')
  t.equal(coordinator, 'shadow\n')
  const { stderr } = await pactdb(['resolve', directories.log, id, 'abort'])
  t.match(stderr, /coordinator, the node "shadow",[^]*No node will notice/)

  const transport = inProcess()
  const [voter, decider] = await Promise.all(
    Object.entries(directories).map(async ([name, directory]) => {
      const store = await openIn(t, directory, { recovery: name })
      return { ...store, node: await federate(store.db, { name, transport, timeout: 500 }) }
    }),
  )
  while (decider.node.stats().undelivered > 0) await new Promise((done) => setTimeout(done, 10))
  t.strictSame([decider.db.has('by shadow'), voter.db.has('by shadow')], [true, false])
  t.strictSame([...decider.warnings, ...voter.warnings], [])
})
