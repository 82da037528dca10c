import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { open } from 'pactdb'
import t from 'tap'
import { contents, crashImage, newDirectory, newStore, readFiles } from '../support/stores.js'
import {
  inShell,
  intoClosedPipe,
  jsonLines,
  NO_TERMINAL,
  onTerminal,
  pactdb,
  prepareIn,
  storeWith,
} from './support.js'

t.jobs = 3

const ROOT = join(import.meta.dirname, '../..')
const HOSTILE = 'a\x1b]0;x\x07\x7f\x9b\u202e\u2028\n\tb'
const ESCAPED = String.raw`a\u001b]0;x\u0007\u007f\u009b\u202e\u2028\n\tb`
const NO_FULL_DEVICE = !existsSync('/dev/full') && 'there is no /dev/full'

const missingDirectory = () => join(newDirectory(), 'store')

async function read(directory, look = contents) {
  const db = await open(directory, { readOnly: true })
  try {
    return look(db)
  } finally {
    await db.close()
  }
}

/** It ends with the code, and says why in one line, with no stack trace. */
async function fails(t, running, code, pattern) {
  const result = await running
  const reason = result.stderr.replace('Add --help to see how it is used.\n', '')
  t.equal(result.code, code, `${pattern} exits with ${code}`)
  t.match(reason, /^pactdb: .*\n$/)
  t.match(reason, pattern)
  t.equal(result.stdout, '')
}

t.test('help, the version and the reference', async (t) => {
  const [help, ofList, version, bare] = await Promise.all(
    [['--help'], ['list', '--help'], ['--version'], []].map((args) => pactdb(args)),
  )
  t.equal(version.stdout, `${JSON.parse(readFileSync(join(ROOT, 'package.json'))).version}\n`)
  for (const { code, stdout } of [help, ofList]) {
    t.equal(code, 0)
    t.match(stdout, /Examples:\n {2}\$ pactdb /)
  }
  t.strictSame([bare.code, bare.stdout, bare.stderr], [2, '', help.stdout])

  const reference = readFileSync(join(ROOT, 'docs/reference/cli.md'), 'utf8')
  const names = readdirSync(join(ROOT, 'lib/cli/commands')).map((file) => file.slice(0, -3))
  t.equal(names.length, 20)
  for (const name of names) {
    t.match(help.stdout, `\n  ${name} [options] <dir>`)
    t.match(reference, `| \`${name} DIR`)
  }
})

t.test('mistakes of usage', async (t) => {
  const directory = await storeWith({ n: 1 })
  const mistakes = [
    [['lst', directory], /unknown command 'lst' \(Did you mean list\?\)/],
    [['put', directory, 'k', '--strnig'], /unknown option '--strnig'/],
    [['list', directory, '--limit', '-1'], /whole number/],
    [['get', directory, '--hex', 'f'], /pairs of hexadecimal digits/],
    [['get', directory, 'n', '--raw'], /not a string or bytes/],
    [['--json', 'get', directory, 'n', '--raw'], /either --raw or --json/],
    [['backup', directory, join(directory, 'inner')], /a directory of its own/],
  ]
  await Promise.all(mistakes.map(([args, pattern]) => fails(t, pactdb(args), 2, pattern)))
})

t.test('put takes JSON, or else text', async (t) => {
  const cases = [
    [['-5'], -5],
    [['10 green bottles'], '10 green bottles'],
    [['--string', '-'], '{"a"\n', '{"a"\n'],
    [['-'], { a: [1, 'é'] }, '\ufeff{"a":[1,\n"é"]}\n'],
    [['-'], { a: 'é' }, Buffer.from('\ufeff{"a":"é"}\r\n', 'utf16le')],
  ]
  const check = async ([args, value, input]) => {
    const directory = missingDirectory()
    const { code, stdout, stderr } = await pactdb(['put', directory, 'k', ...args], { input })
    t.strictSame([code, stdout, stderr], [0, '', ''])
    t.strictSame(await read(directory), { k: value })
  }
  await Promise.all(cases.map(check))
})

t.test('a put that fails on its input makes no store', async (t) => {
  const directory = missingDirectory()
  const put = (key, value, input) => pactdb(['put', directory, key, value], { input })
  await Promise.all([
    fails(t, put('k', '{a:1}'), 3, /--string/),
    fails(t, put('k', '12345678901234567891'), 3, /rounded/),
    fails(t, put('k', '{"$pact":"undefined"}'), 3, /undefined/),
    fails(t, put('k'.repeat(20_000), '1'), 3, /16 KiB/),
    fails(t, put('k', '-', ''), 3, /Stdin is empty/),
    fails(t, put('k', '-', Buffer.of(0xff)), 3, /not UTF-8/),
    fails(t, inShell(`pactdb put "$1" "$(printf 'k\\377')" 1`, [directory]), 3, /--hex/),
  ])
  t.notOk(existsSync(directory))
})

