import { closeQuietly, copyRange, openIfPresent } from '../../disk/files.js'
import { codeOf, quote } from '../../errors.js'
import type { RecoveryContext } from '../recovery-manager.js'
import type { VerifiedEnd } from './frame-scanner.js'
import type { FramedFile } from './frame.js'
import { hasEndMoved } from './preallocation.js'
import { syncNames } from './temp-file.js'

// The last step of recovery deals with the end of the newest data file. That may hold whole commits
// that nothing says were synced, and after them a torn write. A writer makes the commits durable
// and cuts off the rest. A reader syncs the commits if it may, and ignores the rest.

/** The end of the newest data file, as recovery found it. */
export interface Tail extends VerifiedEnd {
  readonly source: FramedFile
  /** How many bytes lie beyond the last whole commit, not counting preallocated filler. */
  readonly tornBytes: number
}

/** The errors of systems that do not let a reader sync a file. */
const READERS_CANNOT_SYNC = new Set([
  'EBADF',
  'EPERM',
  'EACCES',
  'EINVAL',
  'EROFS',
  'ENOTSUP',
  'ERR_ACCESS_DENIED',
])

/**
 * Makes what a writer has recovered durable, before anything builds on it. After a failed sync the
 * page cache can hold bytes that the kernel wrongly takes for written, so all bytes that are not
 * known to be synced are written again.
 */
export async function settleTail(context: RecoveryContext, tail: Tail, isClean: boolean) {
  const { file } = tail.source
  await copyRange(file, file, tail.attested, tail.tip.end)
  if ((await file.size()) > tail.tip.end) await file.truncate(tail.tip.end)
  await file.sync()
  // The last process may have died between renaming this file and syncing its directory.
  if (!isClean) await syncNames(context)
  if (tail.tornBytes > 0) warnOfTail(context, tail, 'trimmed')
}

/**
 * Syncs the tail for a reader, which must not show a live writer's last commit before it is
 * durable. Resolves with how many bytes are torn, which is none if they were a write in progress.
 */
export async function leaveTail(context: RecoveryContext, tail: Tail): Promise<number> {
  const { source, attested, tip, tornBytes } = tail
  if (attested < tip.end) await syncIfAllowed(context, source)
  if (tornBytes === 0 || (await hasEndMoved(source.file, tip.end + tornBytes))) return 0
  warnOfTail(context, tail, 'ignored')
  return tornBytes
}

/** Syncs a file that is open for reading, unless the system does not let a reader do that. */
export async function syncIfAllowed(context: RecoveryContext, source: FramedFile): Promise<void> {
  await syncAsReader(context, source).catch((error: unknown) => {
    if (!READERS_CANNOT_SYNC.has(codeOf(error))) throw error
  })
}

/** Windows syncs only through a handle that may write. Nothing is written through it. */
async function syncAsReader({ disk }: RecoveryContext, { file, path }: FramedFile) {
  try {
    await file.sync()
  } catch (error) {
    if (!['EPERM', 'EBADF'].includes(codeOf(error))) throw error
    // If the file is gone, it is durable already, because a writer syncs a file before it removes
    // it.
    const writable = await openIfPresent(disk, path, 'write')
    if (writable !== undefined) await writable.sync().finally(() => closeQuietly(writable))
  }
}

function warnOfTail(context: RecoveryContext, tail: Tail, fate: string): void {
  context.warn(
    'PACT_TAIL_TRIMMED',
    `${quote(tail.source.path)} ended in an unfinished write, as a crash or a full disk leaves. ` +
      `Its last ${tail.tornBytes} bytes, from offset ${tail.tip.end}, were ${fate}.`,
  )
}
