import type { RecoveryMethod } from '../api/options.js'
import {
  openForReading,
  ShapeTable,
  type DiskStats,
  type DurableState,
  type Environment,
  type Metadata,
} from '../engine/index.js'
import { contextFor, type Listeners } from './context.js'

/** What a store holds, with the parts that an open store does not show. */
export interface Overview extends DiskStats {
  readonly method: RecoveryMethod
  readonly objects: number
  readonly liveBytes: number
  readonly metadata: Metadata
}

/** Like a read-only `open`, it works beside a live writer. */
export async function overviewOf(
  environment: Environment,
  location: string,
  listeners: Listeners,
): Promise<Overview> {
  const context = contextFor(environment, location, new ShapeTable(), listeners)
  const state = await openForReading(context, {})
  const overview = describeState(state)
  await state.close()
  return overview
}

export function describeState(state: DurableState): Overview {
  const { method, objects, metadata } = state
  return { ...state.stats(), method, objects: objects.size, liveBytes: objects.bytes, metadata }
}
