import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import fc from 'fast-check'
import { open } from 'pactdb'
import t from 'tap'
import { outcome, times } from '../support/async.js'
import { checkProperty } from '../support/seeds.js'
import { afterCrash, newDirectory, newStore } from '../support/stores.js'

const MiB = 2 ** 20
const text = (length) => 'x'.repeat(length)

t.test('memoryLimit refuses a commit that would pass it, and no other', async (t) => {
  const { db, directory } = await newStore(t, { memoryLimit: 10_000 })
  const outcomes = await Promise.all(times(20, (i) => outcome(db.put(`k${i}`, text(980)))))
  t.strictSame(outcomes, [...times(10, () => 'ok'), ...times(10, () => 'PACT_LIMIT')])
  const partly = db.transaction(async (tx) => {
    await tx.delete('k0')
    await tx.put('big', text(2000))
  })
  await t.rejects(partly, { code: 'PACT_LIMIT', message: /memoryLimit of 10000/ })
  t.strictSame([db.size, db.stats().transactions.open], [10, 0])
  await db.put('k0', text(980))
  await Promise.all([db.delete('k1'), db.put('new', text(900))])

  const { db: over } = await afterCrash(t, directory, { memoryLimit: 100 })
  t.equal(over.size, 10, 'a store that is past its limit opens whole')
  t.equal(await outcome(over.put('more', 1)), 'PACT_LIMIT')
  await over.delete('k0')
  await over.put('k2', 'shorter')
  await t.rejects(open(newDirectory(), { memoryLimit: '1gb' }), TypeError)
})

t.test('a prepared transaction keeps its room, after a restart too', async (t) => {
  const { db, directory } = await newStore(t, { memoryLimit: 1500 })
  const [first, second] = [db.begin(), db.begin()]
  await first.put('a', text(1000))
  await second.put('b', text(1000))
  t.equal(await first.prepare('first'), 'yes')
  t.equal(await outcome(second.prepare('second')), 'PACT_LIMIT')
  const { db: restarted } = await afterCrash(t, directory, { memoryLimit: 1500 })
  t.equal(await outcome(restarted.put('b', text(1000))), 'PACT_LIMIT')
  t.ok(await restarted.commitPrepared('first'))
  await db.abortPrepared('first')
  await db.put('b', text(1000))
})

t.test('commits in one batch are refused exactly as they would be one by one', async (t) => {
  const write = fc.tuple(fc.constantFrom(...'abcdef'), fc.option(fc.nat(100)))
  const property = fc.asyncProperty(fc.array(write, { maxLength: 40 }), async (writes) => {
    const run = async (isOneByOne) => {
      const db = await open(newDirectory(), { memoryLimit: 250, durability: 'relaxed' })
      const outcomes = []
      for (const [key, length] of writes) {
        outcomes.push(outcome(length === null ? db.delete(key) : db.put(key, text(length))))
        if (isOneByOne) await outcomes.at(-1)
      }
      const result = [await Promise.all(outcomes), db.stats().liveBytes]
      await db.close()
      return result
    }
    const [together, apart] = [await run(false), await run(true)]
    return together[1] <= 250 && String(together) === String(apart)
  })
  await checkProperty(t, 30, property)
})

t.test("memoryLimit does not bound 'shadow', whose objects are on disk", async (t) => {
  const { db } = await newStore(t, { recovery: 'shadow', memoryLimit: 10 })
  await db.put('a', text(100))
  t.equal(db.size, 1)
})

async function runModule(source, { prefix = [], flags = [] }) {
  const code = `import { open } from '${import.meta.resolve('pactdb')}'\n${source}`
  const command = [...prefix, process.execPath, ...flags, '--input-type=module', '-e', code]
  const { stdout } = await promisify(execFile)(command[0], [...command.slice(1), newDirectory()])
  return JSON.parse(stdout)
}

const GROW_UNTIL_WARNED = `
  const codes = []
  const db = await open(process.argv[1], { durability: 'relaxed', onWarning: (w) => codes.push(w.code) })
  const grow = () => db.put('k' + db.size, Buffer.alloc(2 ** 20))
  while (codes.length === 0 && db.size < 500) await grow()
  const warnedAt = db.size
  for (let i = 0; i < 10; i++) await grow()
  await db.close()
  console.log(JSON.stringify({ codes, warnedAt }))`

t.test("without it, a store warns once as it nears its container's limit", async (t) => {
  const source = `process.constrainedMemory = () => ${200 * MiB}\n${GROW_UNTIL_WARNED}`
  const { codes, warnedAt } = await runModule(source, {})
  t.strictSame(codes, ['PACT_MEMORY_LOW'])
  t.ok(warnedAt > 10 && warnedAt < 150, `at ${warnedAt} MiB`)
})

t.test('and as it nears ulimit -d', { skip: process.platform !== 'linux' }, async (t) => {
  // Node 24 counts over 500 MiB of reserved memory as data before it runs any code.
  const source = `import { readFileSync } from 'node:fs'
    console.log(/VmData:\\s+(\\d+)/.exec(readFileSync('/proc/self/status', 'latin1'))[1])`
  const limit = (await runModule(source, {})) + (400 * MiB) / 1024
  const prefix = ['sh', '-c', `ulimit -d ${limit} && exec "$@"`, 'sh']
  t.strictSame((await runModule(GROW_UNTIL_WARNED, { prefix })).codes, ['PACT_MEMORY_LOW'])
})

t.test('a store that grows with no file descriptor free goes on', async (t) => {
  const source = `
    import { closeSync, openSync } from 'node:fs'
    const db = await open(process.argv[1], { onWarning: () => undefined })
    await db.put('small', 1)
    const descriptors = []
    try {
      for (;;) descriptors.push(openSync('/dev/null'))
    } catch {}
    await db.put('large', Buffer.alloc(5 * 2 ** 20))
    for (const descriptor of descriptors) closeSync(descriptor)
    console.log(db.size)
    await db.close()`
  const prefix = ['sh', '-c', 'ulimit -n 512 && exec "$@"', 'sh']
  t.equal(await runModule(source, { prefix }), 2)
})

t.test('an unread watcher reaches its limit in a small heap, and misses nothing', async (t) => {
  const source = `
    const db = await open(process.argv[1], { durability: 'relaxed' })
    const watcher = db.watch()
    for (let i = 0; i < 520_000; ) {
      await Promise.all(Array.from({ length: 1000 }, () => db.put('k', i++)))
    }
    let inOrder = 0
    try {
      for await (const [{ value }] of watcher) if (value === inOrder) inOrder++
    } catch ({ code }) {
      console.log(JSON.stringify({ code, inOrder }))
    }
    await db.close()`
  const { code, inOrder } = await runModule(source, { flags: ['--max-old-space-size=96'] })
  t.equal(code, 'PACT_LIMIT')
  t.ok(inOrder > 450_000, `${inOrder} commits`)
})
