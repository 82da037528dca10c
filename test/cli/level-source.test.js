// Import reads a LevelDB database whole or refuses it, and never changes it.
import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import * as fs from 'node:fs'
import { join } from 'node:path'
import { Level } from 'level'
import t from 'tap'
import { findSource } from '../../dist/cli/transfer/find-source.js'
import { randomSource, RUNS, SEED } from '../support/seeds.js'
import { crashImage, newDirectory, readFiles } from '../support/stores.js'
import { entriesOf, newPath, refused } from './import-support.js'
import { inShell, pactdb, withSetup } from './support.js'

const BLOCK = 32_768
const keyOf = (i) => `k${String(i).padStart(4, '0')}`

/**
 * Writes each round of values in a session of its own, so that the last round is in the log and
 * the others are in tables. `ends` has the size of the log after each write of the last round.
 */
async function levelOf(...rounds) {
  const [directory, entries] = [newPath(), []]
  let ends
  for (const values of rounds) {
    const db = new Level(directory)
    ends = [0]
    for (const value of values) {
      entries.push([keyOf(entries.length), value])
      await db.put(...entries.at(-1))
      ends.push(fs.statSync(fileOf(directory, /\.log$/)).size)
    }
    await db.close()
  }
  return { directory, entries, ends }
}

function values(count, length = 20) {
  return Array.from({ length: count }, (_, i) => String(i).padEnd(length, 'abc'))
}

function fileOf(directory, pattern) {
  return join(
    directory,
    fs.readdirSync(directory).find((name) => pattern.test(name)),
  )
}

function change(path, edit) {
  const bytes = fs.readFileSync(path)
  fs.writeFileSync(path, edit(bytes) ?? bytes)
}

const flip = (at, bit) => (bytes) => void (bytes[at] ^= 1 << bit)
const cut = (length) => (bytes) => bytes.subarray(0, length)

function stateOf(directory) {
  const paths = ['.', ...fs.readdirSync(directory)].map((name) => join(directory, name))
  return [readFiles(directory), paths.map((path) => fs.statSync(path).mtimeMs)]
}

/** Reads the source as the command does, but in this process, which is many times as fast. */
async function read(directory) {
  const before = stateOf(directory)
  const result = { entries: [], stderr: '' }
  const { write } = process.stderr
  process.stderr.write = (text) => (result.stderr += text)
  let source
  try {
    source = await findSource(directory, [newPath()], {})
    for await (const group of source.records()) {
      for (const [key, value] of group.map((record) => record.read())) {
        result.entries.push([String(key), value])
      }
    }
  } catch (error) {
    Object.assign(result, { code: error.exitCode ?? error, stderr: error.message })
  } finally {
    process.stderr.write = write
    await source?.close()
  }
  assert.deepEqual(stateOf(directory), before, 'the source is unchanged')
  return result
}

function readChanged({ directory }, pattern, edit) {
  const image = crashImage(directory)
  change(fileOf(image, pattern), edit)
  return read(image)
}

const small = await levelOf(values(200))
const mixed = await levelOf(values(300), values(300), [...values(40), ...values(1, 70_000), 'z'])

t.test('an import leaves its source as it was, and no copy behind', async (t) => {
  const [source, store, TMPDIR] = [crashImage(mixed.directory), newPath(), newDirectory()]
  const before = stateOf(source)
  t.has(await pactdb(['import', store, source], { env: { TMPDIR } }), { code: 0, stderr: '' })
  assert.deepEqual(await entriesOf(store), mixed.entries)
  assert.deepEqual(stateOf(source), before)
  t.strictSame(fs.readdirSync(TMPDIR), [])
})

t.test('a damaged length is not taken for a torn write', async (t) => {
  const [source, store, TMPDIR] = [crashImage(small.directory), newPath(), newDirectory()]
  change(fileOf(source, /\.log$/), flip(small.ends[10] + 5, 6))
  const before = stateOf(source)
  const result = await pactdb(['import', store, source], { env: { TMPDIR } })
  refused(t, result, 6, `.log" is damaged at offset ${small.ends[10]}`)
  t.strictSame([fs.existsSync(store), fs.readdirSync(TMPDIR)], [false, []])
  t.has(await pactdb(['import', store, source, '--allow-damage']), {
    stdout: 'Imported 10 records.\n',
  })
  assert.deepEqual(stateOf(source), before)

  const last = small.ends.at(-2)
  for (const [what, edit] of Object.entries({
    'of the last record': flip(last + 5, 2),
    'with its checksum': (log) => void log.fill(0x33, small.ends[10], small.ends[10] + 6),
    'before a torn write': (log) => (flip(small.ends.at(-3) + 5, 2)(log), log.subarray(0, -1)),
  })) {
    t.has(await readChanged(small, /\.log$/, edit), { code: 6 }, what)
  }
})

