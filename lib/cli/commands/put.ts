import type { Command } from 'commander'
import { encodeKey } from '../../engine/index.js'
import { mirrorOption, recoveryOption, storeCommand, type WriteFlags } from '../arguments.js'
import { keyToJson } from '../json/tagged.js'
import { hexOption, parseKey, type KeyFlags } from '../keys.js'
import { print } from '../output.js'
import { readValue } from '../read-value.js'
import { withWriter } from '../stores.js'

interface Flags extends WriteFlags, KeyFlags {
  string?: boolean
}

export function addPut(program: Command): void {
  storeCommand(program, 'put', 'set a key, and make the store if it is missing', [
    `pactdb put ./data account:a '{"balance":100}'`,
    'pactdb put ./data greeting hello',
    'pactdb put ./data zip 10115 --string',
    'pactdb put ./data settings - < settings.json',
  ])
    .argument('<key>', 'the key')
    .argument('<value>', 'JSON, or else text; - reads it from stdin')
    .option('--string', 'store the text as it is, even if it is JSON')
    .addOption(hexOption())
    .addOption(recoveryOption())
    .addOption(mirrorOption())
    .action(put)
}

async function put(directory: string, keyText: string, valueText: string, flags: Flags) {
  const key = parseKey(keyText, flags)
  const value = await readValue(valueText, flags.string === true)
  // A value that is refused must not leave a new store behind.
  const { ValueCodec } = await import('../../codec/value-codec.js')
  new ValueCodec().encode(encodeKey(key), value)
  await withWriter(directory, { ...flags, create: true }, (db) => db.put(key, value))
  if (flags.json) await print(`{"key":${keyToJson(key)}}`)
}
