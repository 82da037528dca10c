// What commands need of the engine beyond its public face. It is loaded when they run.
import type { RecoveryMethod } from '../api/options.js'
import {
  hasStore,
  inspectDirectory,
  ShapeTable,
  system,
  ValueCodec,
  type Finding,
  type StoreStream,
} from '../engine/index.js'
import { mirrorOf } from '../store/locations.js'
import { contextFor } from '../store/context.js'
import { copyStore, type Copied } from '../store/copy-store.js'
import { overviewOf, type Overview } from '../store/overview.js'
import { streamStore } from '../store/stream-store.js'
import { stdoutIsTerminal } from './output.js'
import { sortSpaceFor } from './scratch.js'
import { blameArguments, LISTENERS } from './stores.js'

export function overview(directory: string): Promise<Overview> {
  return overviewOf(system, directory, LISTENERS)
}

export async function storeExists(directory: string, mirror: string | undefined): Promise<boolean> {
  const context = contextFor(system, directory, new ShapeTable(), LISTENERS)
  return hasStore(context, await mirrorOf(context, { mirror }).catch(blameArguments))
}

export async function copy(
  directory: string,
  into: string,
  choose: (own: RecoveryMethod) => RecoveryMethod,
): Promise<Copied> {
  try {
    const context = contextFor(system, directory, new ShapeTable(), LISTENERS)
    return await copyStore(context, into, choose, sortSpaceFor(into))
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
    const codec = new ValueCodec()
    const context = contextFor(system, directory, codec.shapes, LISTENERS)
    return { store: await streamStore(context, sortSpaceFor(output)), codec }
  } catch (error) {
    blameArguments(error)
  }
}

export function inspect(directory: string): AsyncGenerator<Finding> {
  const codec = new ValueCodec()
  // A bar would be drawn over a pager.
  const listeners = stdoutIsTerminal ? LISTENERS : { onWarning: LISTENERS.onWarning }
  return inspectDirectory(contextFor(system, directory, codec.shapes, listeners), codec)
}

export { nodeNameIn } from '../federation/identity.js'
