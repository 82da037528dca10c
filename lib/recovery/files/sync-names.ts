import type { Warn } from '../../base/warnings.js'
import { quote } from '../../errors.js'
import type { RecoveryContext } from '../recovery-manager.js'

/** Each opening of a store has a `warn` of its own, which all of its contexts share. */
const warned = new WeakSet<Warn>()

/** Syncs the store's directory, and warns once if its file system cannot. */
export function syncNames({ disk, directory, warn }: RecoveryContext): Promise<void> {
  return disk.syncDirectory(directory, () => {
    if (warned.has(warn)) return
    warned.add(warn)
    warn(
      'PACT_WEAK_DURABILITY',
      `The file system of ${quote(directory)}, or of its mirror, cannot sync a directory. Commits ` +
        'outlast a crash of the process, but a power loss soon after the store has made a new file ' +
        'may lose that file and its commits. Keep data that matters on a local file system.',
    )
  })
}