t.test('get and put round-trip, and delete removes', async (t) => {
  const value = { at: new Date(5), big: 2n ** 70n, map: new Map([[NaN, Buffer.of(1)]]) }
  const bytes = Buffer.of(0, 0x1b, 0xff, 10)
  const [from, to] = [await storeWith({ value, bytes }), missingDirectory()]
  const line = 'pactdb get "$1" value | pactdb put "$2" --hex ff00 - --recovery shadow --json'
  const [copied, raw] = await Promise.all([
    inShell(line, [from, to]),
    pactdb(['get', from, 'bytes', '--raw']),
    fails(t, pactdb(['get', from, 'Leave the option out']), 1, /no key "Leave the option out"/),
    fails(t, pactdb(['delete', crashImage(from), 'absent']), 1, /no key "absent"/),
    fails(t, pactdb(['put', crashImage(from), 'k', '1', '--recovery', 'shadow']), 4, /convert/),
  ])
  t.strictSame(raw.bytes, bytes)
  t.strictSame(JSON.parse(copied.stdout), { key: { $pact: 'Buffer', value: '/wA=' } })
  t.strictSame(await read(to, (db) => db.get(Buffer.of(0xff, 0))), value)
  t.ok(existsSync(join(to, 'pact-000001.versions')))

  t.equal((await pactdb(['delete', to, '0xFF00', '--hex'])).code, 0)
  t.equal(await read(to, (db) => db.size), 0)
})

t.test('list', async (t) => {
  const keys = ['', '"q"', '0xff', 'a:1', 'a:2', 'a:3', 'line\nand\ttab', Buffer.of(0xff)]
  const directory = await storeWith(new Map(keys.map((key, i) => [key, i])), 'shadow')
  const list = async (...args) => (await pactdb(['list', directory, ...args])).stdout
  const [all, last, open, closed, hex] = await Promise.all([
    list(),
    list('--prefix', 'a:', '--reverse', '--limit', '2', '--keys'),
    list('--gt', 'a:1', '--lt', 'a:3', '--json', '--keys'),
    pactdb(['--json', 'list', directory, '--gte', 'line']),
    list('--hex', '--keys', '--gte', '613a32', '--lte', '613a33'),
  ])
  const shown = ['""', '"\\"q\\""', '"0xff"', 'a:1', 'a:2', 'a:3', '"line\\nand\\ttab"', '0xff']
  t.equal(all, shown.map((key, i) => `${key}\t${i}\n`).join(''))
  t.equal(last, 'a:3\na:2\n')
  t.strictSame(jsonLines(open), [{ key: 'a:2' }])
  t.strictSame(jsonLines(closed.stdout), [
    { key: 'line\nand\ttab', value: 6 },
    { key: { $pact: 'Buffer', value: '/w==' }, value: 7 },
  ])
  t.equal(hex, '0x613a32\n0x613a33\n')
})

t.test('only put and import make a store', async (t) => {
  const parent = newDirectory()
  const [directory, into] = [join(parent, 'store'), join(parent, 'into')]
  // One for each way in which a store is opened.
  const commands = [['get', 'k'], ['delete', 'k'], ['log'], ['salvage', into], ['convert', into]]
  const refused = ([name, ...args]) =>
    fails(t, pactdb([name, directory, ...args]), 4, /holds no store.*Only put and import/)
  await Promise.all(commands.map(refused))
  t.strictSame(readdirSync(parent), [])

  mkdirSync(directory)
  writeFileSync(join(directory, 'notes.txt'), '')
  await fails(t, pactdb(['put', directory, 'k', '1']), 4, /notes\.txt/)
  t.strictSame(readdirSync(directory), ['notes.txt'])
})

for (const recovery of ['log', 'shadow']) {
  t.test(`beside a live writer of a ${recovery} store`, async (t) => {
    const { db, directory } = await newStore(t, { recovery })
    await db.put('k', 'v')
    await prepareIn(db, 'order-17', { seat: 1 })
    const [before, copy] = [readFiles(directory), missingDirectory()]
    const [get, stats, inDoubt, verify, backup] = await Promise.all([
      ...[['get', 'k'], ['stats'], ['in-doubt'], ['verify'], ['backup', copy]].map(
        async ([name, ...args]) =>
          JSON.parse((await pactdb([name, directory, ...args, '--json'])).stdout),
      ),
      fails(t, pactdb(['put', directory, 'k', '1']), 5, /Stop that program/),
    ])
    const { liveBytes, diskBytes } = db.stats()
    const sizes = { objects: 1, liveBytes, diskBytes, inDoubt: 1 }
    t.equal(get, 'v')
    const state = { position: db.position, encrypted: false, history: null }
    t.strictSame(stats, { recovery, ...sizes, ...state, clean: false, tornBytes: 0 })
    t.strictSame(inDoubt, [{ id: 'order-17', since: db.inDoubt()[0].since.toISOString() }])
    t.strictSame(verify, { ok: true, problems: [], tornBytes: 0 })
    t.strictSame(backup, { directory: copy, recovery, objects: 1, inDoubt: 1 })
    t.strictSame(await read(copy), { k: 'v' })
    t.strictSame(readFiles(directory), before)
  })
}

