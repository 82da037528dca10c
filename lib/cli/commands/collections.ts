import type { Command } from 'commander'
import { storeCommand, type CommonFlags } from '../arguments.js'
import { note, report, stdoutIsTerminal } from '../output.js'
import { withReader } from '../stores.js'

/** Adds `pactdb collections`, which lists the collections and queues, with definitions and counts. */
export function addCollections(program: Command): void {
  storeCommand(program, 'collections', 'print the collections and queues, and what they hold', [
    'pactdb collections ./data',
    'pactdb collections ./data --json',
  ]).action(collections)
}

async function collections(directory: string, flags: CommonFlags): Promise<void> {
  const { summarize, summaryToLines } = await import('../collections/summary.js')
  const all = await withReader(directory, flags, summarize)
  const lines = all.flatMap((summary) => [...summaryToLines(summary)])
  await report(flags, all, lines)
  if (all.length === 0 && stdoutIsTerminal && !flags.json) note('The store has no collections.')
}
