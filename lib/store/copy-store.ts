import type { RecoveryMethod } from '../api/options.js'
import { ShapeTable } from '../codec/shapes.js'
import type { Environment } from '../disk/environment.js'
import { ioError, quote } from '../errors.js'
import { openForReading } from '../recovery/open-directory.js'
import { checkVacant } from '../recovery/write-copy.js'
import { backUp } from './backup.js'
import { contextFor, type Listeners } from './context.js'
import { directoryBeside } from './locations.js'
import { describeState, type Overview } from './overview.js'

/**
 * Backs up a store that is not open here, with the method that `choose` gives for its own.
 * Resolves with the overview of the original, and that choice.
 */
export async function copyStore(
  environment: Environment,
  location: string,
  into: string,
  choose: (own: RecoveryMethod) => RecoveryMethod,
  listeners: Listeners,
): Promise<{ original: Overview; method: RecoveryMethod }> {
  const context = contextFor(environment, location, new ShapeTable(), listeners)
  const target = await directoryBeside(context, into, 'new store')
  // Before the original is read, which may take long.
  await checkVacant({ ...context, directory: target }).catch((error: unknown) => {
    throw ioError(`${quote(target)} could not be written`, error)
  })
  const state = await openForReading(context, {})
  try {
    const method = choose(state.method)
    await backUp(context, state, target, method)
    return { original: describeState(state), method }
  } finally {
    await state.close()
  }
}
