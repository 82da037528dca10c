import assert from 'node:assert/strict'
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { dirname, join } from 'node:path'
import { Level } from 'level'
import t from 'tap'
import { newDirectory, newStore, numbered, readFiles } from '../support/stores.js'
import { entriesOf, fileWith, newPath, recordLines, refused, storeWith } from './import-support.js'
import { inShell, pactdb } from './support.js'

t.jobs = 4

const ROOT = join(import.meta.dirname, '../..')
const BYTES = { keyEncoding: 'buffer', valueEncoding: 'buffer' }
const MANY = Object.keys(numbered(3000)).map((key) => [key, key.repeat(5)])

/** The entries are in its log, until opening it again moves them to a table. */
async function levelWith(entries, { inTable = false } = {}) {
  const db = new Level(newPath(), BYTES)
  await db.batch(entries.map(([key, value]) => ({ type: 'put', key, value })))
  await db.close()
  if (inTable) await levelEntries(db.location)
  return db.location
}

async function levelEntries(directory, encodings = BYTES) {
  const db = new Level(directory, { ...encodings, createIfMissing: false })
  const entries = await db.iterator().all()
  await db.close()
  return entries
}

function fileOf(directory, ending) {
  return join(
    directory,
    readdirSync(directory).find((name) => name.endsWith(ending)),
  )
}

function flipped(bytes, at) {
  const copy = Buffer.from(bytes)
  copy[at] ^= 4
  return copy
}

t.test('a LevelDB database comes back byte for byte', async (t) => {
  const odd = [
    ['', 'empty key'],
    ['a', ''],
    ['b', '\ufeffé'],
    [Buffer.of(0xff), Buffer.of(0xc0, 0x80)],
  ]
  const from = await levelWith([...odd, ...MANY], { inTable: true })
  const [store, to] = [newPath(), join(newPath(), 'deeper')]
  t.has(await pactdb(['import', store, from]), { code: 0, stderr: '' })
  const values = (await entriesOf(store, 'bytes')).map(([, value]) => value)
  t.strictSame(
    [...values.slice(0, 3), values.at(-1)],
    odd.map(([, value]) => value),
  )
  t.has(await pactdb(['export', store, to, '--level']), { code: 0, stderr: '' })
  assert.deepEqual(await levelEntries(to), await levelEntries(from))
})

t.test('JSON values make the round trip', async (t) => {
  const entries = [
    ['a', { list: [2 ** 60, null], $pact: '1152921504606847000' }],
    ['b', 'text'],
  ]
  const [level, store] = [newDirectory(), newPath()]
  const json = ['--value-encoding', 'json']
  await pactdb(['export', await storeWith(entries), level, '--level', ...json])
  t.strictSame(await levelEntries(level, { valueEncoding: 'json' }), entries)
  const { stderr } = await pactdb(['import', store, level, ...json])
  t.match(stderr, /^pactdb: note: .*key "b".*PactLevel.*\n$/)
  t.strictSame(await entriesOf(store), entries)
})

t.test('values can be kept as buffers', async (t) => {
  const store = newPath()
  await pactdb(['import', store, await levelWith([['a', 'x']]), '--value-encoding', 'buffer'])
  t.strictSame(await entriesOf(store), [['a', Buffer.from('x')]])
})

t.test('a bad value is named by its key, as is the last that was imported', async (t) => {
  const entries = Object.entries(numbered(11_500)).map(([key, n]) => [key, String(n)])
  const level = await levelWith([...entries, ['z', '9007199254740993']])
  const result = await pactdb(['import', newPath(), level, '--value-encoding', 'json'])
  refused(t, result, 3, /key "z": .*--big-integers.*through key "k009999" \(10,000 records\)/)
})

t.test('export counts the values that it makes JSON of', async (t) => {
  const level = newPath()
  const store = await storeWith(Object.entries({ a: [1], b: 'x' }))
  t.match((await pactdb(['export', store, level, '--level'])).stderr, /1 value as JSON text/)
  t.strictSame(Object.fromEntries(await levelEntries(level, {})), { a: '[1]', b: 'x' })
})

