import type { Command } from 'commander'
import { storeCommand, type CommonFlags } from '../arguments.js'
import { showText } from '../keys.js'
import { note, report, stdoutIsTerminal } from '../output.js'
import { withReader } from '../stores.js'

/** Adds `pactdb in-doubt`, which lists the prepared transactions that await a decision. */
export function addInDoubt(program: Command): void {
  storeCommand(program, 'in-doubt', 'print the prepared transactions that await a decision', [
    'pactdb in-doubt ./data',
    'pactdb in-doubt ./data --json',
  ]).action(inDoubt)
}

async function inDoubt(directory: string, flags: CommonFlags): Promise<void> {
  const prepared = await withReader(directory, flags, (db) => db.inDoubt())
  const lines = prepared.map(({ id, since, coordinator }) => {
    const by = coordinator === undefined ? '' : `\t${showText(coordinator)}`
    return `${showText(id)}\t${since.toISOString()}${by}`
  })
  await report(flags, prepared, lines)
  if (lines.length === 0 && stdoutIsTerminal && !flags.json) note('Nothing is in doubt.')
}
