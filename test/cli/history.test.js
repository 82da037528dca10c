// `history` and `restore`, and what the other commands do with a store that has history.
import { existsSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { open } from 'pactdb'
import t from 'tap'
import { timeArgument } from '../../dist/cli/times.js'
import { times } from '../support/async.js'
import { contents, newDirectory, newStore, openIn, putAll } from '../support/stores.js'
import {
  intoClosedPipe,
  jsonLines,
  NO_TERMINAL,
  onTerminal,
  pactdb,
  prepareIn,
  storeWith,
} from './support.js'

const ORDERS = times(25, (i) => `order:${10 + i}`)

/** Fills a store, deletes its orders by mistake, and goes on. No two commits have the same time. */
async function withMistake(t, options) {
  const { db, directory } = await newStore(t, { history: {}, ...options })
  const feed = db.changes()
  const commits = []
  for (const write of [
    () => putAll(db, Object.fromEntries(ORDERS.map((key) => [key, 1]))),
    () => db.put('user:a', 1),
    () => db.transaction((tx) => Promise.all(ORDERS.map((key) => tx.delete(key)))),
    () => db.transaction((tx) => Promise.all([tx.delete('user:a'), tx.put('order:99', 1)])),
  ]) {
    await write()
    const { position, time } = (await feed.next()).value
    commits.push({ position, time: time.toISOString() })
    while (Date.now() <= time.getTime()) await new Promise(setImmediate)
  }
  await feed.return()
  return { db, directory, commits }
}

async function listed(...args) {
  const { stdout, ...result } = await pactdb(['history', ...args, '--json'])
  const [head, ...commits] = jsonLines(stdout)
  return { ...result, head, commits, positions: commits.map(({ position }) => position) }
}

async function contentsOf(t, directory) {
  return contents((await openIn(t, directory, { readOnly: true, recovery: undefined })).db)
}

for (const recovery of ['log', 'shadow']) {
  t.test(`a bulk delete is found and undone beside a live ${recovery} store`, async (t) => {
    const { directory, commits } = await withMistake(t, { recovery })
    const [, good, bad, last] = commits
    const { stdout } = await pactdb(['history', directory, '--min-deletes', '2'])
    t.strictSame(stdout.split('\n').slice(3), [
      `       to  ${last.time}  ${last.position}  4 commits`,
      `${bad.time}  ${bad.position}  0 puts, 25 deletes`,
      `    before ${good.position}`,
      ...ORDERS.slice(0, 10).map((key) => `    delete ${key}`),
      '    and 15 more deletes, which --json lists',
      '',
    ])
    const into = newDirectory()
    const to = recovery === 'log' ? good.position : good.time
    const restored = await pactdb(['restore', directory, into, '--to', to, '--json'])
    t.strictSame(jsonLines(restored.stdout), [{ directory: into, ...good }])
    t.strictSame(Object.keys(await contentsOf(t, into)), [...ORDERS, 'user:a'])
  })
}

t.test('the flags choose commits and keys', async (t) => {
  const { directory, commits } = await withMistake(t)
  const [first, second, third, fourth] = commits
  const [timed, paged, bounded, span] = await Promise.all([
    listed(directory, '--since', second.time, '--until', third.time),
    listed(directory, '--after', first.position, '--limit', '1'),
    listed(directory, '--prefix', 'user:'),
    listed(directory, '--limit', '0'),
  ])
  t.strictSame(timed.commits, [
    { type: 'commit', ...second, before: first.position, puts: ['user:a'], deletes: [] },
    { type: 'commit', ...third, before: second.position, puts: [], deletes: ORDERS },
  ])
  t.strictSame(paged.commits, timed.commits.slice(0, 1))
  t.strictSame(bounded.commits.slice(1), [
    { type: 'commit', ...fourth, before: third.position, puts: [], deletes: ['user:a'] },
  ])
  t.match(span.head, { type: 'history', spans: [{ newest: fourth, commits: 4 }] })
  t.strictSame(span.commits, [])
})

t.test('a history directory alone is listed, verified and restored', async (t) => {
  const history = newDirectory()
  const { db, directory, commits } = await withMistake(t, { history: { directory: history } })
  await db.close()
  rmSync(directory, { recursive: true })
  const into = newDirectory()
  const [all, verified, restored, closed] = await Promise.all([
    listed(history),
    pactdb(['verify', history]),
    pactdb(['restore', history, into]),
    intoClosedPipe(['history', history]),
  ])
  t.strictSame(
    all.positions,
    commits.map(({ position }) => position),
  )
  t.strictSame([verified.code, closed.code, closed.stderr], [0, 0, ''])
  t.match(restored.stdout, `Wrote the state at ${commits[3].position} (${commits[3].time}) to`)
  t.strictSame(await contentsOf(t, into), { 'order:99': 1 })

  const segment = join(
    history,
    readdirSync(history).findLast((name) => name.endsWith('.commits')),
  )
  writeFileSync(segment, readFileSync(segment).subarray(0, -1))
  const failures = await Promise.all([pactdb(['history', history]), pactdb(['verify', history])])
  t.strictSame(
    failures.map(({ code }) => code),
    [6, 6],
  )
})

t.test('a point that is not kept is exit code 11, and makes no store', async (t) => {
  const { directory, commits } = await withMistake(t)
  const foreign = commits[1].position.replace(/.{16}$/, '0'.repeat(16))
  const into = join(newDirectory(), 'before')
  const [early, other, off] = await Promise.all([
    pactdb(['restore', directory, into, '--to', '2001-01-01T00:00Z']),
    listed(directory, '--after', foreign),
    pactdb(['history', await storeWith({ a: 1 })]),
  ])
  t.match(early, { code: 11, stderr: /is not kept\. The history reaches from / })
  t.strictSame([other.code, other.commits], [11, []])
  t.match(off, { code: 11, stderr: /keeps no history/ })
  t.notOk(existsSync(into))
})

t.test('lost commits lie between two spans, and are warned of', async (t) => {
  const [directory, history] = [newDirectory(), newDirectory()]
  const write = async (key, options) => {
    const { db } = await openIn(t, directory, options)
    await db.put(key, 1)
    await db.checkpoint()
    await db.close()
    return db.position
  }
  const first = await write('a', { history: { directory: history } })
  renameSync(history, `${history}-unmounted`)
  const lost = await write('b')
  renameSync(`${history}-unmounted`, history)
  const last = await write('c')

  const { head, commits, stderr } = await listed(directory, '--after', first)
  t.strictSame(
    head.spans.map(({ newest }) => newest.position),
    [first, last],
  )
  t.strictSame(
    commits.map(({ before, puts }) => [before, puts]),
    [[lost, ['c']]],
  )
  t.match(stderr, /warning: The commits between one span and the next were lost/)
})

t.test('a time must be clear, and must exist', async (t) => {
  for (const text of [
    '2028-02-29T09:30Z',
    '2028-02-29t09:30:00.0009z',
    '2028-02-29 09:30:00 UTC',
    '2028-02-29T10:30:00,000000000+01:00',
    '2028-02-28 23:00:00 -1030',
    '2028-02-29 11:30:00+02',
  ]) {
    t.equal(timeArgument(text).toISOString(), '2028-02-29T09:30:00.000Z', text)
  }
  t.equal(timeArgument('2028-02-29T09:30:00.5Z').getUTCMilliseconds(), 500)
  for (const [message, ...texts] of [
    [/no zone/, '2026-12-01T09:30:00', '2026-12-01 09:30'],
    [/no time of day/, '2026-12-01', '2026-12-01Z'],
    [/no such/, '2026-02-29T09:30Z', '2026-13-01T09:30Z', '2026-12-01T24:00Z'],
    [/no such/, '2026-12-01T09:60Z', '2026-12-01T09:30+25:00'],
    [/must be a time/, '', '1', '01/02/2026 09:30Z', '2026-12-01 09:30 CET'],
  ]) {
    for (const text of texts) t.throws(() => timeArgument(text), { message }, text)
  }
  const args = ['restore', newDirectory(), newDirectory(), '--to', '2026-12-01T09:30']
  t.match(await pactdb(args), { code: 2, stderr: /It has no zone\. Add Z/ })
})

t.test('the commands that write leave no gap, and keep the setting', async (t) => {
  const [directory, history] = [newDirectory(), newDirectory()]
  const db = await open(directory, { history: { directory: history, maxAge: 7_200_000 } })
  await prepareIn(db, 'order-17', { seat: 1 })
  await db.close()
  await pactdb(['put', directory, 'a', '1'])
  await pactdb(['import', directory, '-'], { input: '{"key":"b","value":2}' })
  await pactdb(['checkpoint', directory])
  await pactdb(['resolve', directory, 'order-17', 'commit'])
  await pactdb(['delete', directory, 'a'])

  const [{ head, commits, positions }, stats] = await Promise.all([
    listed(history),
    pactdb(['stats', directory]),
  ])
  t.equal(head.spans.length, 1)
  t.strictSame(
    commits.map(({ puts, deletes }) => `+${puts} -${deletes}`),
    ['+a -', '+b -', '+seat -', '+ -a'],
  )
  t.strictSame(
    commits.map(({ before }) => before),
    [head.spans[0].oldest.position, ...positions.slice(0, -1)],
  )
  t.strictSame(stats.stdout.split('\n').slice(-4, -1), [
    `position   ${positions[3]}`,
    'encrypted  no',
    `history    for 2 hours, within 1,073,741,824 bytes, in ${history}`,
  ])
})

t.test('keys stay text on a terminal', { skip: NO_TERMINAL }, async (t) => {
  const { db, directory } = await newStore(t, { history: {} })
  await db.put('a\x1b[2J\nb', 1)
  await db.put(Buffer.of(0x9b), 1)
  const { stdout } = await onTerminal(['history', directory])
  t.match(stdout, /^ {4}put "a\\u001b\[2J\\nb"\n[^]* {4}put 0x9b\n$/m)
})
