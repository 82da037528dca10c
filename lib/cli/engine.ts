// What commands need of the engine beyond its public face. It is loaded when they run.
import type { RecoveryMethod } from '../api/options.js'
import {
  copyStore,
  inspectStore,
  overviewOf,
  storeExists as existsIn,
  streamStore,
  system,
  type Copied,
  type Finding,
  type Overview,
  type StoreStream,
  type ValueCodec,
} from '../engine/index.js'
import { stdoutIsTerminal } from './output.js'
import { sortSpaceFor } from './scratch.js'
import { blameArguments, LISTENERS } from './stores.js'

export function overview(directory: string): Promise<Overview> {
  return overviewOf(system, directory, LISTENERS)
}

export function storeExists(directory: string, mirror: string | undefined): Promise<boolean> {
  return existsIn(system, directory, { ...LISTENERS, mirror }).catch(blameArguments)
}

export async function copy(
  directory: string,
  into: string,
  choose: (own: RecoveryMethod) => RecoveryMethod,
): Promise<Copied> {
  try {
    const options = { ...LISTENERS, chooseMethod: choose, space: sortSpaceFor(into) }
    return await copyStore(system, directory, into, options)
  } catch (error) {
    blameArguments(error)
  }
}

/** Opens a store of any size for a walk in key order. Scratch files may go beside `output`. */
export async function stream(
  directory: string,
  output: string | undefined,
): Promise<{ store: StoreStream; codec: ValueCodec }> {
  try {
    return await streamStore(system, directory, { ...LISTENERS, space: sortSpaceFor(output) })
  } catch (error) {
    blameArguments(error)
  }
}

export function inspect(directory: string): AsyncGenerator<Finding> {
  // A bar would be drawn over a pager.
  const listeners = stdoutIsTerminal ? LISTENERS : { onWarning: LISTENERS.onWarning }
  return inspectStore(system, directory, listeners)
}

export { nodeNameIn } from '../federation/identity.js'
