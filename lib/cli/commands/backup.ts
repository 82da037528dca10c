import type { Command } from 'commander'
import { intoArgument, storeCommand, type CommonFlags } from '../arguments.js'
import { copyAndReport, whileCopying } from '../copy.js'

/** Adds `pactdb backup`, which copies a store with its own recovery method. */
export function addBackup(program: Command): void {
  storeCommand(program, 'backup', 'copy a store as of now, also beside a live writer', [
    'pactdb backup ./data ./backups/monday',
  ])
    .addArgument(intoArgument())
    .action((directory: string, into: string, flags: CommonFlags) =>
      whileCopying(into, async () => {
        await copyAndReport(directory, into, flags, (own) => own)
      }),
    )
}
