// The command words the engine's advice for a shell, from the diagnosis that comes with an error.
import { copyFileSync, renameSync } from 'node:fs'
import t from 'tap'
import { open } from 'pactdb'
import { forShell } from '../../dist/cli/advice.js'
import { corrupt, ioError } from '../../dist/errors.js'
import { damageFrom } from '../../dist/recovery/inspect/findings.js'
import { newDirectory, newestFile, newStore } from '../support/stores.js'
import { pactdb, prepareIn, storeWith, withSetup } from './support.js'

const reworded = (failing) => failing.then(String, forShell)

t.test('advice about opening a store names commands and flags', async (t) => {
  const directory = await storeWith({ a: 1 })
  t.match(
    await reworded(open(newDirectory(), { create: false })),
    /Check the path\. Only put and import make a store\.$/,
  )
  t.match(
    await reworded(open(directory, { recovery: 'shadow' })),
    /with the recovery method 'log', not 'shadow'.* Leave --recovery out,/,
  )
  const db = await open(directory)
  t.teardown(() => db.close())
  t.match(await reworded(open(directory)), /Stop that program.* work beside it\.$/)
})

t.test('a writing command names the process that has the store', async (t) => {
  const directory = newDirectory()
  const db = await open(directory)
  t.teardown(() => db.close())
  const { code, stderr } = await pactdb(['put', directory, 'a', '1'])
  t.equal(code, 5)
  t.match(stderr, new RegExp(`in process ${process.pid} on host ".*"\\. Stop that program`))
})

t.test('the warning of low memory names no option that the command lacks', async (t) => {
  const input = JSON.stringify({ key: 'a', value: 'x'.repeat(2 ** 24) })
  const setup = 'process.constrainedMemory = () => 2 ** 25'
  const { stderr } = await withSetup(setup, ['import', newDirectory(), '-'], { input })
  t.match(stderr, /dies\. Move to the recovery method 'shadow' with pactdb convert\.\n$/)
})

t.test('advice about a key that is in doubt names commands', async (t) => {
  const db = await open(newDirectory(), { lockTimeout: 1 })
  t.teardown(() => db.close())
  await prepareIn(db, 'order-17', { a: 1 })
  t.match(
    await reworded(db.put('a', 2)),
    /^Cannot change the key "a".* See pactdb in-doubt and pactdb resolve\.$/,
  )
})

t.test('so does advice about the disk', async (t) => {
  const denied = Object.assign(new Error('denied'), { code: 'EACCES' })
  t.match(forShell(ioError('It failed', denied)), /Check the permissions\.$/)
  t.match(forShell(corrupt('file', 7, 'it is bad')), /or run pactdb salvage\.$/)
})

t.test('so does advice about a file that was replaced', async (t) => {
  const { db, directory } = await newStore(t)
  await db.put('a', 1)
  const file = newestFile(directory)
  copyFileSync(file, `${file}.copy`)
  renameSync(`${file}.copy`, file)
  await t.rejects(db.put('a', 2))
  t.match(await reworded(db.put('a', 3)), /earlier commits\. Keep .* run the command again\.$/)
})

t.test('so does advice that another error quotes', async (t) => {
  const cause = corrupt('$&', 7, 'it is bad')
  const error = new Error(`It failed (${cause.message}). Sorry.`, { cause })
  t.match(forShell(error), /^It failed \("\$&" is damaged.* run pactdb salvage\.\)\. Sorry\.$/)
})

t.test("the user's own text is left as it is", async (t) => {
  t.match(forShell(corrupt('or use salvage().', 7, 'it is bad')), /^"or use salvage\(\)\."/)
})

t.test('the log shows damage without its advice', async (t) => {
  t.strictSame(damageFrom(corrupt('file', 7, 'it is bad')), {
    kind: 'damage',
    file: 'file',
    offset: 7,
    problem: 'it is bad',
  })
})
