// The arguments and options that several commands share.
import { Argument, InvalidArgumentError, Option, type Command } from 'commander'
import type { RecoveryMethod } from '../api/options.js'
import { directoryOf } from '../engine/index.js'
import { messageOf } from '../errors.js'

/** `main.ts` gives every command `--json`. */
export interface CommonFlags {
  json?: boolean
}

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
): Command {
  return program
    .command(name)
    .description(summary)
    .addArgument(directoryArgument('<dir>', "the store's directory"))
    .addHelpText('after', examplesText(examples))
}

export function examplesText(examples: readonly string[]): string {
  return ['\nExamples:', ...examples.map((example) => `  $ ${example}`)].join('\n')
}

function directoryArgument(name: string, description: string): Argument {
  return new Argument(name, description).argParser(parseDirectory)
}

export function intoArgument(): Argument {
  return directoryArgument('<into>', 'a new or empty directory')
}

export function mirrorOption(): Option {
  const description = "the store's mirror, which is written too"
  return new Option('--mirror <dir>', description).argParser(parseDirectory)
}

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
