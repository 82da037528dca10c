// `--format msgpack` keeps every value, is read by another library, and refuses damage.
import assert from 'node:assert/strict'
import { existsSync, readFileSync } from 'node:fs'
import { crc32 } from 'node:zlib'
import { decodeMulti, encode, ExtData } from '@msgpack/msgpack'
import fc from 'fast-check'
import { Packr } from 'msgpackr'
import t from 'tap'
import { msgpackRecords, packEndMark, packRecord } from '../../dist/cli/transfer/msgpack/file.js'
import { ValueCodec } from '../../dist/codec/value-codec.js'
import { checkProperty } from '../support/seeds.js'
import { everyKindOfValue } from '../support/values.js'
import { entriesOf, fileWith, newPath, refused, storeWith } from './import-support.js'
import { inShell, intoClosedPipe, NO_TERMINAL, onTerminal, pactdb, withSetup } from './support.js'

t.jobs = 4

const MSGPACK = ['--format', 'msgpack']
/** A value's bytes in a store. Unlike `deepEqual`, they show the order of keys, and invalid Dates. */
const stored = (value) => Buffer.from(new ValueCodec().toBytes([value], String))

function copyOf(value) {
  const codec = new ValueCodec()
  return codec.fromBytes(codec.toBytes([value], String))[0]
}

const tag = (name) => new ExtData(1, Buffer.from(name))
const foreign = (value, key = 'a') => Buffer.from(encode({ key, value }))
/** A record whose value has these bytes. */
const raw = (hex) => Buffer.concat([foreign(0).subarray(0, -1), Buffer.from(hex, 'hex')])

function exported(entries) {
  const records = entries.map(([key, value]) => packRecord(Buffer.from(key), copyOf(value)))
  return Buffer.concat([...records, packEndMark(records.length)])
}

async function read(bytes, chunkSize = 1000, entries = []) {
  const chunks = []
  for (let at = 0; at < bytes.length; at += chunkSize) {
    chunks.push(bytes.subarray(at, at + chunkSize))
  }
  for await (const group of msgpackRecords(chunks)) {
    for (const record of group) entries.push(record.read())
  }
  return entries
}

t.test('every kind of key and value survives export and import', async (t) => {
  const deepest = (wrap) => Array.from({ length: 256 }).reduce(wrap, 1n)
  const keys = ['', `\ufeff${'k'.repeat(99)}`, Buffer.of(0xff, 0), Buffer.of(0xed, 0xa0, 0x80)]
  const from = await storeWith([
    ...Object.entries(everyKindOfValue()),
    ...keys.map((key) => [key, 1]),
    ['holes and -0', [Array(2), -0, Float64Array.of(-0)]],
    ['numbers', [2 ** 31, 2 ** 53 - 1, 2 ** 53, -(2 ** 53), 2 ** 64, -(2n ** 70_000n)]],
    [
      'dates',
      [NaN, -1, 1, 2 ** 32 * 1000, 2 ** 34 * 1000, 8.64e15, -8.64e15].map((ms) => new Date(ms)),
    ],
    ['wide', Object.fromEntries(Array.from({ length: 70_000 }, (_, i) => [`k${i}`, i]))],
    ['deep map', deepest((inner) => new Map([[1, inner]]))],
    ['deep object', deepest((inner) => ({ ['__proto__']: inner }))],
  ])
  const to = newPath()
  const line = 'pactdb export "$1" --format msgpack | pactdb import "$2" - --format msgpack'
  t.has(await inShell(line, [from, to]), { code: 0, stderr: '' })
  const [before, after] = [await entriesOf(from, 'bytes'), await entriesOf(to, 'bytes')]
  t.equal(after.length, before.length)
  // The deepest values leave no room for the array that `stored` puts around a value.
  const bytesOf = ([key, value]) => [key, Buffer.from(new ValueCodec().toBytes(value, String))]
  assert.deepEqual(after.map(bytesOf), before.map(bytesOf))
})

t.test('whatever a store gives comes back, and another library reads it', async (t) => {
  const traps = ['__proto__', '__keys__', 'constructor', 'toJSON', 'hasOwnProperty', 'crc32', '0']
  const text = fc.oneof(
    fc.constantFrom(...traps, '\ufeff', `\ufeff${'x'.repeat(300)}`, `${'é'.repeat(70)}\ud800`),
    fc.string({ unit: fc.nat(0xffff).map(String.fromCharCode) }),
  )
  const values = fc.anything({
    key: text,
    values: [
      text,
      fc.double(),
      fc.maxSafeInteger(),
      fc.bigInt({ min: -(2n ** 64n), max: 2n ** 64n }),
      fc.date(),
      fc.date({ min: new Date(-1e4), max: new Date(2e13) }),
      fc.uint8Array().map((bytes) => Buffer.from(bytes)),
      fc.uint8Array().map((bytes) => bytes.buffer),
      fc.nat().map((lastIndex) => Object.assign(new RegExp('\ud800[/]', 'g'), { lastIndex })),
      fc.constantFrom(null, undefined, true),
    ],
    maxDepth: 3,
    maxKeys: 4,
    withBigInt: true,
    withMap: true,
    withSet: true,
    withTypedArray: true,
    withSparseArray: true,
  })
  const keys = fc.oneof(
    text.map((key) => Buffer.from(key)),
    fc.uint8Array(),
  )
  const bytesOf = ([key, value]) => [Buffer.from(key), stored(value)]
  const property = fc.asyncProperty(
    fc.array(fc.tuple(keys, values), { maxLength: 3 }),
    fc.constantFrom(1, 7, 1000),
    async (entries, chunkSize) => {
      const file = exported(entries)
      assert.deepEqual((await read(file, chunkSize)).map(bytesOf), entries.map(bytesOf))
      const items = [...decodeMulti(file)]
      assert.deepEqual(items.pop(), { records: entries.length })
      // The other library writes the same values back, with none of our checksums.
      if (items.length === 0) return
      const again = Buffer.concat(items.map(({ key, value }) => foreign(value, key)))
      assert.deepEqual((await read(again)).map(bytesOf), entries.map(bytesOf))
    },
  )
  await checkProperty(t, 500, property)
})

