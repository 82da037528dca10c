import { messageOf, quote } from '../errors.js'
import { holdsPartialCopy, system } from '../engine/index.js'
import { interruptibly, unlessAborted } from './interrupt.js'

/** The engine cannot stop a copy and tidy up, so after a signal the user is told what is left. */
export function whileCopying(into: string, work: () => Promise<void>): Promise<void> {
  return interruptibly((signal) =>
    unlessAborted(signal, work).catch(async (cause: unknown) => {
      if (cause !== signal.reason) throw cause
      // Only by the mark, since the directory may hold a whole store that must not be removed.
      const account = (await holdsPartialCopy(system, into))
        ? `A partial copy is left in ${quote(into, Infinity)}. Remove it before you try again.`
        : 'No partial copy is left.'
      throw new Error(`${messageOf(cause)} ${account}`, { cause })
    }),
  )
}
