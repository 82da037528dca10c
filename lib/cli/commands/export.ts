import { Option, type Command } from 'commander'
import { storeCommand } from '../arguments.js'
import { hexOption } from '../keys.js'
import { rangeOf, withRangeOptions, type RangeFlags } from '../range-flags.js'
import type { ExportFlags } from '../transfer/run-export.js'

const EXAMPLES = [
  'pactdb export ./data dump.jsonl',
  'pactdb export ./data --prefix account: | gzip > accounts.jsonl.gz',
  'pactdb export ./data ./leveldb --level',
]

export function addExport(program: Command): void {
  const encoding = new Option(
    '--value-encoding <name>',
    'with --level: auto, the default, writes strings and bytes as they are, and the rest as JSON',
  )
  const command = storeCommand(program, 'export', 'write JSON Lines, or LevelDB', EXAMPLES)
    .argument('[out]', 'a file to write in place of stdout, or with --level a new directory')
    .option('--level', 'write a LevelDB database')
    .addOption(encoding.choices(['auto', 'json']))
  withRangeOptions(command)
    .addOption(hexOption('keys are given as hexadecimal bytes'))
    .action(async (directory: string, out: string | undefined, flags: ExportFlags & RangeFlags) => {
      const { runExport } = await import('../transfer/run-export.js')
      await runExport(directory, out, rangeOf(flags), flags)
    })
}
