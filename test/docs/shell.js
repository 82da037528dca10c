// Blocks of shell commands.
import { spawnSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { basename, join } from 'node:path'
import { MAIN } from '../cli/support.js'
import { program } from './command.js'
import { PACKAGE, PAGES, ROOT } from './pages.js'
import { newWorkplace, PLAIN } from './project.js'

const TARBALL = `${PACKAGE.name}-${PACKAGE.version}.tgz`
const UNKNOWN_FLAG = '--no-such-flag'
const WORD = /#.*|&&|[|;\n]|(?:'[^']*'|"(?:\\.|[^"\\])*"|[^\s'"|;&])+/g

/** These are quick, and work on local files alone, so their lines are run. */
const RUN = ['pactdb', 'grep', 'jq', 'openssl']

/** These are only checked. Each throws at words that would not work. */
const CHECKS = {
  pactdb: (words) => program.parse(words, { from: 'user' }),
  npm: checkNpm,
  node: checkNode,
  etcdctl: () => undefined,
}

/** Each simple command, as its words. Variables that the block sets are filled in. */
export function commandsIn(code) {
  const [commands, variables] = [[[]], {}]
  for (const word of code.replaceAll('\\\n', '').match(WORD) ?? []) {
    const text = word.replace(/'([^']*)'|"(.*)"/g, '$1$2')
    const [, name, value] = /^(\w+)=(.*)/.exec(text) ?? []
    const command = commands.at(-1)
    if (/^(&&|[|;\n#])/.test(word)) commands.push([])
    else if (name !== undefined && command.length === 0) variables[`$${name}`] = value
    else if (word !== 'npx') command.push(...(variables[word]?.split(' ') ?? [text]))
  }
  return commands.filter((words) => words.length > 0)
}

/** What is wrong with its syntax, or with the commands, scripts and flags that it names. */
export function errorsIn(code) {
  const errors = [spawnSync('sh', ['-n'], { ...PLAIN, input: code }).stderr].filter(Boolean)
  for (const [name, ...words] of commandsIn(code)) {
    try {
      if (Object.hasOwn(CHECKS, name)) CHECKS[name](words)
      else if (!RUN.includes(name)) throw new Error('this program is unknown')
    } catch (error) {
      if (error.exitCode !== 0) errors.push(`${[name, ...words].join(' ')}: ${error.message}`)
    }
  }
  return errors
}

function checkNpm([verb, ...words]) {
  const isOurs = (name) => name in PACKAGE.peerDependencies || basename(name) === TARBALL
  if (verb === 'run') checkScript(words)
  else if (verb === 'install' && !words.every(isOurs)) throw new Error('not pactdb, nor its peer')
  else if (!['install', 'ci', 'pack', 'test'].includes(verb)) throw new Error('an unknown verb')
}

/** A script names the first flag that it does not know, and does no work. */
function checkScript([name, dashes, ...flags]) {
  const script = PACKAGE.scripts[name]
  if (script === undefined) throw new Error('there is no such script')
  if (dashes === undefined) return
  if (dashes !== '--') throw new Error('npm keeps the flags that come before --')
  const [, file] = /node (\S+)$/.exec(script)
  const words = [file, ...flags, UNKNOWN_FLAG]
  const { stderr } = spawnSync(process.execPath, words, { ...PLAIN, cwd: ROOT })
  if (!stderr.includes(`Unknown option '${UNKNOWN_FLAG}'`)) throw new Error(stderr)
}

function checkNode([first, code]) {
  const isSaved = [...PAGES.values()].some((text) => text.includes(`Save this as \`${first}\``))
  if (first === '-e') new Function(code)
  else if (!isSaved && !existsSync(join(ROOT, first))) throw new Error('there is no such file')
}

/** The lines that can be run here, if any, and the programs in them that are not installed. */
export function runnablePart(code) {
  const canRun = (words) =>
    RUN.includes(words[0]) && !words.some((word) => /^(\/[a-z]|\.\.|~)/.test(word))
  const lines = commandsIn(code).every(canRun)
    ? [code]
    : code.split('\n').filter((line) => line !== '' && commandsIn(line).every(canRun))
  const script = lines.join('\n')
  const isMissing = (name) => name !== 'pactdb' && spawnSync(name, ['--version']).error
  const names = new Set(commandsIn(script).map(([name]) => name))
  return names.size === 0 ? undefined : { script, missing: [...names].filter(isMissing) }
}

/** Runs them in order, beside sample files, and stops at the first that fails. */
export async function runLines(script) {
  const prelude = 'main=$1; pactdb() { node "$main" "$@"; }; npx() { "$@"; }'
  const words = ['-eo', 'pipefail', '-c', `${prelude}\n${script}`, 'bash', MAIN]
  return spawnSync('bash', words, { ...PLAIN, cwd: await newWorkplace() })
}