t.test('the format is as documented', async (t) => {
  const plain = { a: [1, 1.5, 'é', null, true, 2 ** 40, NaN], at: new Date(1), bin: Buffer.of(1) }
  for (const [value, expected] of [
    [plain, plain],
    [undefined, new ExtData(0, Buffer.of(0))],
    [-31n, [tag('BigInt'), '-0x1f']],
    ['\ud800', [tag('String'), Buffer.of(0, 0xd8)]],
    [new Date(NaN), [tag('Date')]],
    [new Map([[1, 'a']]), [tag('Map'), 1, 'a']],
    [new Set([1]), [tag('Set'), 1]],
    [/a/g, [tag('RegExp'), 'a', 'g', 0]],
    [{ ['__proto__']: 1 }, [tag('Object'), '__proto__', 1]],
    [Uint16Array.of(1), [tag('Uint16Array'), Buffer.of(1, 0)]],
    [new ArrayBuffer(1), [tag('ArrayBuffer'), Buffer.of(0)]],
  ]) {
    const record = packRecord(Buffer.from('a'), copyOf(value))
    const checksum = Buffer.alloc(4)
    checksum.writeUInt32BE(crc32(record.subarray(0, -4)))
    t.strictSame([...decodeMulti(record)], [{ key: 'a', value: expected, crc32: checksum }])
  }
  t.strictSame(await read(raw('cfffffffffffffffff')), [['a', 2n ** 64n - 1n]])
})

const ENTRIES = [
  ['a', { n: 1, text: 'é' }],
  ['b', [new Set([2n]), new Date(5)]],
]

t.test('every cut and every changed bit is refused, and gives no wrong record', async (t) => {
  const file = exported(ENTRIES)
  const isRefused = async (bytes) => {
    const entries = []
    await assert.rejects(read(bytes, 1000, entries), { exitCode: 3, message: /^offset \d+/ })
    assert.deepEqual(entries, ENTRIES.slice(0, entries.length))
  }
  for (let at = 0; at < file.length; at++) {
    await isRefused(file.subarray(0, at))
    for (let bit = 0; bit < 8; bit++)
      await isRefused(file.map((b, i) => (i === at ? b ^ (1 << bit) : b)))
  }
  t.strictSame(await read(Buffer.concat([file, exported([]), file])), [...ENTRIES, ...ENTRIES])
})

t.test('a fault is named by its cause and offset', async (t) => {
  const good = packRecord(Buffer.from('a'), 1)
  const after = (...items) => Buffer.concat([good, ...items])
  const changed = good.map((byte, i) => (i === 13 ? 2 : byte))
  for (const [input, message] of [
    [Buffer.alloc(0), /^offset 0: The input is empty/],
    [after(), /^offset 26 \(record 2\): .*without the end mark/],
    [after(good.subarray(0, 9)), /^offset 26 \(record 2\): .*ends at offset 35/],
    [after(changed), /^offset 26 \(record 2\): .*checksum is wrong/],
    [after(foreign(1)), /^offset 26 .*no checksum/],
    [after(packEndMark(2)), /^offset 26 .*counts 2 records, but it has 1 record /],
    [Buffer.from('{"key":"a","value":1}'), /^offset 0 .*Expected a MessagePack map/],
    [Buffer.from('{"key":"a","value":1}'), /looks like JSON.*leave out --format msgpack/],
    [Buffer.from(encode([{ key: 'a', value: 1 }])), /an array.*one after another/],
    [Buffer.from(encode(Array(20).fill({ key: 'a', value: 1 }))), /an array.*one after another/],
    [new Packr().pack({ key: 'a', value: 1 }), /useRecords: false/],
    [Buffer.from(encode({ key: 'a', value: 1, ttl: 2 })), /and nothing else/],
    [foreign(1, 5), /key must be a str or a bin/],
    [raw('c1'), /^offset 13 \(record 1\): The byte 0xc1/],
    [raw('a1ff'), /^offset 13 .*not valid UTF-8/],
    [foreign('\ufeffa'), /U\+FEFF/],
    [foreign({ ['__proto__']: 1 }), /^offset 14 .*"__proto__"/],
    [raw('810102'), /key that is not a str/],
    [raw('82a16101a16102'), /same key twice/],
    [raw('d4724091a16101'), /extension of type 114/],
    [raw('d7ff0000000400000000'), /finer than a millisecond/],
    [raw('c70cff000000000001000000000000'), /out of range/],
    [raw('91'.repeat(100_000)), /256 levels/],
    [raw('ddffffffff'), /100,000,000 elements/],
    [foreign(tag('Set')), /first element/],
    [foreign([tag('Temporal')]), /"Temporal" is no type.*upgrade/],
    [foreign([tag('Set'), 1, 1]), /none twice/],
    [foreign([tag('Map'), 1]), /keys and values/],
    [foreign([tag('Object'), 'a', 1, 'a', 2]), /no name twice/],
    [foreign([tag('BigInt'), '12']), /such as/],
    [foreign([tag('RegExp'), '(', '', 0]), /valid source/],
    [foreign([tag('Uint16Array'), Buffer.of(1)]), /whole elements/],
  ]) {
    for (const size of [1, 1000]) await t.rejects(read(input, size), message)
  }
})