t.test('a flipped bit or a cut in any file gives every record, or a refusal', async (t) => {
  const random = randomSource(SEED)
  const logEnds = new Set(mixed.ends)
  for (const [name, { length }] of readFiles(mixed.directory)) {
    if (name.startsWith('LO')) continue
    const isLog = name.endsWith('.log')
    let refusals = 0
    for (let run = 0; run < 40 * RUNS; run++) {
      // Few of a file's bytes are headers and footers, so those get more than their share.
      const header = isLog ? mixed.ends[random(mixed.ends.length - 1)] + random(7) : undefined
      const at = run % 2 ? random(length) : (header ?? length - 1 - random(Math.min(length, 60)))
      const isCut = run % 4 === 3
      const edit = isCut ? cut(at) : flip(at, random(8))
      const { code, entries, stderr } = await readChanged(mixed, new RegExp(name), edit)
      const what = `seed ${SEED}: ${name} ${isCut ? 'cut' : 'flipped'} at ${at}: ${stderr}`
      if (isLog && isCut) {
        // A crash leaves just this, so the writes before the cut are the right result.
        const lost = mixed.ends.filter((end) => end > at).length
        assert.deepEqual(entries, mixed.entries.slice(0, -lost), what)
        assert.equal(/unfinished write/.test(stderr), !logEnds.has(at), what)
      } else if (code === undefined) {
        assert.deepEqual(entries, mixed.entries, what)
      } else {
        assert.equal(code, 6, what)
        refusals++
      }
    }
    t.ok(refusals > 0, name)
  }
})

t.test('a manifest that is cut anywhere is refused', async (t) => {
  const { size } = fs.statSync(fileOf(mixed.directory, /^MANIFEST/))
  for (let length = 0; length < size; length++) {
    const { code, stderr } = await readChanged(mixed, /^MANIFEST/, cut(length))
    assert.equal(code, 6, `at ${length}: ${stderr}`)
  }
  t.ok(size > 100)
})

t.test('a missing file is named', async (t) => {
  for (const name of fs.readdirSync(mixed.directory)) {
    const image = crashImage(mixed.directory)
    fs.rmSync(join(image, name))
    const result = await read(image)
    if (name.startsWith('LO')) assert.deepEqual(result, { entries: mixed.entries, stderr: '' })
    else t.match(result, { code: 6, stderr: `${name}" is missing` })
  }
})

t.test('writes that are missing from within a log are noticed', async (t) => {
  const without = (from, to) => (log) => Buffer.concat([log.subarray(0, from), log.subarray(to)])
  const { ends } = small
  t.has(await readChanged(small, /\.log$/, without(0, ends[1])), { code: 6 })
  t.has(await readChanged(small, /\.log$/, without(ends[5], ends[6])), { code: 6 })
  t.has(await readChanged(mixed, /\.log$/, without(0, BLOCK)), { code: 6 })
})

