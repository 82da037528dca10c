import type { Command } from 'commander'
import { mirrorOption, storeCommand, type WriteFlags } from '../arguments.js'
import { keyToJson, toTaggedJson } from '../json/tagged.js'
import { collectionOption, hexOption, noSuchKey, parseKey, type KeyFlags } from '../keys.js'
import { print } from '../output.js'
import { withWriter } from '../stores.js'

/** Adds `pactdb delete`, which removes one key, and fails if the key is missing. */
export function addDelete(program: Command): void {
  storeCommand(program, 'delete', 'remove a key', [
    'pactdb delete ./data account:a',
    'pactdb delete ./data 17 --collection orders',
    'pactdb delete ./data --hex ff00',
  ])
    .argument('<key>', 'the key')
    .addOption(collectionOption('remove a record of this collection, or a job of this queue'))
    .addOption(hexOption())
    .addOption(mirrorOption())
    .action(remove)
}

async function remove(directory: string, argument: string, flags: WriteFlags & KeyFlags) {
  const { collection } = flags
  if (collection !== undefined) {
    const { deleteRecord } = await import('../collections/operations.js')
    const key = await withWriter(directory, flags, (db) => deleteRecord(db, collection, argument))
    if (flags.json) await print(`{"key":${toTaggedJson(key)}}`)
    return
  }
  const key = parseKey(argument, flags)
  await withWriter(directory, flags, (db) =>
    // `tx.has` takes the key's lock. `db.has` would report a key as missing even though a
    // transaction in doubt is about to create it.
    db.transaction(async (tx) => {
      if (!(await tx.has(key))) throw await noSuchKey(db, key)
      await tx.delete(key)
    }),
  )
  if (flags.json) await print(`{"key":${keyToJson(key)}}`)
}
