import { dirname } from 'node:path'
import { backoffDelay } from '../base/backoff.js'
import { sleep } from '../base/clock.js'
import { MiB } from '../base/limits.js'
import { ignore } from '../base/promises.js'
import { codeOf } from '../errors.js'
import type { Disk, DiskFile, Environment } from './disk.js'

export interface OpenFile {
  readonly file: DiskFile
  readonly path: string
}

/** Fills `into` unless the file ends first, and returns how many bytes were read. */
export async function readFully(file: DiskFile, into: Buffer, position: number): Promise<number> {
  let done = 0
  while (done < into.length) {
    const read = await file.read(into.subarray(done), position + done)
    if (read === 0) break
    done += read
  }
  return done
}

/** Fills `into` on this thread, and returns whether there were such bytes and they are intact. */
export function readChecked(
  file: DiskFile,
  into: Buffer,
  position: number,
  isIntact: (bytes: Buffer) => boolean,
): boolean {
  if (file.readChecked !== undefined) return file.readChecked(into, position, isIntact)
  return readFullyNow(file, into, position) && isIntact(into)
}

/** Fills `into` on this thread, and returns whether the file had that many bytes. */
export function readFullyNow(file: DiskFile, into: Buffer, position: number): boolean {
  for (let done = 0; done < into.length;) {
    const read = file.readNow(done === 0 ? into : into.subarray(done), position + done)
    if (read === 0) return false
    done += read
  }
  return true
}

export async function writeFully(file: DiskFile, bytes: Buffer, position: number): Promise<void> {
  for (let done = 0; done < bytes.length;) {
    const written = await file.write(bytes.subarray(done), position + done)
    if (written === 0) throw new Error('the disk accepted no bytes')
    done += written
  }
}

/** To the same place in `to`, which may be the same file. */
export async function copyRange(from: DiskFile, to: DiskFile, start: number, end: number) {
  const buffer = Buffer.allocUnsafe(Math.min(Math.max(end - start, 0), 4 * MiB))
  for (let position = start; position < end; position += buffer.length) {
    const bytes = buffer.subarray(0, end - position)
    if ((await readFully(from, bytes, position)) < bytes.length)
      throw new Error('a file ended too soon')
    await writeFully(to, bytes, position)
  }
}

export async function withFile<T>(disk: Disk, path: string, read: (file: DiskFile) => Promise<T>) {
  const file = await disk.open(path, 'read')
  return read(file).finally(() => closeQuietly(file))
}

/** Each copy of a file with its own path. A file that is not mirrored is its only copy. */
export function copiesOf({ file, path }: OpenFile): OpenFile[] {
  const paths = file.pathsOfCopies?.(path) ?? [path]
  return (file.copies ?? [file]).map((copy, i) => ({ file: copy, path: paths[i] }))
}

/** The room that is left beside the copy that has least. It is `Infinity` if the disk does not say. */
export function freeBytesBeside(open: OpenFile): number {
  return Math.min(
    ...copiesOf(open).map(({ file, path }) => file.probe?.freeBytes?.(path) ?? Infinity),
  )
}

export function listIfPresent(disk: Disk, directory: string): Promise<string[]> {
  return disk.list(directory).catch((error: unknown) => {
    if (codeOf(error) === 'ENOENT') return []
    throw error
  })
}

export async function openIfPresent(disk: Disk, path: string, mode: 'read' | 'write') {
  try {
    return await disk.open(path, mode)
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined
    throw error
  }
}

/** For a file that has been synced or given up, so that a failure to close it loses nothing. */
export function closeQuietly(file: DiskFile): Promise<void> {
  return file.close().catch(ignore)
}

/** What Windows answers while a virus scanner or an indexer has the file open. */
const PASSING_ERRORS = new Set(['EPERM', 'EACCES', 'EBUSY'])
const RENAME_TRIES = 8
const FIRST_RENAME_DELAY_MS = 8

export async function renamePatiently(
  { disk, clock }: Environment,
  from: string,
  to: string,
): Promise<void> {
  for (let tries = 1; ; tries++) {
    try {
      await disk.rename(from, to)
      return
    } catch (error) {
      if (tries === RENAME_TRIES || !PASSING_ERRORS.has(codeOf(error))) throw error
      await sleep(clock, backoffDelay(tries - 1, FIRST_RENAME_DELAY_MS))
    }
  }
}

/** A directory must be opened to be synced. If that fails, the sync has not begun, and harmed nothing. */
export function couldNotOpen(error: unknown): boolean {
  const isOfOpen = error instanceof Error && 'syscall' in error && error.syscall === 'open'
  return isOfOpen || ['EMFILE', 'ENFILE'].includes(codeOf(error))
}

/** A directory that we may not read, or that cannot be synced, is not one that we made. */
const NOT_OURS = new Set(['EACCES', 'EPERM', 'EROFS', 'EINVAL', 'ERR_ACCESS_DENIED'])

/** Makes the path to a directory durable, whichever run of the engine made it. */
export async function syncAncestors(disk: Disk, directory: string): Promise<void> {
  for (let child = directory; dirname(child) !== child; child = dirname(child)) {
    await disk.syncDirectory(dirname(child)).catch((error: unknown) => {
      if (!NOT_OURS.has(codeOf(error))) throw error
    })
  }
}
