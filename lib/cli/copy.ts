import type { RecoveryMethod } from '../api/options.js'
import { quote } from '../errors.js'
import type { CommonFlags } from './arguments.js'
import { report, warn } from './output.js'
import { count } from './wording.js'

/** A conversion is a backup with another method. */
export async function copyAndReport(
  directory: string,
  into: string,
  flags: CommonFlags,
  choose: (own: RecoveryMethod) => RecoveryMethod,
): Promise<void> {
  const { copy, nodeNameIn } = await import('./engine.js')
  const { method, objects, inDoubt, metadata } = await copy(directory, into, choose)
  const node = nodeNameIn(metadata)
  if (node !== undefined) {
    warn(
      `The copy has the node name ${quote(node)}, but is a new store to the other nodes. A ` +
        'transaction that the original had not finished may stay in doubt, here or there, until ' +
        'it is resolved by hand. Never run both.',
    )
  }
  const doubts = inDoubt === 0 ? '' : ` and ${count(inDoubt, 'transaction')} in doubt`
  const contents = count(objects, 'object') + doubts
  await report(
    flags,
    { directory: into, recovery: method, objects, inDoubt },
    `Wrote a ${method} store with ${contents} to ${quote(into, Infinity)}.`,
  )
}
