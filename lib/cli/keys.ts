import { isUtf8 } from 'node:buffer'
import { Option } from 'commander'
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
