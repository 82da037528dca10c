import type { Command } from 'commander'
import type { RangeOptions } from '../../api/options.js'
import type { Store } from '../../api/store.js'
import { storeCommand, type CommonFlags } from '../arguments.js'
import { entryToJson, keyToJson, toTaggedJson } from '../json/tagged.js'
import { hexOption, rangeOf, showKey, withRangeOptions, type RangeFlags } from '../keys.js'
import { printLines } from '../output.js'
import { withReader } from '../stores.js'

interface Flags extends CommonFlags, RangeFlags {
  keys?: boolean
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
    ],
  )
  withRangeOptions(command)
    .option('--keys', 'leave the values out')
    .addOption(hexOption('keys are given as hexadecimal bytes, and so shown except in JSON'))
    .action(list)
}

async function list(directory: string, flags: Flags): Promise<void> {
  const range = rangeOf(flags)
  await withReader(directory, flags, (db) => printLines(linesOf(db, range, flags)))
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
