import type { DiskFile } from '../../disk/disk.js'
import { findSalt } from '../files/find-salt.js'
import type { FramedFile } from '../files/frame.js'
import { sizeWithoutPreallocation } from '../files/preallocation.js'
import type { LogHeader } from './log-header.js'

/** What must be known to search the frames of a log that may be damaged, even in its header. */
export interface UncheckedLog extends FramedFile {
  readonly size: number
  readonly knownSynced: number
}

export async function sizeUpLog(
  file: DiskFile,
  path: string,
  header: LogHeader | undefined,
  sealed: number,
): Promise<UncheckedLog> {
  const fileSize = await file.size()
  const salt = header?.salt ?? (await findSalt(file, path, fileSize)) ?? 0
  // With nothing to say how much was synced, no part can be taken for a torn tail.
  const knownSynced = Math.max(header?.initialLength ?? (sealed || fileSize), sealed)
  return { file, path, salt, knownSynced, size: await sizeWithoutPreallocation(file, knownSynced) }
}
