import { existsSync, writeFileSync } from 'node:fs'
import { open } from 'pactdb'
import { collection } from 'pactdb/collections'
import t from 'tap'
import { timeZoneArgument } from '../../dist/cli/times.js'
import { csvRecords } from '../../dist/cli/transfer/csv/csv-records.js'
import { newPath, refused } from './import-support.js'
import { pactdb } from './support.js'

/** Reads CSV in this process, since starting the command for each case would take long. */
async function read(input, options = {}, chunkBytes = 3) {
  const bytes = Buffer.from(input)
  async function* chunks() {
    for (let at = 0; at < bytes.length; at += chunkBytes) yield bytes.subarray(at, at + chunkBytes)
  }
  const records = []
  for await (const group of csvRecords(chunks(), 'c', options)) {
    for (const row of group) records.push(row.read().record)
  }
  return records
}

async function cell(type, text, options) {
  return (await read(`a\tb\n${text}\tx`, { type: new Map([['a', type]]), ...options }))[0].a
}

t.test('each way in which a spreadsheet saves a table gives the same records', async (t) => {
  const plain = 'id,name\n007,"Zoë ""Z"",\nB"\n8,\n'
  const forms = [
    [plain],
    [`\ufeff${plain}`],
    [Buffer.from(`\ufeff${plain}`, 'utf16le')],
    ['id;name\r\n007;"Zoë ""Z"",\nB"\r\n8;""'],
    ['id\t name \r007\t"Zoë ""Z"",\nB"\r8\t\r'],
    ['sep=|\nid|name\n007|"Zoë ""Z"",\nB"\n8|\n'],
    ['\n,,,\n,id,name,\n\n,007,"Zoë ""Z"",\nB",\n,,,\n \n,8,,\n'],
    ['id, name\n007, "Zoë ""Z"",\nB"\n8, \n'],
    ['id  ; "name"\n007 ; "Zoë ""Z"",\nB" \n  8 ;\n'],
    ['id,name\n007, "Zoë ""Z"",\nB"\n8, \n', { spaces: 'trim' }],
    [`Sales; "2026\n\n${plain}`, { headerLine: 3 }],
  ]
  for (const [input, options] of forms) {
    t.strictSame(await read(input, options), [{ id: '007', name: 'Zoë "Z",\nB' }, { id: '8' }])
  }
})

t.test('spaces are dropped only where they pad the separators', async (t) => {
  t.strictSame(await read('a, b, c\n1, 2, " 3"'), [{ a: '1', b: '2', c: ' 3' }])
  t.strictSame(await read('a, b\n1, 2', { spaces: 'keep' }), [{ a: '1', b: ' 2' }])
  t.strictSame(await read('a ,b,c\n1 , 2,3'), [{ a: '1 ', b: ' 2', c: '3' }])
  t.strictSame(await read('a,b\n1," 2"'), [{ a: '1', b: ' 2' }])
})

t.test('a row of totals is refused, unless it is said to be a record', async (t) => {
  for (const row of ['Total,,"1,234.50"', ',Grand total:,$12', 'SUMME,3,4'])
    await t.rejects(read(`a,b,c\nx,y,1\n${row}\n`), /^line 3: .*--keep-totals/, row)
  t.equal((await read('a,b,c\nTotal,France,1\nTotally,,2\ntotal,,')).length, 3)
  t.strictSame(await read('a,b\nTotal,1', { keepTotals: true }), [{ a: 'Total', b: '1' }])
})

t.test('empty cells, paths and special names', async (t) => {
  t.strictSame(await read('a,b\n1,', { empty: 'null' }), [{ a: '1', b: null }])
  t.strictSame(await read('a,b\n1,', { empty: 'text' }), [{ a: '1', b: '' }])
  t.equal(JSON.stringify(await read('__proto__,a.b\n1,2')), '[{"__proto__":"1","a.b":"2"}]')
  t.equal(
    JSON.stringify(await read('__proto__.x\n1', { nested: true })),
    '[{"__proto__":{"x":"1"}}]',
  )
  t.equal({}.x, undefined)
})

t.test('a typed cell is read exactly, or refused', async (t) => {
  const berlin = { timeZone: timeZoneArgument('Europe/Berlin') }
  const accepted = [
    ['number', ' -12.50 ', -12.5],
    ['number', '0.125', 0.125],
    ['number', '1.234', 1.234, { decimal: 'point' }],
    ['number', '1.234,5', 1234.5, { decimal: 'comma' }],
    ['number', '12,34,567.5', 1234567.5, { decimal: 'point' }],
    ['bigint', '9007199254740993', 9007199254740993n],
    ['boolean', 'FALSE', false],
    ['json', '[1]', [1]],
    ['date', '2026-03-04 09:30 +01:00', new Date('2026-03-04T08:30Z')],
    ['date', '2026-07-01', new Date('2026-06-30T22:00Z'), berlin],
    ['date', '3/4/2026 12:05 AM', new Date('2026-03-03T23:05Z'), { ...berlin, dateOrder: 'mdy' }],
    ['date', '3.4.2026 13:05Z', new Date('2026-04-03T13:05Z'), { dateOrder: 'dmy' }],
  ]
  for (const [type, text, value, options] of accepted) {
    t.strictSame(await cell(type, text, options), value, text)
  }
  const refusals = [
    ['number', '1,234', '--decimal'],
    ['number', '1.234', '--decimal'],
    ['number', '1.234,5', '--decimal'],
    ['number', '1,5', 'not a number', { decimal: 'point' }],
    ['number', '0x10', 'not a number'],
    ['number', '9007199254740993', 'cannot hold'],
    ['number', '0.12345678901234567890', 'cannot hold'],
    ['number', '1e-400', 'cannot hold'],
    ['bigint', '1.2E+15', 'integer'],
    ['boolean', 'maybe', 'must be true'],
    ['date', '03/04/2026', '--date-order', berlin],
    ['date', '03/04/26', 'four digits'],
    ['date', '2026-03-04 09:30', '--time-zone'],
    ['date', '2026-02-30', 'no such date', berlin],
    ['date', '2026-03-29 02:30', 'skipped', berlin],
    ['date', '2026-10-25 02:30', 'twice', berlin],
    ['date', '2026-03-04T09:30:00.123456Z', 'finer'],
  ]
  for (const [type, text, problem, options] of refusals) {
    const message = new RegExp(`^line 2, column 1 \\("a"\\): .*${problem}`)
    await t.rejects(cell(type, text, options), message, text)
  }
})

