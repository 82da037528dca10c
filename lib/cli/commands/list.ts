import type { Command } from 'commander'
import type { RangeOptions } from '../../api/options.js'
import type { Store } from '../../api/store.js'
import { storeCommand, type CommonFlags } from '../arguments.js'
import { EXIT, Failure } from '../failure.js'
import { entryToJson, keyToJson, toTaggedJson } from '../json/tagged.js'
import {
  collectionOption,
  hexOption,
  hintAtCollections,
  rangeOf,
  showKey,
  withRangeOptions,
  type RangeFlags,
} from '../keys.js'
import { note, printLines } from '../output.js'
import { withReader } from '../stores.js'

interface Flags extends CommonFlags, RangeFlags {
  keys?: boolean
  index?: string
}

/** Adds `pactdb list`, which prints a range of keys with their values. */
export function addList(program: Command): void {
  const command = storeCommand(
    program,
    'list',
    'print keys and values in key order, one entry a line',
    [
      'pactdb list ./data --prefix account:',
      'pactdb list ./data --keys --reverse --limit 10',
      'pactdb list ./data --gte order:100 --lt order:200 --json',
      'pactdb list ./data --collection orders --gte 100 --lt 200',
      'pactdb list ./data --collection orders --index recent --prefix ada --reverse',
    ],
  )
  withRangeOptions(command)
    .addOption(collectionOption('print the records of this collection, or the jobs of this queue'))
    .option('--index <name>', 'with --collection: the order and the bounds are those of this index')
    .option('--keys', 'leave the values out')
    .addOption(hexOption('keys are given as hexadecimal bytes, and so shown except in JSON'))
    .action(list)
}

async function list(directory: string, flags: Flags): Promise<void> {
  const { collection } = flags
  if (collection !== undefined) {
    const { recordLines } = await import('../collections/operations.js')
    await withReader(directory, flags, (db) => printLines(recordLines(db, collection, flags)))
    return
  }
  if (flags.index !== undefined) throw new Failure(EXIT.usage, '--index is only for --collection.')
  const range = rangeOf(flags)
  await withReader(directory, flags, async (db) => {
    await printLines(linesOf(db, range, flags))
    const hint = await hintAtCollections(db)
    if (hint !== undefined) note(`pactdb: note: ${hint}`)
  })
}

function* linesOf(db: Store, range: RangeOptions, flags: Flags): Generator<string> {
  for (const [bytes, value] of db.range({ ...range, keyEncoding: 'bytes' })) {
    const key = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)
    if (flags.json) {
      yield flags.keys ? `{"key":${keyToJson(key)}}` : entryToJson(key, value)
    } else {
      yield showKey(key, flags) + (flags.keys ? '' : `\t${toTaggedJson(value)}`)
    }
  }
}