t.test('what a crash leaves is read as LevelDB reads it, with a warning', async (t) => {
  for (const [edit, lost] of [
    [cut(-1), 1],
    [cut(BLOCK), 2],
    [(log) => Buffer.concat([log, Buffer.alloc(100)]), 0],
  ]) {
    const { entries, stderr } = await readChanged(mixed, /\.log$/, edit)
    assert.deepEqual(entries, mixed.entries.slice(0, mixed.entries.length - lost))
    t.match(stderr, /^pactdb: warning: .*\.log" ends in an unfinished write.*\n$/)
  }
  const image = crashImage(mixed.directory)
  fs.writeFileSync(join(image, '000099.ldb'), 'half of a table')
  fs.appendFileSync(fileOf(image, /^MANIFEST/), 'torn')
  assert.deepEqual(await read(image), { entries: mixed.entries, stderr: '' })
})

t.test('a database that has been through many compactions is read whole', async (t) => {
  const random = randomSource(SEED)
  const db = new Level(newPath(), { writeBufferSize: 65_536 })
  for (let i = 0; i < 3000; i++) {
    const key = keyOf(random(2000))
    await (i % 5 === 0 ? db.del(key) : db.put(key, String(i).padEnd(500)))
    if (i === 2000) await db.compactRange('', 'z')
  }
  const entries = await db.iterator().all()
  await db.close()
  assert.deepEqual(await read(db.location), { entries, stderr: '' })
  t.ok(entries.length > 1000)
})

const NO_MOUNTS =
  spawnSync('unshare', ['-rm', 'mount', '--bind', '/tmp', '/tmp']).status !== 0 &&
  'private mounts are not allowed'

/** Runs `mounts` and then the import, where no other process sees those mounts. */
function importAfter(mounts, store, source, env) {
  const script = `${mounts} && exec "$0" "$3" import "$1" "$2"`
  const main = join(import.meta.dirname, '../../dist/cli/main.js')
  const args = ['-rm', 'sh', '-c', script, process.execPath, store, source, main]
  return inShell('unshare "$@"', args, { env })
}

t.test('a source on a read-only mount is imported', { skip: NO_MOUNTS }, async (t) => {
  const store = newPath()
  const mounts = 'mount --bind "$2" "$2" && mount -o remount,ro,bind "$2"'
  t.has(await importAfter(mounts, store, crashImage(mixed.directory)), { code: 0, stderr: '' })
  assert.deepEqual(await entriesOf(store), mixed.entries)
})

t.test('the copy goes beside the store if there is more room', { skip: NO_MOUNTS }, async (t) => {
  const [parent, TMPDIR] = [newDirectory(), newDirectory()]
  const tiny = (path) => `mount -t tmpfs -o size=32k tmpfs ${path}`
  const run = (mounts) =>
    importAfter(mounts, join(parent, 'store'), crashImage(mixed.directory), { TMPDIR })
  t.has(await run(tiny('"$TMPDIR"')), { code: 0, stderr: '' })
  t.strictSame(fs.readdirSync(parent), ['store'])
  const full = await run(`${tiny('"$TMPDIR"')} && ${tiny('"${1%/*}"')}`)
  refused(t, full, 7, /working copy .*ENOSPC.*set TMPDIR.*no store was made/)
})

/** Imports with `action` run once, just before the first table is written to the copy. */
async function importInterrupted(source, action) {
  const setup = `import fs from 'node:fs'
    import { syncBuiltinESMExports } from 'node:module'
    const { writeFile } = fs.promises
    let isDue = true
    fs.promises.writeFile = async (path, bytes) => {
      if (isDue && path.endsWith('.ldb')) { isDue = false; ${action} }
      return writeFile(path, bytes)
    }
    syncBuiltinESMExports()`
  const [store, TMPDIR] = [newPath(), newDirectory()]
  const result = await withSetup(setup, ['import', store, source], { env: { TMPDIR } })
  assert.deepEqual([fs.readdirSync(TMPDIR), fs.existsSync(store)], [[], false])
  return result
}

t.test('the copy is removed after a signal, or an uncaught exception', async (t) => {
  const source = crashImage(mixed.directory)
  const wait = 'await new Promise((resolve) => setTimeout(resolve, 50))'
  for (const signal of ['SIGINT', 'SIGTERM']) {
    const result = await importInterrupted(
      source,
      `process.kill(process.pid, '${signal}'); ${wait}`,
    )
    refused(t, result, signal, /Stopped by/)
  }
  const crash = `setImmediate(() => { throw new Error('a fault') }); ${wait}`
  t.equal((await importInterrupted(source, crash)).code, 70)
})

t.test('a writer that the lock does not keep out is noticed', async (t) => {
  const source = crashImage(mixed.directory)
  const write = `fs.appendFileSync(${JSON.stringify(fileOf(source, /\.log$/))}, 'more')`
  refused(t, await importInterrupted(source, write), 5, /in use by another program/)
})

t.test('a database that is open elsewhere is refused, and goes on unharmed', async (t) => {
  const db = new Level(crashImage(small.directory))
  await db.put('a', 'b')
  t.teardown(() => db.close())
  const names = fs.readdirSync(db.location)
  refused(t, await pactdb(['import', newPath(), db.location]), 5, /locked by another program/)
  t.strictSame(fs.readdirSync(db.location), names)
  t.equal(await db.get('a'), 'b')
})
