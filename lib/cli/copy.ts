// What `backup`, `convert`, `salvage` and `restore` share. Each writes a new store, and leaves the
// old as it is.
import type { EncryptionOptions, RecoveryMethod } from '../api/options.js'
import { holdsPartialCopy, system, type Copied } from '../engine/index.js'
import { messageOf, quote } from '../errors.js'
import type { CommonFlags } from './arguments.js'
import { interruptibly, unlessAborted } from './interrupt.js'
import { count, report, warn } from './output.js'

/** The flags of `backup` and `convert`. Without the two below, the copy gets the store's key. */
export interface CopyFlags extends CommonFlags {
  /** The key that was read from `--new-key-file`. */
  newEncryption?: EncryptionOptions | undefined
  decrypt?: boolean
}

/** Copies a store and prints the result. `choose` maps the store's recovery method to the copy's. */
export async function copyAndReport(
  directory: string,
  into: string,
  flags: CopyFlags,
  choose: (own: RecoveryMethod) => RecoveryMethod,
): Promise<Copied> {
  const { copy, nodeNameIn } = await import('./engine.js')
  const { encryption } = flags
  const newEncryption = flags.decrypt ? false : (flags.newEncryption ?? encryption)
  const choices = { chooseMethod: choose, encryption, newEncryption } as const
  const copied = await copy(directory, into, choices)
  const { method, objects, collections, inDoubt, metadata } = copied
  const node = nodeNameIn(metadata)
  if (node !== undefined) {
    warn(
      `The copy has the node name ${quote(node)}, but is a new store to the other nodes. A ` +
        'transaction that the original had not finished may stay in doubt, here or there, until ' +
        'it is resolved by hand. Never run both.',
    )
  }
  const prepared = inDoubt === 0 ? '' : ` and ${count(inDoubt, 'transaction')} in doubt`
  const besides = collections === 0 ? '' : ` and ${count(collections, 'collection')}`
  const contents = count(objects, 'object') + besides + prepared
  const kind = newEncryption ? 'an encrypted' : flags.decrypt ? 'a plain' : 'a'
  await report(
    flags,
    {
      directory: into,
      recovery: method,
      objects,
      ...(collections > 0 && { collections }),
      inDoubt,
      ...(newEncryption && { encrypted: true }),
    },
    `Wrote ${kind} ${method} store with ${contents} to ${quote(into, Infinity)}.`,
  )
  return copied
}

/**
 * Runs a copy. The engine cannot stop one and tidy up, so after a signal the user is told what is
 * left.
 */
export function whileCopying(into: string, work: () => Promise<void>): Promise<void> {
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
