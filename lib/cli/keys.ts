import { isUtf8 } from 'node:buffer'
import { InvalidArgumentError, Option, type Command } from 'commander'
import type { RangeOptions } from '../api/options.js'
import { describeKey, encodeKey } from '../engine/index.js'
import { escapeControls, quote } from '../errors.js'
import { EXIT, Failure } from './failure.js'

export interface KeyFlags {
  hex?: boolean
}

/** Text that would be hard to see as it is, or could be taken for a quoted key or for bytes. */
const NEEDS_QUOTES = /^$|^["\s]|\s$|^0x[0-9a-f]+$|[\p{Cc}\p{Bidi_Control}\u2028\u2029]/u

export function hexOption(description = 'the key is given as hexadecimal bytes'): Option {
  return new Option('--hex', description)
}

/** Refuses a key that the store would, so that this is known before a store is made. */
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

/** With no line break or tab, and never the same for two keys. */
export function showKey(key: Buffer, { hex }: KeyFlags = {}): string {
  return hex || !isUtf8(key) ? `0x${key.toString('hex')}` : showText(key.toString())
}

export function showText(text: string): string {
  return NEEDS_QUOTES.test(text) ? escapeControls(JSON.stringify(text)) : text
}

export function noSuchKey(key: Buffer): Failure {
  return new Failure(EXIT.notFound, `The store has no key ${describeKey(encodeKey(key))}.`)
}

const BOUNDS = ['prefix', 'gt', 'gte', 'lt', 'lte'] as const

export interface RangeFlags extends KeyFlags, Partial<Record<(typeof BOUNDS)[number], string>> {
  reverse?: boolean
  limit?: number
}

export function withRangeOptions(command: Command): Command {
  return command
    .option('--prefix <key>', 'only keys that begin with this')
    .option('--gt <key>', 'only keys after this')
    .option('--gte <key>', 'only keys from this on')
    .option('--lt <key>', 'only keys before this')
    .option('--lte <key>', 'only keys up to and including this')
    .option('--reverse', 'from the last key to the first')
    .option('--limit <count>', 'at most this many entries', parseLimit)
}

/** With only the options that were given. */
export function rangeOf(flags: RangeFlags): RangeOptions {
  const { reverse, limit } = flags
  const range: RangeOptions = { ...(reverse && { reverse }), ...(limit !== undefined && { limit }) }
  for (const bound of BOUNDS) {
    const argument = flags[bound]
    if (argument !== undefined) range[bound] = parseKey(argument, flags)
  }
  return range
}

function parseLimit(text: string): number {
  if (/^\d+$/.test(text)) return Math.min(Number(text), Number.MAX_SAFE_INTEGER)
  throw new InvalidArgumentError('It must be a whole number, 0 or more.')
}
