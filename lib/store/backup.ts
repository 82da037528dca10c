import { dirname } from 'node:path'
import {
  contentsOf,
  readSeal,
  writeCopy,
  type Contents,
  type Copy,
  type Disk,
  type DurableState,
  type RecoveryContext,
} from '../engine/index.js'
import { quote } from '../errors.js'
import { realPathOf } from './locations.js'

/** Writes a new store with what `state` holds at the moment of the call. */
export async function backUp(context: RecoveryContext, state: DurableState, target: string) {
  await withCopyOf(context, state, (copy) =>
    writeCopy({ ...context, directory: target }, state.method, copy),
  )
  await warnIfInside(context, target)
}

/** Takes a snapshot and calls `write` with it, both before it returns. */
export async function withCopyOf(
  context: RecoveryContext,
  state: DurableState,
  write: (copy: Copy) => Promise<void>,
) {
  const snapshot = state.objects.snapshot()
  try {
    const contents = contentsOf(snapshot, state, context.shapes.all)
    await withProgress(context, contents, state.objects.bytes, write)
  } finally {
    snapshot.release?.()
  }
}

/** Calls `write` before it returns, and reports how many of the objects' `bytes` it has copied. */
export async function withProgress(
  context: RecoveryContext,
  contents: Contents,
  bytes: number,
  write: (copy: Copy) => Promise<void>,
) {
  // The last unit stands for the sync.
  const total = bytes + 1
  await write({
    ...contents,
    directory: context.directory,
    onProgress: (copied) => context.progress('backup', Math.min(copied, bytes), total),
  })
  context.progress('backup', total, total)
}

/** The copy is complete by now, so a failure to look at its surroundings does not fail the backup. */
export async function warnIfInside(context: RecoveryContext, target: string): Promise<void> {
  const around = await ownDirectoryAround(context, target).catch(() => undefined)
  if (around === undefined) return
  const message =
    `The copy in ${quote(target)} is whole, but lies within ${quote(around)}, which holds the ` +
    'store itself or its mirror. Whatever removes that directory takes the copy too. Move it out.'
  context.warn('PACT_BACKUP_INSIDE', message)
}

/**
 * Finds the store's directory or its mirror's among the ancestors of `path`. The store's id shows
 * either one, also through another mount, and also to a reader who was not told of the mirror.
 */
async function ownDirectoryAround(
  { disk, directory }: RecoveryContext,
  path: string,
): Promise<string | undefined> {
  const own = await realPathOf(disk, directory)
  const id = await storeIdIn(disk, directory)
  for (let child = await realPathOf(disk, path); dirname(child) !== child; child = dirname(child)) {
    const parent = dirname(child)
    if (parent === own || (id !== undefined && id === (await storeIdIn(disk, parent))))
      return parent
  }
  return undefined
}

/** An ancestor may be closed to this user, and then it is not the store's. */
async function storeIdIn(disk: Disk, directory: string): Promise<string | undefined> {
  const seal = await readSeal(disk, directory).catch(() => 'missing' as const)
  return typeof seal === 'string' ? undefined : seal.storeId.toString('hex')
}