t.test('a mirror is written if it is named, and missed if it is not', async (t) => {
  const [directory, mirror] = [missingDirectory(), missingDirectory()]
  t.equal((await pactdb(['put', directory, 'a', '1', '--mirror', mirror])).stderr, '')
  const alone = await pactdb(['put', directory, 'b', '2'])
  t.match(alone, { code: 0, stderr: /^pactdb: warning: .* Without --mirror .*\n$/ })
  t.strictSame(await read(mirror), { a: 1 })
  const both = await pactdb(['delete', directory, 'a', '--mirror', mirror])
  t.match(both, { code: 0, stderr: /^pactdb: warning: .*\n$/ })
  t.strictSame(await read(mirror), { b: 2 })
})

t.test('output', async (t) => {
  t.jobs = 2
  const entries = Array.from({ length: 3000 }, (_, i) => [`k${1000 + i}`, 'x'.repeat(2000)])
  const large = await storeWith(new Map(entries))
  const listing = entries.map(([key, value]) => `${key}\t"${value}"\n`).join('')

  t.test('a slow reader gets all of it, and one that leaves ends it quietly', async (t) => {
    const [slow, head, help] = await Promise.all([
      inShell('pactdb list "$1" | (sleep 1; cat)', [large]),
      inShell('(pactdb list "$1"; echo "exit $?" >&2) | head -c 5', [large]),
      intoClosedPipe(['--help']),
    ])
    t.ok(slow.stdout === listing)
    t.strictSame([head.stdout, head.stderr], ['k1000', 'exit 0\n'])
    t.strictSame([help.code, help.stderr], [0, ''])
  })

  t.test('a full disk is loud', { skip: NO_FULL_DEVICE }, async (t) => {
    const file = join(newDirectory(), 'out')
    await Promise.all([
      fails(t, inShell('pactdb list "$1" > /dev/full', [large]), 7, /ENOSPC/),
      // The only write is taken in part.
      fails(t, inShell('ulimit -f 1; pactdb get "$1" k1000 > "$2"', [large, file]), 7, /EFBIG/),
    ])
  })

  t.test('a bar is drawn on a terminal only', { skip: NO_TERMINAL }, async (t) => {
    const [shown, hidden] = await Promise.all([
      onTerminal(['convert', large, missingDirectory()], { redirect: '> /dev/null' }),
      onTerminal(['convert', large, missingDirectory()], { redirect: '2> /dev/null' }),
    ])
    t.match(shown.stdout, /backup \[#* +\] \d+%/)
    t.ok(shown.stdout.endsWith('\r\x1b[K'), 'it is wiped at the end')
    t.match(hidden.stdout, /^Wrote a shadow store with 3,000 objects to "[^"]+"\.\n$/)
  })
})

t.test('control characters are escaped on a terminal', { skip: NO_TERMINAL }, async (t) => {
  const { db, directory } = await newStore(t)
  await db.put(HOSTILE, HOSTILE)
  await db.put('bytes', Buffer.of(0x9b, 0x41, 0x1b))
  await prepareIn(db, HOSTILE, { seat: 1 })
  const screens = await Promise.all(
    [
      ['list', directory],
      ['in-doubt', directory, '--json'],
      ['get', directory, HOSTILE, '--raw'],
      ['log', directory],
      ['stats', join(directory, HOSTILE)],
      ['list', directory, `--${HOSTILE}`],
    ].map(async (args) => (await onTerminal(args)).stdout),
  )
  for (const screen of screens) {
    t.match(screen, ESCAPED.slice(0, -5))
    t.notMatch(screen.replace(/[\n\t]/g, ''), /[\p{Cc}\u202e\u2028]/u)
  }
  t.match(screens[0], /^"a[^\t]*b"\t"a[^\t]*b"\nbytes\t{.*}\n$/)
  t.match(screens[2], /\\u000a\\u0009b\n$/)
  t.equal(JSON.parse(screens[1])[0].id, HOSTILE)
  t.match(await onTerminal(['get', directory, 'bytes', '--raw']), { stdout: '\\x9bA\\x1b\n' })
})
