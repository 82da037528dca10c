import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, rmSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import fc from 'fast-check'
import { open } from 'pactdb'
import t from 'tap'
import { textRecords } from '../../dist/cli/transfer/text/text-records.js'
import { checkProperty } from '../support/seeds.js'
import { dataFiles, newDirectory, newStore } from '../support/stores.js'
import { entriesOf, fileWith, newPath, recordLines, refused, storeWith } from './import-support.js'
import { inShell, MAIN, pactdb, withSetup } from './support.js'

t.jobs = 4

/** The reader alone, where a test can choose how the bytes arrive. */
async function read(chunks, options = {}) {
  const entries = []
  for await (const group of textRecords(chunks, options)) {
    for (const record of group) entries.push(record.read())
  }
  return entries
}

function* inChunks(bytes, size) {
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size)
}

const ENCODINGS = {
  utf8: (text) => Buffer.from(text),
  utf16le: (text) => Buffer.from(text, 'utf16le'),
  utf16be: (text) => Buffer.from(text, 'utf16le').swap16(),
}

t.test('files as people save them read like clean ones, however they are cut', async (t) => {
  const entries = [
    ['\ufeffé', { '}': '😀\u2028\u0085', nested: [{ '"': '\\' }] }],
    ['', '\u0a0d]'],
  ]
  const records = entries.map(([key, value]) => ({ key, value }))
  const lines = records.map((record) => JSON.stringify(record))
  const layouts = [
    lines.join('\n'),
    `\n \t\n ${lines.join(' \n\n')}\n\n`,
    `${lines.join('\n\ufeff')}\n`,
    JSON.stringify(records),
    JSON.stringify(records, null, 2),
    `[${lines.join(']\n\ufeff[]\n[')}]\n`,
  ]
  const property = fc.asyncProperty(
    fc.constantFrom(...layouts),
    fc.constantFrom('\n', '\r\n', '\r'),
    fc.constantFrom('', '\ufeff'),
    fc.constantFrom(...Object.values(ENCODINGS)),
    fc.constantFrom(1, 2, 3, 5, 7, 1000),
    async (layout, lineEnd, mark, encode, size) => {
      const text = mark + layout.replaceAll('\n', lineEnd)
      assert.deepEqual(await read(inChunks(encode(text), size)), entries)
      const message = new RegExp(`^line ${layout.split('\n').length + 1}: Found "x`)
      await assert.rejects(read(inChunks(encode(`${text}${lineEnd}x`), size)), { message })
    },
  )
  await checkProperty(t, 200, property)
})

