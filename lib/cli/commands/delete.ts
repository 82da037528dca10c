import type { Command } from 'commander'
import { mirrorOption, storeCommand, type WriteFlags } from '../arguments.js'
import { keyToJson } from '../json/tagged.js'
import { hexOption, noSuchKey, parseKey, type KeyFlags } from '../keys.js'
import { print } from '../output.js'
import { withWriter } from '../stores.js'

/** Adds `pactdb delete`, which removes one key, and fails if the key is missing. */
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
    // `tx.has` takes the key's lock. `db.has` would report a key as missing even though a
    // transaction in doubt is about to create it.
    db.transaction(async (tx) => {
      if (!(await tx.has(key))) throw noSuchKey(key)
      await tx.delete(key)
    }),
  )
  if (flags.json) await print(`{"key":${keyToJson(key)}}`)
}
