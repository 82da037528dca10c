// `--key-file`, `--new-key-file` and `--decrypt`.
import { randomBytes } from 'node:crypto'
import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { Command } from 'commander'
import { Level } from 'level'
import { open } from 'pactdb'
import t from 'tap'
import { keyFileOption, readKeyFiles } from '../../dist/cli/key-file.js'
import { copyStore, system } from '../../dist/engine/index.js'
import {
  contents,
  newDirectory,
  newestFile,
  newStore,
  openIn,
  putAll,
  readFiles,
} from '../support/stores.js'
import { fileWith } from './import-support.js'
import { inShell, jsonLines, pactdb, prepareIn, storeWith } from './support.js'

/** Its base64 has both "+" and "/". */
const KEY = Buffer.from(`fbefbeffffff${'0123456789abcdef'.repeat(3)}a55a`, 'hex')
const [HEX, BASE64] = [KEY.toString('hex'), KEY.toString('base64')]
const NEW_KEY = randomBytes(32)

const [KEY_FILE, NEW_KEY_FILE] = [fileWith(`${HEX}\n`), fileWith(NEW_KEY)]
const withKey = (...args) => pactdb([...args, '--key-file', KEY_FILE])

/** Reads key files as the command does, without the cost of a process. */
async function keysIn(...paths) {
  const command = new Command().addOption(keyFileOption('--key-file', ''))
  command.parse(
    paths.map((path) => `--key-file=${path}`),
    { from: 'user' },
  )
  await readKeyFiles(command)
  return command.opts().encryption
}

async function encryptedStore(options) {
  const directory = newDirectory()
  const db = await open(directory, { encryption: { key: KEY }, ...options })
  await db.put('a', 1)
  await db.close()
  return directory
}

/** The method and the contents of a store, which must open with `key`, or be plain without one. */
async function stateOf(t, directory, key) {
  const { db } = await openIn(t, directory, {
    readOnly: true,
    recovery: undefined,
    encryption: key && { key },
  })
  const method = newestFile(directory).endsWith('.log') ? 'log' : 'shadow'
  return [method, contents(db)]
}

t.test('a key file is read as people save it', async (t) => {
  const forms = {
    raw: KEY,
    'hex in capitals, with CRLF': `${HEX.toUpperCase()}\r\n`,
    'hex with 0x': `0x${HEX}`,
    'hex that xxd has wrapped': `${HEX.slice(0, 60)}\n${HEX.slice(60)}\n`,
    'base64 after a byte-order mark': `\ufeff${BASE64}\n`,
    base64url: KEY.toString('base64url'),
    'UTF-16, from PowerShell': Buffer.from(`\ufeff${BASE64}\r\n`, 'utf16le'),
  }
  for (const [name, content] of Object.entries(forms)) {
    t.strictSame(await keysIn(fileWith(content)), { key: KEY, previous: [] }, name)
  }
  const endsInNewline = Buffer.concat([KEY.subarray(1), Buffer.from('\n')])
  t.strictSame((await keysIn(fileWith(endsInNewline))).key, endsInNewline)
})

t.test('any other file is refused with the cause, and is not quoted', async (t) => {
  for (const [content, cause] of [
    ['\n', 'is empty'],
    [HEX.slice(0, 43), 'has 43 hex digits, not 64'],
    [`${HEX.slice(0, 32)}\n`, 'has 32 hex digits, not 64'],
    [`${HEX}\n${HEX}\n`, 'has 128 hex digits, not 64'],
    [KEY.toString('base64', 0, 16), 'is the base64 of 16 bytes'],
    [`KEY=${HEX}`, 'has 68 bytes, and is neither hex nor base64'],
    [`${BASE64.slice(0, 42)}B=`, 'has 44 bytes, and is neither hex nor base64'],
    [Buffer.concat([KEY, Buffer.from('\n')]), 'has a line break after its 32 bytes'],
    [HEX + ' '.repeat(1000), 'is longer than 1,024 bytes'],
  ]) {
    const message = new RegExp(`^The key file "[^"]*" ${cause}[^.]*\\. A key file holds`)
    await t.rejects(keysIn(fileWith(content)), { exitCode: 3, message })
  }
  await t.rejects(keysIn('/dev/zero'), { message: /is longer than/ })
  await t.rejects(keysIn(KEY_FILE, newDirectory()), { message: /^--key-file number 2 names a dir/ })
  await t.rejects(keysIn(...Array(18).fill(KEY_FILE)), { exitCode: 2, message: /at most 17/ })
})