t.test('a table that is unclear is refused with its line', async (t) => {
  const refusals = [
    ['', /^line 1: .*no header/],
    ['a,b;c\n', /^line 1: .*--separator/],
    ['a,b,c\n\n1, 2, 3\n', /^line 3: .*--spaces/],
    ['a, b\n \n1, 2\n3\n', /^line 4, column 2: The row has 1 cell/],
    ['a,b,a\n', /^line 1, column 3 .*earlier column/],
    ['a,,b\n1,2,3\n', /^line 2, column 2: .*no name/],
    ['a,b\r\n"1\r\n1",2\r\n\r\n3\r\n', /^line 5, column 2: The row has 1 cell/],
    ['a,b\n1,Smith, John,\n', /^line 2, column 3: The row has 4 cells/],
    ['a\n1;2\n', /^line 2, .*--separator/],
    ['a,b\n1,2\na,b\n', /^line 3: .*repeats the header/],
    ['a,b\n\n1,"2\n3,4\n', /^line 3, column 2: A quote is never closed/],
    ['a,b\n1,5" nail\n', /^line 2, column 2: The cell has a quote/],
    [Buffer.from('a,b\r\n1,2\r\n3,\xe9\r\n', 'latin1'), /^line 3: .*not valid UTF-8/],
    ['PK\x03\x04', /workbook/],
  ]
  for (const [input, message] of refusals) await t.rejects(read(input), message)
})

t.test('input past a limit is refused', async (t) => {
  const large = (input) => read(input, {}, 2 ** 18)
  await t.rejects(large('a'.repeat(2 ** 21)), /^line 1: The header does not end/)
  await t.rejects(large(`a,b\n${','.repeat(20_000)}\n`), /^line 2: .*16,384 columns/)
  await t.rejects(large(`a,b\n1,"${'x'.repeat(17 * 2 ** 20)}`), /^line 2, column 2: .*16 MiB/)
  await t.rejects(cell('bigint', '1'.repeat(10_001)), /10,000 characters/)
  await t.rejects(large(`a,b\n${`1,${'x'.repeat(999)}\n`.repeat(2000)}1\n`), /^line 2002,/)
})

t.test('the flags settle what is unclear', async (t) => {
  const [directory, file] = [newPath(), `${newPath()}.CSV`]
  writeFileSync(file, 'Sales\nid;total, net;at;note\na ;1.234,5;3.4.2026 9:30;\nTotal;1;;\n')
  const flags = [
    ['--header-line', '2', '--separator', 'semicolon', '--empty', 'null'],
    ['--spaces', 'trim', '--keep-totals'],
    ['--type', 'total, net=number', '--decimal', 'comma'],
    ['--type', 'at=date', '--date-order', 'dmy', '--time-zone', '-02:00'],
  ].flat()
  await pactdb(['import', directory, file, '--collection', 'c', '--key', 'id', ...flags])
  const listed = await pactdb(['export', directory, '--collection', 'c', '--starts-with', 'a'])
  t.strictSame(JSON.parse(listed.stdout), {
    id: 'a',
    'total, net': 1234.5,
    at: { $pact: 'Date', value: '2026-04-03T11:30:00.000Z' },
    note: null,
  })
  refused(t, await pactdb(['import', directory, file, ...flags]), 2, 'only for CSV')
})

t.test('the command checks the columns against the collection', async (t) => {
  const directory = newPath()
  const run = (input, ...flags) =>
    pactdb(['import', directory, '-', '--format', 'csv', '--collection', 'c', ...flags], { input })
  refused(t, await run('id\n1'), 4, 'name its key with --key')
  const repeated = await run('id,b\n\x1b[31m,1\n\x1b[31m,2', '--key', 'id')
  refused(t, repeated, 3, String.raw`line 3: The key "\u001b[31m" of "c" came earlier in the input`)
  const keyless = await run('id,b\n,1', '--key', 'id', '--empty', 'null')
  refused(t, keyless, 3, 'line 2: The row has no key')
  t.notOk(existsSync(directory))

  t.equal((await run('id;b\n1;x', '--key', 'id', '--type', 'id=number')).code, 0)
  refused(t, await run('id\n1'), 3, '--type "id=number"')
  refused(t, await run('no\n1'), 3, 'It has "no"')
  const db = await open(directory, { shared: true })
  t.teardown(() => db.close())
  const records = await collection(db, 'c', { key: 'id', indexes: { city: { on: 'at.city' } } })
  refused(t, await run('id,at.city\n2,Ulm', '--type', 'id=number'), 3, '--nested')
  refused(t, await run('id,At.City\n2,Ulm', '--nested'), 3, 'goes by "at.city"')
  await run('id,at.city\n2,Ulm', '--type', 'id=number', '--nested')
  t.strictSame([...records.by.city.range()], [{ id: 2, at: { city: 'Ulm' } }])
})
