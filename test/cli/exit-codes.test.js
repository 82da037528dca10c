import { open, verify } from 'pactdb'
import t from 'tap'
import { contents, newDirectory, openIn } from '../support/stores.js'
import { pactdb, prepareIn, storeWith, withSetup } from './support.js'

t.jobs = 3

/** Runs `statement` in place of each sync that follows a write of `marker`. */
const atSyncOf = (marker, statement) => `
  import fs from 'node:fs'
  import { syncBuiltinESMExports } from 'node:module'
  const handle = await fs.promises.open(process.execPath)
  const FileHandle = Object.getPrototypeOf(handle)
  await handle.close()
  let isWritten = false
  function before(owner, name, step) {
    const original = owner[name]
    owner[name] = function (...args) {
      step(args)
      return original.apply(this, args)
    }
  }
  const note = (args) => (isWritten ||= args.some((arg) => arg?.includes?.('${marker}')))
  const fail = () => { if (isWritten) ${statement} }
  before(fs, 'writeSync', note)
  before(FileHandle, 'write', note)
  before(fs, 'fdatasyncSync', fail)
  before(FileHandle, 'datasync', fail)
  syncBuiltinESMExports()`

/** Runs `statement` when the command turns the stored value into text. */
const atOutput = (statement) => `
  Date.prototype.toISOString = () => { ${statement} }`

for (const recovery of ['log', 'shadow']) {
  t.test(`a failed sync is exit code 8, under ${recovery}`, async (t) => {
    const directory = await storeWith({ seat: 'free' }, recovery)
    const failure = "throw Object.assign(new Error('EIO: i/o error'), { code: 'EIO' })"
    const result = await withSetup(atSyncOf('taken', failure), ['put', directory, 'seat', 'taken'])
    t.match(result, { code: 8, stderr: /^pactdb: .*EIO/m })
    t.equal(result.stdout, '')
    t.notMatch(result.stderr, /^\s+at /m, 'there is no stack trace')
    t.match(await verify(directory), { ok: true })
  })
}

t.test('a fault is exit code 70, with a stack trace unless memory ran out', async (t) => {
  const directory = await storeWith({ when: new Date(0) })
  const get = (statement) => withSetup(atOutput(statement), ['get', directory, 'when'])
  const [fault, uncaught, exhausted] = await Promise.all([
    get("throw new TypeError('a slip')"),
    get("process.nextTick(() => { throw new TypeError('a slip') }); return ''"),
    get("throw new RangeError('Array buffer allocation failed')"),
  ])
  for (const result of [fault, uncaught]) {
    t.match(result, { code: 70, stderr: /^pactdb: a slip\n.*Please report it:\n[^]*\n +at / })
  }
  t.strictSame([exhausted.code, exhausted.stderr], [70, 'pactdb: Array buffer allocation failed\n'])
})

t.test('resolve refuses an id that names two transactions, and its advice works', async (t) => {
  const inDoubt = async () => {
    const directory = newDirectory()
    const db = await open(directory)
    await prepareIn(db, 'a', { bare: 1 })
    await prepareIn(db, '"a"', { quoted: 1 })
    await db.close()
    return directory
  }
  const commit = async (id) => {
    const directory = await inDoubt()
    const { code, stderr } = await pactdb(['resolve', directory, id, 'commit'])
    const { db } = await openIn(t, directory, { readOnly: true })
    return {
      stderr,
      state: [
        code,
        contents(db),
        db
          .inDoubt()
          .map(({ id }) => id)
          .sort(),
      ],
    }
  }
  const refused = await commit('"a"')
  t.strictSame(refused.state, [2, {}, ['"a"', 'a']])
  const [, advised] = /Give (\S+) for the first, or the second without quotes/.exec(refused.stderr)
  const [first, second] = await Promise.all([commit(advised), commit('a')])
  t.strictSame(first.state, [0, { quoted: 1 }, ['a']])
  t.strictSame(second.state, [0, { bare: 1 }, ['"a"']])
})
