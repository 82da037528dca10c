import type { RecoveryMethod } from '../api/options.js'
import {
  ALL_KEYS,
  checkVacant,
  writeCopy,
  type Metadata,
  type RecoveryContext,
  type SortSpace,
} from '../engine/index.js'
import { ioError, quote } from '../errors.js'
import { warnIfInside, withProgress } from './backup.js'
import { directoryBeside } from './locations.js'
import { streamStore } from './stream-store.js'

/** What a copy holds. */
export interface Copied {
  readonly method: RecoveryMethod
  readonly objects: number
  readonly inDoubt: number
  readonly metadata: Metadata
}

/**
 * Backs up a store that is not open here, with the method that `choose` gives for its own. The
 * store need not fit in memory.
 */
export async function copyStore(
  context: RecoveryContext,
  into: string,
  choose: (own: RecoveryMethod) => RecoveryMethod,
  space: SortSpace,
): Promise<Copied> {
  const target = { ...context, directory: await directoryBeside(context, into, 'new store') }
  // Before the original is read, which may take long.
  await checkVacant(target).catch((error: unknown) => {
    throw ioError(`${quote(target.directory)} could not be written`, error)
  })
  const original = await streamStore(context, space)
  try {
    const { inDoubt, metadata, mostBytes } = original
    const method = choose(original.method)
    const cursor = original.cursor(ALL_KEYS, false)
    let objects = 0
    const next = () => {
      const version = cursor.next()
      if (version !== undefined) objects++
      return version
    }
    const shapes = context.shapes.all
    const contents = { objects: { next }, inDoubt: [...inDoubt.values()], metadata, shapes }
    await withProgress(context, contents, mostBytes, (copy) => writeCopy(target, method, copy))
    await warnIfInside(context, target.directory)
    return { method, objects, inDoubt: inDoubt.size, metadata }
  } finally {
    await original.close()
  }
}
