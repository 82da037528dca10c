// The arguments and options that several commands share.
import { Argument, InvalidArgumentError, Option, type Command } from 'commander'
import type { EncryptionOptions, RecoveryMethod } from '../api/options.js'
import { directoryOf } from '../engine/index.js'
import { messageOf } from '../errors.js'

/** The flags of every command. `main.ts` adds `--json` and `--key-file` to each. */
export interface CommonFlags {
  json?: boolean
  /** The keys that were read from `--key-file`. */
  encryption?: EncryptionOptions | undefined
}

/** The flags of the commands that open a store for writing. */
export interface WriteFlags extends CommonFlags {
  mirror?: string
  recovery?: RecoveryMethod
}

/** Adds a command whose first argument is the store's directory. */
export function storeCommand(
  program: Command,
  name: string,
  summary: string,
  examples: readonly string[],
  directoryHelp = "the store's directory",
): Command {
  return program
    .command(name)
    .description(summary)
    .addArgument(directoryArgument('<dir>', directoryHelp))
    .addHelpText('after', examplesText(examples))
}

/** Like `storeCommand`, for a command that also takes a history directory alone. */
export function historyCommand(
  program: Command,
  name: string,
  summary: string,
  examples: readonly string[],
): Command {
  return storeCommand(
    program,
    name,
    summary,
    examples,
    "a store's directory, or a history directory",
  )
}

/** Formats command lines as the "Examples" section of a help text. */
export function examplesText(examples: readonly string[]): string {
  return ['\nExamples:', ...examples.map((example) => `  $ ${example}`)].join('\n')
}

function directoryArgument(name: string, description: string): Argument {
  return new Argument(name, description).argParser(parseDirectory)
}

/** The directory that a copy is written to. */
export function intoArgument(): Argument {
  return directoryArgument('<into>', 'a new or empty directory')
}

/** The option `--mirror`, of the commands that write. */
export function mirrorOption(): Option {
  const description = "the store's mirror, which is written too"
  return new Option('--mirror <dir>', description).argParser(parseDirectory)
}

/** The option `--recovery`, of the commands that can make a store. */
export function recoveryOption(description = 'the method of a new store, log by default'): Option {
  return new Option('--recovery <method>', description).choices(['log', 'shadow'])
}

function parseDirectory(path: string): string {
  if (path === '') throw new InvalidArgumentError('It is empty.')
  try {
    return directoryOf(path)
  } catch (error) {
    throw new InvalidArgumentError(`${messageOf(error)}.`)
  }
}