t.test('a value that JSON cannot hold leaves no database', async (t) => {
  const level = newPath()
  const store = await storeWith([...MANY, ['z', new Date(0)]])
  refused(t, await pactdb(['export', store, level, '--level']), 3, /key "z": .*exactly/)
  t.notOk(existsSync(level))
})

t.test('export needs a new or empty directory', async (t) => {
  const [store, level] = [await storeWith([]), await levelWith([])]
  refused(t, await pactdb(['export', store, level, '--level']), 4, /new or empty/)
  refused(t, await pactdb(['export', store, '--level']), 2, /new or empty/)
})

t.test('what sync tools and macOS leave in a directory is no data', async (t) => {
  const [level, store] = [newDirectory(), newPath()]
  for (const name of ['.stfolder', '._000003.log']) writeFileSync(join(level, name), 'clutter')
  t.has(await pactdb(['export', await storeWith([['a', 'x']]), level, '--level']), { code: 0 })
  t.has(await pactdb(['import', store, level]), { code: 0, stderr: '' })
  t.strictSame(await entriesOf(store), [['a', 'x']])
})

t.test('a database that is in use is refused', async (t) => {
  const [db, store] = [new Level(newPath()), newPath()]
  await db.open()
  t.teardown(() => db.close())
  refused(t, await pactdb(['import', store, db.location]), 5, /locked by another program/)
  t.notOk(existsSync(store))
})

t.test('the source is not opened for a destination that is refused', async (t) => {
  const [level, other] = [await levelWith([['a', 'x']]), await levelWith([])]
  const before = readFiles(level)
  for (const [store, flags, code, message] of [
    [join(level, 'sub'), [], 2, /apart from/],
    [newPath(), ['--mirror', level], 2, /apart from/],
    [other, [], 4, /holds a LevelDB database/],
    [(await newStore(t)).directory, [], 5, /open for writing/],
  ]) {
    refused(t, await pactdb(['import', store, level, ...flags]), code, message)
  }
  assert.deepEqual(readFiles(level), before)
})

t.test('damage is found before LevelDB can hide it', async (t) => {
  const [level, store] = [await levelWith(MANY), newPath()]
  const log = fileOf(level, '.log')
  writeFileSync(log, flipped(readFileSync(log), 40_000))
  const before = readFiles(level)
  refused(t, await pactdb(['import', store, level]), 6, /\.log" is damaged at offset 32768/)
  assert.deepEqual(readFiles(level), before)
  t.notOk(existsSync(store))
  const allowed = await pactdb(['import', store, level, '--allow-damage'])
  t.equal(allowed.code, 0)
  t.match(allowed.stderr, /warning: .* may be missing/)
})

t.test('level is needed only for LevelDB, and is also looked for in the project', async (t) => {
  const installed = newDirectory()
  for (const name of ['dist', 'package.json']) {
    cpSync(join(ROOT, name), join(installed, name), { recursive: true })
  }
  const { dependencies } = JSON.parse(readFileSync(join(ROOT, 'package.json')))
  for (const name of Object.keys(dependencies)) {
    const link = join(installed, 'node_modules', name)
    mkdirSync(dirname(link), { recursive: true })
    symlinkSync(join(ROOT, 'node_modules', name), link)
  }
  const command = [process.execPath, join(installed, 'dist/cli/main.js')]
  const run = (cwd, ...args) =>
    inShell('"$@"', [...command, ...args], { cwd, env: { NODE_PATH: '' } })
  const [store, level] = [newPath(), await levelWith([['a', 'x']])]
  t.equal((await run(installed, 'import', store, fileWith(recordLines(1)))).code, 0)
  t.equal((await run(installed, 'export', store)).stdout, recordLines(1))
  refused(t, await run(installed, 'import', store, level), 2, /not installed.*npm install level/)
  t.has(await run(ROOT, 'import', store, level), { code: 0, stdout: 'Imported 1 record.\n' })
})
