// Finds every fenced block in the README and under docs/, and checks it by its language.
import { spawnSync } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import pg from 'pg'
import t from 'tap'
import { findNatsServer, natsSkipReason } from '../support/servers/nats.js'
import { postgresSkipReason, startPostgres } from '../support/servers/postgres.js'
import { newDirectory } from '../support/stores.js'
import { readEntries } from './exports.js'
import { blocksIn, PAGES } from './pages.js'
import { compile, promisedOutput, run } from './scripts.js'
import { errorsIn, runLines, runnablePart } from './shell.js'

const LANGUAGES = ['js', 'ts', 'sh', 'sql', 'conf', 'text', '']

const blocks = [...PAGES.keys()].flatMap((path) => blocksIn(path))
const blocksOf = (...languages) => blocks.filter(({ language }) => languages.includes(language))

function examplesInComments() {
  const named = readEntries()
    .flatMap(({ exports }) => exports)
    .flatMap((exported) => [exported, ...exported.members])
  const places = new Map(
    named.flatMap(({ name, examples }) => examples.map((code) => [code, name])),
  )
  return [...places].map(([code, name]) => ({ place: `@example of ${name}`, language: 'ts', code }))
}

t.test('no block escapes the checks', async (t) => {
  const fences = [...PAGES.values()].join('\n').match(/^[ >]*(```|~~~)/gm)
  t.equal(blocks.length * 2, fences.length, 'each fence begins or ends a block')
  const looksLikeCode = /\bawait |^(import|const|npm|npx|node|pactdb) /m
  const strays = [
    ...blocks.filter(({ language }) => !LANGUAGES.includes(language)),
    ...blocksOf('text', '').filter(({ code }) => looksLikeCode.test(code)),
  ]
  t.strictSame(strays, [], 'all code is marked with a language that is checked')
})

t.test('scripts run and print what they say, or else compile', async (t) => {
  const compiled = compile([...blocksOf('js', 'ts'), ...examplesInComments()])
  for (const block of compiled) {
    const { place, language, errors, standsAlone } = block
    if (standsAlone) t.equal(run(block), promisedOutput(block), `${place} runs`)
    else t.equal(promisedOutput(block), '', `${place} promises no output, as it is not run`)
    // JavaScript that opens a store cannot say what type its values have.
    if (!standsAlone || language === 'ts') t.strictSame(errors, [], `${place} compiles`)
  }
  t.match(compiled[0], { place: /^README/, standsAlone: true })
})

t.test('commands exist with their flags, and the local ones work', async (t) => {
  for (const { place, code } of blocksOf('sh')) {
    t.strictSame(errorsIn(code), [], `${place} names what exists`)
    const part = runnablePart(code)
    if (part === undefined) continue
    const skip = part.missing.length > 0 && `${part.missing} is not installed`
    await t.test(`${place} runs`, { skip }, async (t) => {
      const { status, stderr } = await runLines(part.script)
      t.equal(status, 0, 'it succeeds', { stderr })
    })
  }
})

t.test('PostgreSQL takes the SQL', { skip: postgresSkipReason() }, async (t) => {
  const server = await startPostgres()
  const client = new pg.Client(server.address)
  t.teardown(() => client.end().finally(() => server.stop()))
  await client.connect()
  for (const { place, code } of blocksOf('sql')) await t.resolves(client.query(code), place)
})

t.test("NATS takes the settings, as a user's", { skip: natsSkipReason() }, async (t) => {
  for (const { place, code } of blocksOf('conf')) {
    const file = join(newDirectory(), 'nats.conf')
    writeFileSync(file, `authorization { users: [{ user: shop, password: p, ${code} }] }`)
    const { status, stderr } = spawnSync(findNatsServer(), ['-t', '-c', file], { encoding: 'utf8' })
    t.equal(status, 0, place, { stderr })
  }
})

t.test('the checks find mistakes', async (t) => {
  const scripts = [
    ["await db.putt('a', 1)", /'putt' does not exist/],
    ["await open('./data', { durability: 'lax' })", /"lax"/],
    ["await verify('./data'); nobody()", /Cannot find name 'nobody'/],
    ["import { verify } from 'pactdb'\nawait open('./data')", /open is not imported/],
  ]
  const compiled = compile(scripts.map(([code]) => ({ language: 'js', code })))
  for (const [i, [code, pattern]] of scripts.entries()) t.match(compiled[i].errors, [pattern], code)

  const lines = [
    ['pactbd list ./data', /program is unknown/],
    ['npx pactdb list ./data --prefx a', /unknown option '--prefx'/],
    ['jq . db.json | pactdb import ./data', /missing required argument/],
    ['pactdb resolve ./data order-17 undo', /Allowed choices/],
    ['npm ci && npm run dmeo', /no such script/],
    ['npm run sim -- --sead 1', /Unknown option '--sead'/],
    ['npm install pactdb-0.0.0.tgz', /not pactdb/],
    ['node examples/none.js', /no such file/],
  ]
  for (const [line, pattern] of lines) t.match(errorsIn(line), [pattern], line)
  t.equal((await runLines('pactdb get ./data absent | grep -c .\ntrue')).status, 1)
})
