import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { EXIT, flagsOf, program } from './command.js'
import { readEntries } from './exports.js'
import { hasWord, mentions, PAGES, read, ROOT } from './pages.js'
import { REPORT, reportOf } from './report.js'

/** Where a user of each entry point looks a name up. */
const REFERENCES = {
  pactdb: ['reference/api', 'reference/errors', 'guide/participants'],
  'pactdb/collections': ['reference/collections'],
  'pactdb/federation': ['reference/federation', 'guide/participants'],
  'pactdb/keyv': ['guide/keyv', 'reference/api'],
  'pactdb/level': ['guide/level', 'reference/api'],
  'pactdb/nats': ['guide/nats'],
  'pactdb/etcd': ['guide/etcd', 'reference/federation'],
  'pactdb/postgres': ['guide/postgres', 'guide/participants'],
}

const textOf = (...names) => names.map((name) => PAGES.get(`docs/${name}.md`)).join('\n')

function testsIn(folder) {
  return readdirSync(join(ROOT, folder), { recursive: true })
    .filter((file) => file.endsWith('.js') && !file.startsWith('docs'))
    .map((file) => read(join(folder, file)))
    .join('\n')
}

const entries = readEntries()
const tests = testsIn('test')
const isOptions = ({ name }) => name.endsWith('Options')

/** Passes if there are items, and each has the property. It names those that lack it. */
function each(t, items, has, what) {
  t.ok(items.length > 0, `there is something that ${what}`)
  const lacking = items.filter((item) => !has(item)).map((item) => item.label ?? item.name ?? item)
  t.strictSame(lacking, [], `each ${what}`)
}

function membersOf(exports) {
  return exports.flatMap(({ name, members }) =>
    members.map((member) => ({ ...member, label: `${name}.${member.name}` })),
  )
}

t.test('the public API is as the report has it', async (t) => {
  t.equal(reportOf(entries), read(REPORT), 'if the change is meant, run npm run api')
})

for (const { name: entry, exports } of entries) {
  t.test(`${entry} is documented and tested`, async (t) => {
    const reference = textOf(...REFERENCES[entry])
    const values = exports.filter(({ isValue }) => isValue)
    const options = membersOf(exports.filter(isOptions))
    const isListed = ({ name }) => mentions(reference, name)
    t.strictSame(
      Object.keys(await import(entry)),
      values.map(({ name }) => name),
      'it exports what its types say',
    )
    each(t, [...exports, ...options], ({ comment }) => comment !== '', 'has a doc comment')
    each(t, values, ({ examples }) => examples.length > 0, 'has an example')
    each(t, [...exports, ...membersOf(exports)], isListed, 'is in the docs')
    each(t, [...values, ...options], ({ name }) => hasWord(tests, name), 'is named in a test')
  })
}

t.test('each code of an error or a warning is explained and tested', async (t) => {
  const codes = entries[0].exports
    .filter(({ name }) => name.endsWith('Code'))
    .flatMap(({ literals }) => literals)
  const rows = textOf('reference/errors')
    .match(/^\|[^|]+/gm)
    .join('\n')
  each(t, codes, (code) => mentions(rows, code), 'has a row in docs/reference/errors.md')
  each(t, codes, (code) => hasWord(tests, code), 'is named in a test')
  const named = new Set([...PAGES.values()].join().match(/(?<!env\.)\bPACT_[A-Z_]+/g))
  each(t, [...named], (code) => codes.includes(code), 'in the docs exists')
})

t.test('each command, flag and exit code is explained and tested', async (t) => {
  const [reference, ofCommand] = [
    textOf('reference/cli', 'reference/import-export'),
    testsIn('test/cli'),
  ]
  const flags = [program, ...program.commands].flatMap((command) =>
    flagsOf(command).map(({ long, description }) => ({
      name: long,
      label: `${command.name()} ${long}`,
      description,
    })),
  )
  const commands = program.commands.map((command) => command.name())
  each(t, commands, (name) => reference.includes(`| \`${name} DIR`), 'has a row')
  each(t, commands, (name) => ofCommand.includes(`['${name}', `), 'is run by a test')
  each(t, flags, ({ description }) => description !== '', 'has help')
  each(t, flags, ({ name }) => mentions(reference, name), 'is in the docs')
  each(t, flags, ({ name }) => hasWord(ofCommand, name), 'is named in a test')
  const listed = textOf('reference/cli').match(/(?<=^\| )\d+(?= +\|)/gm)
  t.strictSame(listed.map(Number), Object.values(EXIT), 'the table of exit codes')
})