t.test('a key on the command line is refused, and is not echoed', async (t) => {
  const directory = join(newDirectory(), 'store')
  const results = await Promise.all([
    pactdb(['put', directory, 'a', '1', '--key-file', BASE64]),
    pactdb(['put', directory, 'a', '1', '--key-file', `${HEX}\ufffd`]),
    pactdb(['put', directory, 'a', '1', `--key=${KEY.toString('base64url')}`]),
    pactdb(['convert', directory, directory, '--recovery', BASE64]),
    pactdb(['import', newDirectory(), '-', '--key', HEX], { input: '{"id":1}' }),
  ])
  t.strictSame(
    results.map(({ code }) => code),
    [3, 3, 2, 2, 3],
  )
  for (const { stdout, stderr } of results) {
    t.notMatch(stdout + stderr, new RegExp(`${HEX.slice(16, 32)}|${BASE64.slice(10, 26)}`))
  }
  t.notOk(existsSync(directory))
})

t.test('a field of an import may look like a key', async (t) => {
  const [directory, input] = [newDirectory(), JSON.stringify({ [HEX]: 'a' })]
  t.match(await pactdb(['import', directory, '-', '--key', HEX], { input }), { code: 0 })
  t.ok((await openIn(t, directory)).db.has('a'))
})

t.test('a key comes through a pipe, which then gives nothing else', async (t) => {
  const directory = await encryptedStore()
  const [socket, pipe, endless, ...both] = await Promise.all([
    pactdb(['get', directory, 'a', '--key-file', '/dev/stdin'], { input: BASE64 }),
    inShell('cat "$2" | pactdb get "$1" a --key-file /dev/fd/3 3<&0', [directory, KEY_FILE]),
    inShell('yes | pactdb get "$1" a --key-file -', [directory]),
    pactdb(['put', directory, 'a', '-', '--string', '--key-file', '-'], { input: HEX }),
    inShell('cat "$2" | pactdb import "$1" /dev/stdin --key-file -', [directory, KEY_FILE]),
  ])
  t.strictSame([socket.stdout, pipe.stdout, endless.code], ['1\n', '1\n', 3])
  for (const result of both) t.match(result, { code: 2, stderr: /Stdin cannot give both/ })
  t.strictSame(await stateOf(t, directory, KEY), ['log', { a: 1 }])
})

t.test('a missing, wrong or needless key gives advice for a shell', async (t) => {
  const directory = await encryptedStore()
  const before = readFiles(directory)
  const [missing, wrong, needless] = await Promise.all([
    pactdb(['verify', directory]),
    pactdb(['put', directory, 'a', '2', '--key-file', NEW_KEY_FILE]),
    withKey('get', await storeWith({ a: 1 }), 'a'),
  ])
  t.match(missing, { code: 10, stderr: /no key was given.* with --key-file\.\n$/ })
  t.match(wrong, { code: 10, stderr: /Check the key file.* a second --key-file\.\n$/ })
  t.match(needless, { code: 4, stderr: /is not encrypted.* Leave --key-file out/ })
  t.strictSame(readFiles(directory), before)
})

t.test('every command that reads takes the key, and its copies keep it', async (t) => {
  const { db, directory } = await newStore(t, {
    encryption: { key: KEY },
    history: {},
    recovery: 'log',
  })
  await db.put('a', 1)
  await prepareIn(db, 'order-17', { b: 2 })
  const printed = {
    list: /^a\t1\n$/,
    stats: /^encrypted +yes$/m,
    log: /put a = 1/,
    verify: /^No damage/,
    'in-doubt': /^order-17/,
    export: /^{"key":"a","value":1}\n$/,
    history: /^ +put a$/m,
  }
  const methods = { backup: 'log', convert: 'shadow', salvage: 'log', restore: 'log' }
  await Promise.all([
    ...Object.entries(printed).map(async ([name, stdout]) => {
      t.match(await withKey(name, directory), { code: 0, stdout }, name)
    }),
    ...Object.entries(methods).map(async ([name, method]) => {
      const into = newDirectory()
      await withKey(name, directory, into)
      t.strictSame(await stateOf(t, into, KEY), [method, { a: 1 }], name)
    }),
  ])
})

