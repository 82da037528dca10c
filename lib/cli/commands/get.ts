import { isUtf8 } from 'node:buffer'
import type { Command } from 'commander'
import { escapeControls } from '../../errors.js'
import { storeCommand, type CommonFlags } from '../arguments.js'
import { EXIT, Failure } from '../failure.js'
import { toTaggedJson } from '../json/tagged.js'
import { collectionOption, hexOption, noSuchKey, parseKey, type KeyFlags } from '../keys.js'
import { print, printBytes, stdoutIsTerminal } from '../output.js'
import { withReader } from '../stores.js'

interface Flags extends CommonFlags, KeyFlags {
  raw?: boolean
}

/** Adds `pactdb get`, which prints one value as tagged JSON, or with `--raw` as its bytes. */
export function addGet(program: Command): void {
  storeCommand(program, 'get', 'print the value of a key, as JSON', [
    'pactdb get ./data account:a',
    'pactdb get ./data 17 --collection orders',
    `pactdb get ./data '["berlin",17]' --collection seats`,
    'pactdb get ./data logo --raw > logo.png',
    'pactdb get ./data --hex ff00',
    'pactdb get ./encrypted account:a --key-file store.key',
  ])
    .argument('<key>', 'the key')
    .addOption(collectionOption('print a record of this collection, or a job of this queue'))
    .addOption(hexOption())
    .option('--raw', 'write a string or bytes as they are')
    .action(get)
}

async function get(directory: string, argument: string, flags: Flags): Promise<void> {
  if (flags.raw && flags.json) throw new Failure(EXIT.usage, 'Use either --raw or --json.')
  const value = await read(directory, argument, flags)
  if (!flags.raw) await print(toTaggedJson(value))
  else if (stdoutIsTerminal) await print(asText(bytesOf(value)))
  else await printBytes(bytesOf(value))
}

async function read(directory: string, argument: string, flags: Flags): Promise<unknown> {
  const { collection } = flags
  if (collection !== undefined) {
    const { getRecord } = await import('../collections/operations.js')
    return withReader(directory, flags, (db) => getRecord(db, collection, argument))
  }
  const key = parseKey(argument, flags)
  return withReader(directory, flags, async (db) => {
    const value = db.get(key)
    if (value === undefined) throw await noSuchKey(db, key)
    return value
  })
}

function bytesOf(value: unknown): Buffer {
  if (typeof value === 'string' && value.isWellFormed()) return Buffer.from(value)
  if (value instanceof ArrayBuffer) return Buffer.from(value)
  if (value instanceof Uint8Array) return Buffer.from(value.buffer, value.byteOffset, value.length)
  const problem = typeof value === 'string' ? 'has a lone surrogate' : 'is not a string or bytes'
  throw new Failure(EXIT.usage, `The value ${problem}, so it has no raw form. Leave --raw out.`)
}

/**
 * Escapes bytes for a terminal. Some terminals take even a lone byte such as 0x9b for a control
 * character.
 */
function asText(bytes: Buffer): string {
  if (isUtf8(bytes)) return escapeControls(bytes.toString())
  const escape = (byte: string): string => `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`
  return bytes.toString('latin1').replace(/[^ -~]/g, escape)
}
