import { Option, type Command } from 'commander'
import { storeCommand } from '../arguments.js'
import { collectionOption, hexOption, withRangeOptions } from '../keys.js'
import type { ExportFlags } from '../transfer/export.js'

const EXAMPLES = [
  'pactdb export ./data dump.jsonl',
  'pactdb export ./data --prefix account: | gzip > accounts.jsonl.gz',
  'pactdb export ./data orders.jsonl --collection orders',
  'pactdb export ./data dump.msgpack --format msgpack',
  'pactdb export ./data ./leveldb --level',
]

/**
 * Adds `pactdb export`. The work is in transfer/export.ts, which is loaded when the command runs.
 */
export function addExport(program: Command): void {
  const format = new Option('--format <name>', 'jsonl, the default, or msgpack for MessagePack')
  const encoding = new Option(
    '--value-encoding <name>',
    'with --level: auto, the default, writes strings and bytes as they are, and the rest as JSON',
  )
  const command = storeCommand(
    program,
    'export',
    'write JSON Lines, MessagePack or LevelDB, as plain text even from an encrypted store',
    EXAMPLES,
  )
    .argument('[out]', 'a file to write in place of stdout, or with --level a new directory')
    .addOption(collectionOption('write only the records of this collection, with no definition'))
    .addOption(format.choices(['jsonl', 'msgpack']))
    .option('--level', 'write a LevelDB database')
    .addOption(encoding.choices(['auto', 'json']))
  withRangeOptions(command)
    .addOption(hexOption('keys are given as hexadecimal bytes'))
    .action(async (directory: string, out: string | undefined, flags: ExportFlags) => {
      const { runExport } = await import('../transfer/export.js')
      await runExport(directory, out, flags)
    })
}
