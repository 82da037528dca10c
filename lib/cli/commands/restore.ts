import type { Command } from 'commander'
import { quote } from '../../errors.js'
import { historyCommand, intoArgument, type CommonFlags } from '../arguments.js'
import { whileCopying } from '../copy.js'
import { count, report, warn } from '../output.js'
import { LISTENERS, rethrowAsUsageError } from '../stores.js'
import { timeOrPositionArgument } from '../times.js'

interface Flags extends CommonFlags {
  to?: Date | string
}

/** Adds `pactdb restore`, which writes a past state of a store to a new one. */
export function addRestore(program: Command): void {
  historyCommand(program, 'restore', 'write the state at a past time or position to a new store', [
    'pactdb restore ./data ./before --to 2026-12-01T09:30:00Z',
    'pactdb restore ./data ./before --to 00000003-00000001e240-5f0c9a1e7b3d2c48',
    'pactdb restore /mnt/other/shop ./data',
  ])
    .addArgument(intoArgument())
    .option(
      '--to <time|position>',
      'a position, or the last commit at or before a time with a zone; by default the latest',
      timeOrPositionArgument,
    )
    .action((from: string, into: string, flags: Flags) =>
      whileCopying(into, () => restoreAndReport(from, into, flags)),
    )
}

async function restoreAndReport(from: string, into: string, flags: Flags): Promise<void> {
  const { restore } = await import('../../index.js')
  const { to, encryption } = flags
  const options = { ...LISTENERS, to, encryption }
  const restored = await restore(from, into, options).catch(rethrowAsUsageError)
  const { position, time, collections } = restored
  if (to instanceof Date && to.getTime() > Date.now()) {
    warn(
      `${to.toISOString()} is in the future, so this is the latest state. Check the time's zone.`,
    )
  }
  const besides = collections === undefined ? '' : `, with ${count(collections, 'collection')},`
  await report(
    flags,
    { directory: into, ...restored },
    `Wrote the state at ${position} (${time.toISOString()})${besides} to ${quote(into, Infinity)}.`,
  )
}
