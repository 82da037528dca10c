// The commands that write a new store from an old one, and leave the old one as it is.
import type { Command } from 'commander'
import type { RecoveryMethod } from '../../api/options.js'
import { holdsPartialCopy, system } from '../../engine/index.js'
import { messageOf, quote } from '../../errors.js'
import { intoArgument, recoveryOption, storeCommand, type CommonFlags } from '../arguments.js'
import { EXIT, Failure } from '../failure.js'
import { interruptibly, unlessAborted } from '../interrupt.js'
import { count, onProgress, report, warn } from '../output.js'
import { rethrowAsUsageError } from '../stores.js'

const OTHER_METHOD = { log: 'shadow', shadow: 'log' } as const
const EARLIER_STATE = 'The new store is a state that the old one once had.'
const NO_STATE =
  'The new store is not a state that the old one ever had. Check the rules that span objects ' +
  'before you use it.'

/** Adds `pactdb backup`, which copies a store with its own recovery method. */
export function addBackup(program: Command): void {
  storeCommand(program, 'backup', 'copy a store as of now, also beside a live writer', [
    'pactdb backup ./data ./backups/monday',
  ])
    .addArgument(intoArgument())
    .action((directory: string, into: string, flags: CommonFlags) =>
      whileCopying(into, () => copyAndReport(directory, into, flags, (own) => own)),
    )
}

/** Adds `pactdb convert`, which is a backup with another recovery method. */
export function addConvert(program: Command): void {
  storeCommand(program, 'convert', 'copy a store to a new one with the other recovery method', [
    'pactdb convert ./data ./data-shadow',
    'pactdb convert ./data ./data-log --recovery log',
  ])
    .addArgument(intoArgument())
    .addOption(recoveryOption('the method of the copy, by default the other'))
    .action((directory: string, into: string, flags: CommonFlags & { recovery?: RecoveryMethod }) =>
      whileCopying(into, () =>
        copyAndReport(directory, into, flags, (own) => flags.recovery ?? OTHER_METHOD[own]),
      ),
    )
}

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
  const result = await salvage(directory, into, { onProgress }).catch(rethrowAsUsageError)
  const { objects, inDoubt, lost, consistent } = result
  await report(
    flags,
    { directory: into, ...result },
    `Wrote ${count(objects, 'object')} to ${quote(into, Infinity)}.`,
    inDoubt.map((id) => `In doubt: ${quote(id, Infinity)}`),
    lost.length === 0 ? 'Nothing was lost.' : lost.map(({ message }) => `Lost: ${message}`),
  )
  if (lost.length === 0) return
  throw new Failure(EXIT.damaged, `Some data was lost. ${consistent ? EARLIER_STATE : NO_STATE}`)
}

/** `choose` is given the store's recovery method, and returns the copy's. */
async function copyAndReport(
  directory: string,
  into: string,
  flags: CommonFlags,
  choose: (own: RecoveryMethod) => RecoveryMethod,
): Promise<void> {
  const { copy, nodeNameIn } = await import('../engine.js')
  const { method, objects, inDoubt, metadata } = await copy(directory, into, choose)
  const node = nodeNameIn(metadata)
  if (node !== undefined) {
    warn(
      `The copy has the node name ${quote(node)}, but is a new store to the other nodes. A ` +
        'transaction that the original had not finished may stay in doubt, here or there, until ' +
        'it is resolved by hand. Never run both.',
    )
  }
  const prepared = inDoubt === 0 ? '' : ` and ${count(inDoubt, 'transaction')} in doubt`
  const contents = count(objects, 'object') + prepared
  await report(
    flags,
    { directory: into, recovery: method, objects, inDoubt },
    `Wrote a ${method} store with ${contents} to ${quote(into, Infinity)}.`,
  )
}

/**
 * Runs a copy. The engine cannot stop one and tidy up, so after a signal the user is told what is
 * left.
 */
function whileCopying(into: string, work: () => Promise<void>): Promise<void> {
  return interruptibly((signal) =>
    unlessAborted(signal, work).catch(async (cause: unknown) => {
      if (cause !== signal.reason) throw cause
      // Only the marker file of a partial copy counts. Other files may be a whole store, which the
      // user must not be told to remove.
      const leftover = (await holdsPartialCopy(system, into))
        ? `A partial copy is left in ${quote(into, Infinity)}. Remove it before you try again.`
        : 'No partial copy is left.'
      throw new Error(`${messageOf(cause)} ${leftover}`, { cause })
    }),
  )
}
