#!/usr/bin/env node
// The entry of the `pactdb` command. It parses the arguments, runs one command, flushes the output,
// and turns any error into a message and an exit code.
import { createRequire } from 'node:module'
import { Command } from 'commander'
import { escapeControls, quote } from '../errors.js'
import { examplesText } from './arguments.js'
import { addBackup } from './commands/backup.js'
import { addCheckpoint } from './commands/checkpoint.js'
import { addCollections } from './commands/collections.js'
import { addConvert } from './commands/convert.js'
import { addDelete } from './commands/delete.js'
import { addExport } from './commands/export.js'
import { addGet } from './commands/get.js'
import { addHistory } from './commands/history.js'
import { addImport } from './commands/import.js'
import { addInDoubt } from './commands/in-doubt.js'
import { addList } from './commands/list.js'
import { addLog } from './commands/log.js'
import { addPut } from './commands/put.js'
import { addResolve } from './commands/resolve.js'
import { addRestore } from './commands/restore.js'
import { addSalvage } from './commands/salvage.js'
import { addStats } from './commands/stats.js'
import { addTransactions } from './commands/transactions.js'
import { addVerify } from './commands/verify.js'
import { addWatch } from './commands/watch.js'
import { EXIT, explain, Failure } from './failure.js'
import { keyFileOption, mayHoldKey, readKeyFiles } from './key-file.js'
import { clearProgress, flush, note, printLines } from './output.js'

/** Each function adds one command to the program. The help lists them in this order. */
const COMMANDS = [
  addGet,
  addPut,
  addDelete,
  addList,
  addCollections,
  addStats,
  addTransactions,
  addWatch,
  addLog,
  addVerify,
  addSalvage,
  addBackup,
  addHistory,
  addRestore,
  addCheckpoint,
  addConvert,
  addInDoubt,
  addResolve,
  addImport,
  addExport,
]

const EXAMPLES = [
  `pactdb put ./data account:a '{"balance":100}'`,
  'pactdb list ./data --prefix account:',
  'pactdb get ./data 17 --collection orders',
  'pactdb watch ./data --prefix order:',
  'pactdb backup ./data ./backups/monday',
  'pactdb restore ./data ./before --to 2026-12-01T09:30:00Z',
  'pactdb log --help',
]

const JSON_HELP = 'print JSON, for programs'
const KEY_FILE_HELP = "a file with the store's encryption key; repeat it to add previous keys"

/** Builds the program. Help that was asked for is collected in `helpLines`, to be printed later. */
function makeProgram(args: readonly string[], helpLines: string[]): Command {
  const { version } = createRequire(import.meta.url)('../../package.json') as { version: string }
  const program = new Command('pactdb')
    .description(
      'Reads, changes, checks and copies pactdb stores. Commands that write also work on a live ' +
        'store, if its program opens it with shared: true.',
    )
    .version(version, '-V, --version', 'print the version')
    .helpOption('-h, --help', 'print help, with examples')
    .helpCommand('help [command]', 'print help for a command')
    .option('--json', JSON_HELP)
    .addHelpText('after', examplesText(EXAMPLES))
    .enablePositionalOptions()
    .showHelpAfterError('Add --help to see how it is used.')
    .exitOverride()
    .configureOutput({
      writeOut: (text) => helpLines.push(...linesOf(text)),
      writeErr: (text) => linesOf(text).forEach(note),
      outputError: (text) => {
        // Commander's own line break comes only before a suggestion. Any other is the user's.
        const line = text.trimEnd().replace(/\n(?=\(Did you mean [^\n]*$)/, ' ')
        note(escapeControls(withoutKeys(line, args).replace(/^error:/, 'pactdb:')))
      },
    })
    .hook('preAction', async (_, command) => {
      // This comes first, because `checkDecoded` would quote a raw key in the place of a path.
      await readKeyFiles(command)
      args.forEach(checkDecoded)
      if (program.opts().json) command.setOptionValue('json', true)
    })
  for (const add of COMMANDS) add(program)
  for (const command of program.commands) {
    command.addOption(keyFileOption('--key-file', KEY_FILE_HELP))
    if (!command.options.some(({ long }) => long === '--json')) command.option('--json', JSON_HELP)
  }
  return program
}

/**
 * Commander quotes the argument that it refuses, which may be an encryption key. This removes any
 * argument that looks like one, and the value of an unknown option.
 */
function withoutKeys(message: string, args: readonly string[]): string {
  return args
    .filter(mayHoldKey)
    .reduce(
      (text, argument) => text.replaceAll(argument, '…'),
      message.replace(/^(error: unknown option '(?:--[^=']*=|-k)).+'/s, "$1…'"),
    )
}

function linesOf(text: string): string[] {
  return text.replace(/\n$/, '').split('\n')
}

/** Refuses an argument with U+FFFD, because Node puts that in place of bytes that are not UTF-8. */
function checkDecoded(argument: string): void {
  if (!argument.includes('\ufffd')) return
  const message =
    `The argument ${quote(argument)} is not valid UTF-8, or holds U+FFFD. ` +
    'Give such a key with --hex, and such a value as JSON with escapes or a bytes tag.'
  throw new Failure(EXIT.badInput, message)
}

/** Prints an error. If there are several, the first decides the exit code. */
function fail(error: unknown): void {
  const { exitCode, lines } = explain(error)
  lines.forEach(note)
  process.exitCode ||= exitCode
}

async function main(args: readonly string[]): Promise<void> {
  const helpLines: string[] = []
  const [outcome] = await Promise.allSettled([
    makeProgram(args, helpLines).parseAsync(args, { from: 'user' }),
  ])
  clearProgress()
  // Stdout is flushed first, so that an error appears after the output that came before it.
  const [written] = await Promise.allSettled([printLines(helpLines).then(flush)])
  for (const step of [outcome, written]) if (step.status === 'rejected') fail(step.reason)
}

// Node would exit with 1 after an uncaught exception, and that code means "not found" here.
process.on('uncaughtException', (error) => {
  fail(error)
  process.exit()
})

// The process ends by itself, since `process.exit` could cut the output short.
await main(process.argv.slice(2))
