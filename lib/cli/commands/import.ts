import { Option, type Command } from 'commander'
import { mirrorOption, recoveryOption, storeCommand } from '../arguments.js'
import { interruptibly } from '../interrupt.js'
import { collectionOption } from '../keys.js'
import { csvOptions } from '../transfer/csv/flags.js'
import type { ImportFlags } from '../transfer/import.js'

const EXAMPLES = [
  'pactdb import ./data dump.jsonl',
  'pactdb import ./data users.json --key id',
  'pactdb import ./data users.json --collection users --key id',
  'pactdb import ./data prices.csv --collection prices --key sku --type price=number',
  'pactdb import ./data mongo.jsonl --key _id --on-duplicate replace',
  'pactdb import ./data users.db --format nedb',
  'pactdb import ./data firebase.json --format object',
  'pactdb import ./data dump.msgpack --format msgpack',
  'gzip -dc dump.jsonl.gz | pactdb import ./data -',
  'pactdb import ./data ./leveldb',
  'pactdb import ./encrypted dump.jsonl --key-file store.key',
]

function choice(flags: string, description: string, choices: readonly string[]): Option {
  return new Option(flags, description).choices(choices)
}

/**
 * Adds `pactdb import`. The work is in transfer/import.ts, which is loaded when the command runs.
 */
export function addImport(program: Command): void {
  const command = storeCommand(
    program,
    'import',
    'add records from JSON, CSV, MessagePack or LevelDB',
    EXAMPLES,
  )
    .argument('<file>', 'JSON Lines, a JSON array, CSV, - for stdin, or a LevelDB directory')
    .addOption(collectionOption('add the documents or rows to this collection; no schema is run'))
    .option(
      '--key <field>',
      'store each document whole, with this field as its key; for a new collection, its key fields, joined by commas',
    )
    .addOption(
      choice(
        '--format <name>',
        'nedb: a data file of NeDB; object: one JSON object whose member names are the keys; ' +
          'msgpack: MessagePack records, as export writes them; csv: rows for --collection, the default for a .csv or .tsv file',
        ['nedb', 'object', 'msgpack', 'csv'],
      ),
    )
    .addOption(
      choice('--on-duplicate <rule>', 'for a key that is in the store, or came earlier', [
        'error',
        'replace',
        'skip',
      ]).default('error'),
    )
    .addOption(
      choice(
        '--big-integers <type>',
        'store integers past 2^53 - 1 as this; number may round them',
        ['bigint', 'string', 'number'],
      ),
    )
    .addOption(
      choice(
        '--value-encoding <name>',
        'of LevelDB: auto, the default, gives a string for UTF-8 and a Buffer for other bytes; ' +
          'json parses each value, which is for open() only, and not for PactLevel',
        ['auto', 'buffer', 'json'],
      ),
    )
    .option('--allow-damage', 'take what a damaged LevelDB database still gives')
    .addOption(recoveryOption())
    .addOption(mirrorOption())
    .action(async (directory: string, file: string, flags: ImportFlags) => {
      const { runImport } = await import('../transfer/import.js')
      await interruptibly((signal) => runImport(directory, file, flags, signal))
    })
  for (const option of csvOptions()) command.addOption(option)
}
