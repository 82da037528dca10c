// Keys on the command line: how an argument or a range is read, and how a key is shown.
import { isUtf8 } from 'node:buffer'
import { InvalidArgumentError, Option, type Command } from 'commander'
import type { RangeOptions } from '../api/options.js'
import type { Store } from '../api/store.js'
import { DEFINITION_KEYS, describeKey, encodeKey } from '../engine/index.js'
import { escapeControls, quote } from '../errors.js'
import { EXIT, Failure } from './failure.js'

/** The flags that bound a range of keys. */
export const BOUNDS = ['prefix', 'gt', 'gte', 'lt', 'lte'] as const

/** The flags of the commands that take or show keys. */
export interface KeyFlags {
  hex?: boolean
  /** With this, keys are those of a collection's records, and have types. */
  collection?: string
}

/**
 * Matches text that would be hard to see as it is, or could be taken for a quoted key or for bytes.
 */
const NEEDS_QUOTES = /^$|^["\s]|\s$|^0x[0-9a-f]+$|[\p{Cc}\p{Bidi_Control}\u2028\u2029]/u

/** The option `--hex`, with a description that suits the command. */
export function hexOption(description = 'the key is given as hexadecimal bytes'): Option {
  return new Option('--hex', description)
}

/** The option `--collection`, with a description that suits the command. */
export function collectionOption(description: string): Option {
  return new Option('--collection <name>', description).conflicts(['hex', 'raw', 'string', 'level'])
}

/**
 * Returns a key argument's bytes. An invalid key is refused here, before any store is made for it.
 */
export function parseKey(argument: string, { hex }: KeyFlags): Buffer {
  const digits = argument.replace(/^0x/, '')
  if (hex && (digits.length % 2 !== 0 || /[^0-9a-f]/i.test(digits))) {
    const message = `With --hex, a key is pairs of hexadecimal digits, but got ${quote(argument)}.`
    throw new Failure(EXIT.usage, message)
  }
  const key = hex ? Buffer.from(digits, 'hex') : Buffer.from(argument)
  encodeKey(key)
  return key
}

/** Formats a key for output. The result has no line break or tab, and differs for any two keys. */
export function showKey(key: Buffer, { hex }: KeyFlags = {}): string {
  return hex || !isUtf8(key) ? `0x${key.toString('hex')}` : showText(key.toString())
}

/** Returns text as it is, or as a JSON string if it would be unclear without quotes. */
export function showText(text: string): string {
  return NEEDS_QUOTES.test(text) ? escapeControls(JSON.stringify(text)) : text
}

/** The error for a key that the store does not have. */
export async function noSuchKey(db: Store, key: Buffer): Promise<Failure> {
  const problem = `The store has no key ${describeKey(encodeKey(key))}.`
  const hint = await hintAtCollections(db)
  return new Failure(EXIT.notFound, hint === undefined ? problem : `${problem} ${hint}`)
}

/** Words that keep a store that has only collections from passing for an empty one. */
export async function hintAtCollections(db: Store): Promise<string | undefined> {
  if (db.size > 0) return undefined
  const { accessOf } = await import('../store/access.js')
  if (accessOf(db).objects().count(DEFINITION_KEYS) === 0) return undefined
  return 'The store has only collections. See pactdb collections, and pass --collection.'
}

/** The flags that choose a range of keys. Each bound is still the text that the user typed. */
export interface RangeFlags extends KeyFlags, Partial<Record<(typeof BOUNDS)[number], string>> {
  startsWith?: string
  reverse?: boolean
  limit?: number
}

/** Adds the options of {@link RangeFlags}, except `--hex`, to a command. */
export function withRangeOptions(command: Command): Command {
  return withBoundOptions(command)
    .option('--starts-with <text>', 'with --collection: the part after --prefix begins with this')
    .option('--reverse', 'from the last key to the first')
    .option('--limit <count>', 'at most this many entries', parseCount)
}

/** Adds the options that bound a range of keys. */
export function withBoundOptions(command: Command): Command {
  return command
    .option('--prefix <key>', 'only keys that begin with this')
    .option('--gt <key>', 'only keys after this')
    .option('--gte <key>', 'only keys from this on')
    .option('--lt <key>', 'only keys before this')
    .option('--lte <key>', 'only keys up to and including this')
}

/** Converts the flags to a range. Flags that were not given are left out, so no flags give `{}`. */
export function rangeOf(flags: RangeFlags): RangeOptions {
  const { reverse, limit } = flags
  if (flags.startsWith !== undefined) {
    throw new Failure(EXIT.usage, '--starts-with is only for --collection. Use --prefix.')
  }
  const range: RangeOptions = { ...(reverse && { reverse }), ...(limit !== undefined && { limit }) }
  for (const bound of BOUNDS) {
    const argument = flags[bound]
    if (argument !== undefined) range[bound] = parseKey(argument, flags)
  }
  return range
}

/** Parses an option that takes a count. */
export function parseCount(text: string): number {
  if (/^\d+$/.test(text)) return Math.min(Number(text), Number.MAX_SAFE_INTEGER)
  throw new InvalidArgumentError('It must be a whole number, 0 or more.')
}