t.test('a fault is named by its line', async (t) => {
  const good = '{"key":"a","value":1}'
  const id = { key: 'id' }
  for (const [input, message, options] of [
    [Buffer.from(`${good}\r\n\r\n{"key":"é"}\n`, 'latin1'), /^line 3: .* not valid UTF-8/],
    [Buffer.from(`[{\n"key":\n"é"}]`, 'latin1'), /^line 3: .* not valid UTF-8/],
    [Buffer.from(`${good}\n€`).subarray(0, -1), /^line 2: .* not valid UTF-8/],
    [ENCODINGS.utf16be(`${good}\n{"key":"\ud800"}`), /^line 2: .* not valid UTF-16BE/],
    [ENCODINGS.utf16le(`${good}\n{`).subarray(0, -1), /^line 2: .* not valid UTF-16LE/],
    [Buffer.from('fffe00007b000000', 'hex'), /UTF-32/],
    [Buffer.from('0000007b', 'hex'), /UTF-32/],
    [Buffer.from('1f8b0800', 'hex'), /gzip -dc/],
    ['id,name\n1,a\n', /^line 1: Found "i.*Expected JSON Lines/],
    ['{\n  "id": 1\n}\n', /^line 1: .*one whole object on each line.*jq -c/],
    [`${good}\n${good}${good}`, /^line 2: .*expected nothing more/],
    [`${good}\n{"key":"b","value":1,"ttl":2}`, /^line 2: .*has "ttl".*--key FIELD/],
    ['{"key":"a"}', /^line 1: .*no "value"/],
    ['{"key":1,"value":1}', /^line 1: The key is a number/],
    [`[${good},\n{\n"key":"b",\n"value":9007199254740993}]`, /^line 4 \(record 2\).*--big-int/],
    [`[{"key":"b",\r\n"key":"c"}]`, /^line 2 \(record 1\).*"key" twice/],
    [`[{"key":"b,\n"value":1},\n${good}]`, /^line 1 \(record 1\): Invalid JSON/],
    [`[${good}\n${good}]`, /^line 2 \(after record 1\): .*Expected "," or "]"/],
    [`[${good},\n]`, /^line 2 \(after record 1\): .*after the comma/],
    [`[${good},\n`, /^line 2 \(after record 1\): .*ends before the "]"/],
    [`[${good}]\n${good}`, /^line 2: .*nothing after/],
    ['[1]', /^line 1: .*array of JSON objects/],
    ['{"id":1}\n{"ID":2}', /^line 2: .*no field "id". It has "ID"/, id],
    ['{"id":1.5}', /^line 1: .*"id" is 1.5/, id],
    ['{"id":null}', /^line 1: .*"id" is null/, id],
    ['{"id":9007199254740992}', /^line 1: .*--big-integers/, id],
    ['{"id":{"code":"a"}}', /^line 1: .*as in "id.code"/, id],
    ['{"$$deleted":true,"id":"a"}', /^line 1: "\$\$deleted" .*NeDB.*--format nedb/, id],
    ['{"$$indexCreated":{}}', /^line 1: "\$\$indexCreated" .*NeDB.*--format nedb/, id],
    ['{"n":[1],"posts":[{"id":1}]}', /jq \.posts FILE \| pactdb import DIR - --key id/, id],
    ['{"a b":[{}]}', /jq '\.\["a b"\]' FILE .* --key '\$id'/, { key: '$id' }],
    ['{"posts":[{"id":1}]}', /jq \.posts FILE/],
    ['{"key":"a","value":9007199254740993}', /--big-integers number/],
    ['{"key":"a","value":1e999}', /Infinity(?!.*number)/, { bigIntegers: 'number' }],
    ['{"id":1}', /no field "constructor.name"/, { key: 'constructor.name' }],
  ]) {
    for (const size of [1, 1000]) {
      await t.rejects(read(inChunks(Buffer.from(input), size), options), message)
    }
  }
  const pretty = JSON.stringify({ meta: { inner: [{}] }, n: [1], posts: [{ id: 1 }] }, null, 2)
  await t.rejects(read([Buffer.from(pretty)], id), /jq \.posts FILE \| pactdb import DIR -/)
})

t.test('an endless line ends in an error', async (t) => {
  function* endless() {
    yield Buffer.from('\n{"key":"')
    for (const chunk = Buffer.alloc(2 ** 20, 'x'); ;) yield chunk
  }
  await t.rejects(read(endless()), /^line 2: .* limit of 500 MiB/)
})

t.test('documents are stored whole, and nothing in them is a tag', async (t) => {
  const input = `[
    { "_id": { "$oid": "a" }, "$pact": "undefined" },
    { "_id": { "$oid": "no" }, "_id.$oid": 7 },
    { "_id": { "$oid": 9007199254740993 } }
  ]`
  const store = newPath()
  const flags = ['--key', '_id.$oid', '--big-integers', 'bigint', '--recovery', 'shadow']
  const result = await pactdb(['import', store, '-', ...flags], { input: ENCODINGS.utf16le(input) })
  t.has(result, { code: 0, stdout: 'Imported 3 records.\n', stderr: '' })
  t.strictSame(await entriesOf(store), [
    ['7', { _id: { $oid: 'no' }, '_id.$oid': 7 }],
    ['9007199254740993', { _id: { $oid: 9007199254740993n } }],
    ['a', { _id: { $oid: 'a' }, $pact: 'undefined' }],
  ])
  t.match(dataFiles(store)[0], /\.versions$/)
})

t.test('a duplicate key is refused, or dealt with as asked and counted', async (t) => {
  const line = (key, value) => `${JSON.stringify({ key, value })}\n`
  const twice = line('b', 1) + line({ $pact: 'Buffer', value: btoa('b') }, 2)
  const run = async (input, ...flags) => {
    const store = await storeWith([['a', 0]])
    const result = await pactdb(['import', store, '-', ...flags], { input })
    return { ...result, kept: Object.fromEntries(await entriesOf(store)) }
  }
  const [inStore, inInput, replaced, skipped] = await Promise.all([
    run(line('b', 1) + line('a', 1)),
    run(twice),
    run(twice + line('a', 3), '--on-duplicate', 'replace', '--json'),
    run(twice + line('a', 3), '--on-duplicate', 'skip'),
  ])
  refused(t, inStore, 3, /line 2: The key "a" is already in the store.*store is as it was/)
  refused(t, inInput, 3, /line 2: The key "b" came earlier in the input/)
  t.strictSame([inStore.kept, inInput.kept], [{ a: 0 }, { a: 0 }])
  t.has(JSON.parse(replaced.stdout), { complete: true, records: 3, added: 1, replaced: 2 })
  t.strictSame(replaced.kept, { a: 3, b: 2 })
  t.equal(skipped.stdout, 'Read 3 records: added 1 key, and skipped 2 duplicates.\n')
  t.strictSame(skipped.kept, { a: 0, b: 1 })
})

for (const [what, file, message] of [
  ['a bad line 10,000', fileWith(`${recordLines(9999)}{"key":`), /line 10000: .*no store was made/],
  ['a duplicate', fileWith(recordLines(1).repeat(2)), /line 2: .*came earlier/],
  ['a key that is refused', fileWith('{"key":"\\ud800","value":1}'), /line 1: .*lone surrogate/],
  ['no value', fileWith('{"key":"a","value":{"$pact":"undefined"}}'), /line 1: .*is undefined/],
  ['a missing file', newPath(), /does not exist/],
  ['a directory', newDirectory(), /holds no LevelDB/],
  ['a store for a file', await storeWith([]), /is a pactdb store/],
]) {
  t.test(`no store is made for ${what}`, async (t) => {
    const store = newPath()
    refused(t, await pactdb(['import', store, file]), 3, message)
    t.notOk(existsSync(store))
  })
}

t.test('a later failure says how far it got, and the advice works', async (t) => {
  const store = await storeWith([['other', 0]])
  const records = `${recordLines(12_000)}${recordLines(1)}`.trimEnd()
  const file = fileWith(`\n[${records.replaceAll('\n', ',')}]`)
  const failed = await pactdb(['import', store, file, '--json'])
  refused(t, failed, 3, /line 2 \(record 12001\): .*came earlier.*through line 2, record 10000 /)
  t.equal(failed.stderr.split('--on-duplicate').length, 2, 'there is one piece of advice')
  t.has(JSON.parse(failed.stdout), {
    complete: false,
    records: 10_000,
    through: 'line 2, record 10000',
  })
  t.equal((await entriesOf(store)).length, 10_001)
  const advice = /again with (\S+ \w+)/.exec(failed.stderr)[1].split(' ')
  const again = await pactdb(['import', store, file, '--json', ...advice])
  t.has(JSON.parse(again.stdout), { complete: true, added: 2000, skipped: 10_001 })
})

t.test('a full disk says how far it got', async (t) => {
  const store = newPath()
  const file = fileWith(recordLines(20_000, 'x'.repeat(100)))
  const result = await inShell('ulimit -f 4096; pactdb import "$@"', [store, file])
  refused(t, result, 7, /Make room.*through line 10000 \(10,000 records\)/)
  t.equal((await entriesOf(store)).length, 10_000)
})

t.test('a signal ends a wait for input, and says how far it got', async (t) => {
  const store = await storeWith([])
  const child = spawn('env', ['-i', process.execPath, MAIN, 'import', store, '-'])
  t.teardown(() => child.kill('SIGKILL'))
  const stderr = child.stderr.toArray()
  await new Promise((resolve) => child.stdin.write(recordLines(10_005), resolve))
  while (child.exitCode === null && (await entriesOf(store)).length === 0) await sleep(100)
  child.kill('SIGINT')
  t.strictSame(await once(child, 'close'), [null, 'SIGINT'])
  t.match((await stderr).join(''), /^pactdb: Stopped by SIGINT.*line 10000 \(10,000 records\).*\n$/)
  t.equal((await entriesOf(store)).length, 10_000)
})

t.test('a signal is heeded when it comes with the end of the input, or too late', async (t) => {
  const interrupt = "process.kill(process.pid, 'SIGINT')"
  const atEnd = `process.stdin.on('end', () => ${interrupt})`
  const atReport = `const { stringify } = JSON
    JSON.stringify = (data) => (data?.complete && ${interrupt}, stringify(data))`
  const [cut, whole] = [await storeWith([]), await storeWith([])]
  const [early, late] = await Promise.all([
    withSetup(atEnd, ['import', cut, '-'], { input: recordLines(1) }),
    withSetup(atReport, ['import', whole, '-', '--json'], { input: recordLines(1) }),
  ])
  refused(t, early, 'SIGINT', /Stopped by SIGINT. Nothing was imported/)
  t.strictSame(await entriesOf(cut), [])
  refused(t, late, 'SIGINT', /SIGINT came too late/)
  t.has(JSON.parse(late.stdout), { complete: true, records: 1 })
})

t.test('a failure does not wait for a pipe, and knows a store by its mirror', async (t) => {
  const [store, mirror, pipe] = [newPath(), newPath(), newPath()]
  const db = await open(store, { mirror })
  await db.put('k0', 1)
  await db.close()
  rmSync(store, { recursive: true })
  // The shell holds the pipe open until the command has ended.
  const line = 'mkfifo "$2"; exec 3<>"$2"; printf %s "$INPUT" >&3; pactdb import "$@" 3>&-'
  const env = { INPUT: recordLines(1) }
  const onSpawn = (child) => t.teardown(() => child.kill())
  const result = await inShell(line, [store, pipe, '--mirror', mirror], { env, onSpawn })
  t.match(result, { code: 3, stderr: /already in the store.*the store is as it was/ })
})

t.test('a store that is in use is refused', async (t) => {
  const { directory } = await newStore(t)
  const result = await pactdb(['import', directory, '-'], { input: recordLines(1) })
  refused(t, result, 5, /Nothing was imported/)
})

t.test('an array on one line streams through a heap that could not hold it', async (t) => {
  const lines = recordLines(40_000, 'x'.repeat(1200)).trimEnd()
  const file = fileWith(`[${lines.replaceAll('\n', ',')}]`)
  const line = 'export NODE_OPTIONS=--max-old-space-size=32; pactdb import "$@"'
  t.has(await inShell(line, [newPath(), file]), { code: 0, stdout: 'Imported 40,000 records.\n' })
})
