import type { Command } from 'commander'
import { encodeKey, ValueCodec } from '../../engine/index.js'
import { mirrorOption, recoveryOption, storeCommand, type WriteFlags } from '../arguments.js'
import { EXIT, Failure } from '../failure.js'
import { InvalidInput, TooLarge } from '../json/errors.js'
import { fromTaggedJson, keyToJson, toTaggedJson } from '../json/tagged.js'
import { collectionOption, hexOption, parseKey, type KeyFlags } from '../keys.js'
import { print } from '../output.js'
import { readStdin } from '../stdin.js'
import { withWriter } from '../stores.js'

/**
 * Matches text that must parse as JSON, where other text is stored as a string. Numbers match too,
 * so that one that cannot be stored is refused, and does not turn into a string.
 */
const MEANT_AS_JSON =
  /^\s*(?:[{["]|(?:true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?)\s*$)/

interface Flags extends WriteFlags, KeyFlags {
  string?: boolean
}

/** Adds `pactdb put`, which sets one key. */
export function addPut(program: Command): void {
  storeCommand(program, 'put', 'set a key, and make the store if it is missing', [
    `pactdb put ./data account:a '{"balance":100}'`,
    'pactdb put ./data greeting hello',
    'pactdb put ./data zip 10115 --string',
    'pactdb put ./data settings - < settings.json',
    `pactdb put ./data '{"id":17,"user":"ada"}' --collection orders`,
    'pactdb put ./encrypted greeting hello --key-file store.key',
  ])
    .argument('<key>', 'the key; with --collection, the whole record as JSON, or - for stdin')
    .argument('[value]', 'JSON, or else text; - reads it from stdin')
    .option('--string', 'store the text as it is, even if it is JSON')
    .addOption(collectionOption('add or replace a record of this collection; no schema is run'))
    .addOption(hexOption())
    .addOption(recoveryOption())
    .addOption(mirrorOption())
    .action(run)
}

/** With `--collection`, the first argument is the record and there is no second. */
function run(
  directory: string,
  first: string,
  second: string | undefined,
  flags: Flags,
  command: Command,
) {
  if (flags.collection === undefined) {
    if (second === undefined) command.error("error: missing required argument 'value'")
    return put(directory, first, second, flags)
  }
  if (second === undefined) return putRecord(directory, flags.collection, first, flags)
  throw new Failure(EXIT.usage, 'With --collection, give only the record. Its key is in it.')
}

async function putRecord(directory: string, collection: string, argument: string, flags: Flags) {
  const { putInCollection } = await import('../collections/operations.js')
  const text = argument === '-' ? await readStdin() : argument
  let record: unknown
  try {
    record = fromTaggedJson(text)
  } catch (cause) {
    throw cause instanceof InvalidInput
      ? new Failure(EXIT.badInput, cause.message, { cause })
      : cause
  }
  const key = await withWriter(directory, flags, (db) => putInCollection(db, collection, record))
  if (flags.json) await print(`{"key":${toTaggedJson(key)}}`)
}

async function put(directory: string, keyText: string, valueText: string, flags: Flags) {
  const key = parseKey(keyText, flags)
  const value = await readValue(valueText, flags.string === true)
  // The value is encoded once beforehand, so that one that is refused leaves no new store behind.
  new ValueCodec().encode(encodeKey(key), value)
  await withWriter(directory, { ...flags, create: true }, (db) => db.put(key, value))
  if (flags.json) await print(`{"key":${keyToJson(key)}}`)
}

/** Reads the value from its argument, or from stdin if the argument is `-`. */
async function readValue(argument: string, isString: boolean): Promise<unknown> {
  const text = argument === '-' ? await readStdin() : argument
  if (isString) return text
  if (argument === '-' && text === '') {
    // Empty input most likely means that an earlier command in the pipeline has failed.
    throw new Failure(EXIT.badInput, 'Stdin is empty. To store an empty string, add --string.')
  }
  if (!MEANT_AS_JSON.test(text)) return text
  try {
    return fromTaggedJson(text)
  } catch (cause) {
    if (!(cause instanceof InvalidInput) || cause instanceof TooLarge) throw cause
    const problem = cause.message.replace(/\.$/, '')
    const message = `${problem}. To store the value as text, add --string.`
    throw new Failure(EXIT.badInput, message, { cause })
  }
}
