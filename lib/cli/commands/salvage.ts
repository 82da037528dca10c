import type { Command } from 'commander'
import { quote } from '../../errors.js'
import { intoArgument, storeCommand, type CommonFlags } from '../arguments.js'
import { whileCopying } from '../copy.js'
import { EXIT, Failure } from '../failure.js'
import { count, onProgress, report } from '../output.js'
import { rethrowAsUsageError } from '../stores.js'

const EARLIER_STATE = 'The new store is a state that the old one once had.'
const NO_STATE =
  'The new store is not a state that the old one ever had. Check the rules that span objects ' +
  'before you use it.'

/** Adds `pactdb salvage`, which copies what can still be read of a damaged store. */
export function addSalvage(program: Command): void {
  storeCommand(program, 'salvage', 'write what a damaged store still holds to a new one', [
    'pactdb salvage ./data ./rescued',
  ])
    .addArgument(intoArgument())
    .action((directory: string, into: string, flags: CommonFlags) =>
      whileCopying(into, () => salvageAndReport(directory, into, flags)),
    )
}

async function salvageAndReport(
  directory: string,
  into: string,
  flags: CommonFlags,
): Promise<void> {
  const { salvage } = await import('../../index.js')
  const options = { onProgress, encryption: flags.encryption }
  const result = await salvage(directory, into, options).catch(rethrowAsUsageError)
  const { objects, records, inDoubt, lost, repaired = [], consistent } = result
  const andRecords = records === undefined ? '' : ` and ${count(records, 'record')}`
  await report(
    flags,
    { directory: into, ...result },
    `Wrote ${count(objects, 'object')}${andRecords} to ${quote(into, Infinity)}.`,
    inDoubt.map((id) => `In doubt: ${quote(id, Infinity)}`),
    repaired.map(({ message }) => `Repaired: ${message}`),
    lost.length === 0 ? 'Nothing was lost.' : lost.map(({ message }) => `Lost: ${message}`),
  )
  if (lost.length === 0) return
  throw new Failure(EXIT.damaged, `Some data was lost. ${consistent ? EARLIER_STATE : NO_STATE}`)
}