t.test('an endless record ends in an error', async (t) => {
  async function readEndless() {
    function* chunks() {
      yield raw('c6ffffffff')
      for (const chunk = Buffer.alloc(2 ** 20); ;) yield chunk
    }
    for await (const group of msgpackRecords(chunks())) Array.from(group)
  }
  await t.rejects(readEndless(), /^offset 0 .* limit of 500 MiB/)
})

t.test(
  'the commands write a file, and say what is wrong with one or with their flags',
  async (t) => {
    const [store, file, to] = [await storeWith(ENTRIES), newPath(), newPath()]
    t.has(await pactdb(['export', store, file, '--json', ...MSGPACK]), {
      stdout: '{"records":2}\n',
    })
    t.strictSame(readFileSync(file), exported(ENTRIES))
    const cut = fileWith(readFileSync(file).subarray(0, -10))
    refused(t, await pactdb(['import', to, cut, ...MSGPACK]), 3, /cut short.*no store was made/)
    refused(t, await pactdb(['import', to, file]), 3, /Pass --format msgpack/)
    refused(t, await pactdb(['import', to, file, '--key', 'id', ...MSGPACK]), 2, /only for JSON/)
    refused(t, await pactdb(['export', store, to, '--level', ...MSGPACK]), 2, /either/)
    t.notOk(existsSync(to))
    t.has(await intoClosedPipe(['export', store, ...MSGPACK]), { code: 0, stderr: '' })
  },
)

t.test('JSON Lines in a file that is named as MessagePack get a note', async (t) => {
  const [store, file] = [await storeWith(ENTRIES), `${newPath()}.msgpack`]
  t.match(await pactdb(['export', store, file]), {
    code: 0,
    stderr: /JSON Lines.*--format msgpack/,
  })
  for (const format of ['jsonl', 'msgpack']) {
    t.notMatch((await pactdb(['export', store, file, '--format', format])).stderr, /--format/)
  }
})

t.test('a terminal gets no MessagePack', { skip: NO_TERMINAL }, async (t) => {
  const result = await onTerminal(['export', await storeWith(ENTRIES), ...MSGPACK])
  t.match(result, { code: 2, stdout: /^pactdb: .*not for a terminal.*\n$/ })
})

t.test('a small heap takes a file that it could not hold, and refuses such a record', async (t) => {
  const run = (bytes) =>
    inShell('export NODE_OPTIONS=--max-old-space-size=32; pactdb import "$@"', [
      newPath(),
      fileWith(bytes),
      ...MSGPACK,
    ])
  const many = Array.from({ length: 4000 }, (_, i) => foreign('x'.repeat(12_000), `k${i}`))
  t.has(await run(Buffer.concat(many)), { code: 0, stdout: 'Imported 4,000 records.\n' })
  refused(t, await run(foreign(Array(1e6).fill({}))), 3, /^pactdb: offset 0 .*heap limit/)
})

t.test('neither library is loaded for plain JSON', async (t) => {
  const hook = `export function resolve(name, context, next) {
    if (name.startsWith('msgpackr')) throw new Error('msgpackr was loaded')
    return next(name, context)
  }`
  const setup = `import { register, createRequire } from 'node:module'
    register(${JSON.stringify(`data:text/javascript,${encodeURIComponent(hook)}`)})
    process.on('exit', () => {
      if (/jsonc-parser/.test(Object.keys(createRequire(process.execPath).cache))) process.exitCode = 99
    })`
  const [store, input] = [newPath(), '{"key":"a","value":1}\n']
  t.has(await withSetup(setup, ['import', store, '-'], { input }), { code: 0 })
  t.has(await withSetup(setup, ['export', store]), { code: 0, stdout: input })
  t.match(await withSetup(setup, ['export', store, ...MSGPACK]), { stderr: /msgpackr was loaded/ })
})
