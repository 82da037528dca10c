import type { Command } from 'commander'
import { mirrorOption, storeCommand, type WriteFlags } from '../arguments.js'
import { keyToJson } from '../json/tagged.js'
import { hexOption, noSuchKey, parseKey, type KeyFlags } from '../keys.js'
import { print } from '../output.js'
import { withWriter } from '../stores.js'

export function addDelete(program: Command): void {
  storeCommand(program, 'delete', 'remove a key', [
    'pactdb delete ./data account:a',
    'pactdb delete ./data --hex ff00',
  ])
    .argument('<key>', 'the key')
    .addOption(hexOption())
    .addOption(mirrorOption())
    .action(remove)
}

async function remove(directory: string, argument: string, flags: WriteFlags & KeyFlags) {
  const key = parseKey(argument, flags)
  await withWriter(directory, flags, (db) =>
    // A plain `has` would call a key missing that a transaction in doubt is about to make.
    db.transaction(async (tx) => {
      if (!(await tx.has(key))) throw noSuchKey(key)
      await tx.delete(key)
    }),
  )
  if (flags.json) await print(`{"key":${keyToJson(key)}}`)
}