t.test('put and import make an encrypted store, and checkpoint changes its key', async (t) => {
  const [put, imported] = [newDirectory(), newDirectory()]
  await Promise.all([
    withKey('put', put, 'a', '1'),
    withKey('import', imported, fileWith('{"key":"b","value":2}'), '--recovery', 'shadow'),
  ])
  t.strictSame(await stateOf(t, imported, KEY), ['shadow', { b: 2 }])
  await pactdb(['checkpoint', put, '--key-file', NEW_KEY_FILE, '--key-file', KEY_FILE])
  t.strictSame(await stateOf(t, put, NEW_KEY), ['log', { a: 1 }])
})

t.test('convert changes the key, and then keeps the method unless one is named', async (t) => {
  const [plain, encrypted] = [
    await storeWith({ a: 1 }, 'shadow'),
    await encryptedStore({ recovery: 'log' }),
  ]
  const into = [newDirectory(), newDirectory(), newDirectory()]
  const [made, , , both] = await Promise.all([
    pactdb(['convert', plain, into[0], '--new-key-file', KEY_FILE, '--json']),
    withKey('convert', encrypted, into[1], '--decrypt'),
    withKey('convert', encrypted, into[2], '--new-key-file', NEW_KEY_FILE, '--recovery', 'shadow'),
    withKey('convert', encrypted, newDirectory(), '--new-key-file', NEW_KEY_FILE, '--decrypt'),
  ])
  t.match(jsonLines(made.stdout), [{ recovery: 'shadow', encrypted: true }])
  t.strictSame(await stateOf(t, into[0], KEY), ['shadow', { a: 1 }])
  t.strictSame(await stateOf(t, into[1]), ['log', { a: 1 }])
  t.strictSame(await stateOf(t, into[2], NEW_KEY), ['shadow', { a: 1 }])
  t.equal(both.code, 2)
})

t.test('an import from LevelDB warns that its working copy is plain', async (t) => {
  const [level, directory] = [new Level(newDirectory()), newDirectory()]
  await level.put('a', 'text')
  await level.close()
  t.match(await withKey('import', directory, level.location), { code: 0, stderr: /not encrypted/ })
  t.strictSame(await stateOf(t, directory, KEY), ['log', { a: 'text' }])
})

t.test('a scratch file is plain only if both the store and its copy are', async (t) => {
  const isScratchPlain = async (encryption, newEncryption) => {
    const { db, directory } = await newStore(t, { encryption, recovery: 'log' })
    await putAll(db, { a: 'a secret', b: 'a secret' })
    const path = join(newDirectory(), 'scratch')
    const createFile = async () => ({ path, file: await system.disk.open(path, 'create') })
    const options = { encryption, newEncryption, space: { memory: 1, createFile } }
    await copyStore(system, directory, newDirectory(), { ...options, chooseMethod: (own) => own })
    return readFileSync(path).includes('a secret')
  }
  t.equal(await isScratchPlain(undefined, undefined), true)
  t.equal(await isScratchPlain(undefined, { key: KEY }), false)
  t.equal(await isScratchPlain({ key: KEY }, false), false)
})

t.test(
  'checkpoint says which key the files are under, and convert what the copy lacks',
  async (t) => {
    const directory = await encryptedStore({ history: true })
    const converted = await withKey('convert', directory, newDirectory())
    t.match(converted.stderr, /The copy keeps no history/)
    const checkpoint = (first, second) =>
      pactdb(['checkpoint', directory, '--key-file', first, '--key-file', second])
    const swapped = await checkpoint(KEY_FILE, NEW_KEY_FILE)
    t.match(swapped.stdout, `already under the key in ${JSON.stringify(KEY_FILE)}. To rotate`)
    const rotated = await checkpoint(NEW_KEY_FILE, KEY_FILE)
    t.match(rotated.stdout, `rotated to the key in ${JSON.stringify(NEW_KEY_FILE)}`)
  },
)
