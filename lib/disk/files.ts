import { dirname } from 'node:path'
import { backoffDelay } from '../base/backoff.js'
import { sleep } from '../base/clock.js'
import { MiB } from '../base/limits.js'
import { ignore } from '../base/promises.js'
import { codeOf } from '../errors.js'
import type { Disk, DiskFile, Environment } from './disk.js'

// Helpers that work on any `Disk`: whole reads and writes, and calls that tolerate harmless errors.

/** An open file with its path, which messages need. */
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

/**
 * Fills `into` synchronously. Returns true if the file had that many bytes and they pass
 * `isIntact`. A mirrored file tries both of its copies.
 */
export function readChecked(
  file: DiskFile,
  into: Buffer,
  position: number,
  isIntact: (bytes: Buffer) => boolean,
): boolean {
  if (file.readChecked !== undefined) return file.readChecked(into, position, isIntact)
  return readFullyNow(file, into, position) && isIntact(into)
}

/** Fills `into` synchronously. Returns false if the file ends first. */
export function readFullyNow(file: DiskFile, into: Buffer, position: number): boolean {
  for (let done = 0; done < into.length;) {
    const read = file.readNow(done === 0 ? into : into.subarray(done), position + done)
    if (read === 0) return false
    done += read
  }
  return true
}

/** Writes all of `bytes`, with as many calls as that takes. */
export async function writeFully(file: DiskFile, bytes: Buffer, position: number): Promise<void> {
  for (let done = 0; done < bytes.length;) {
    const written = await file.write(bytes.subarray(done), position + done)
    if (written === 0) throw new Error('the disk accepted no bytes')
    done += written
  }
}

/**
 * Copies the bytes from `start` to `end` to the same offsets in `to`, which may be the same file.
 */
export async function copyRange(from: DiskFile, to: DiskFile, start: number, end: number) {
  const buffer = Buffer.allocUnsafe(Math.min(Math.max(end - start, 0), 4 * MiB))
  for (let position = start; position < end; position += buffer.length) {
    const bytes = buffer.subarray(0, end - position)
    if ((await readFully(from, bytes, position)) < bytes.length)
      throw new Error('a file ended too soon')
    await writeFully(to, bytes, position)
  }
}

/** Opens a file for reading, calls `read` with it, and closes it. */
export async function withFile<T>(disk: Disk, path: string, read: (file: DiskFile) => Promise<T>) {
  const file = await disk.open(path, 'read')
  return read(file).finally(() => closeQuietly(file))
}

/**
 * Lists the copies of a file, each with its own path. A file that is not mirrored is its only copy.
 */
export function copiesOf({ file, path }: OpenFile): OpenFile[] {
  const paths = file.pathsOfCopies?.(path) ?? [path]
  return (file.copies ?? [file]).map((copy, i) => ({ file: copy, path: paths[i] }))
}

/**
 * The free space on the file's disk, or on the fuller disk of a mirror. It is `Infinity` if that is
 * not known.
 */
export function freeBytesBeside(open: OpenFile): number {
  return Math.min(
    ...copiesOf(open).map(({ file, path }) => file.probe?.freeBytes?.(path) ?? Infinity),
  )
}

/** Lists a directory. A missing directory counts as empty. */
export function listIfPresent(disk: Disk, directory: string): Promise<string[]> {
  return disk.list(directory).catch((error: unknown) => {
    if (codeOf(error) === 'ENOENT') return []
    throw error
  })
}

/** Opens a file, or resolves with `undefined` if there is none. */
export async function openIfPresent(disk: Disk, path: string, mode: 'read' | 'write') {
  try {
    return await disk.open(path, mode)
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined
    throw error
  }
}

/**
 * Closes a file and ignores a failure. That loses nothing if the file has been synced or given up.
 */
export function closeQuietly(file: DiskFile): Promise<void> {
  return file.close().catch(ignore)
}

/** What Windows answers while a virus scanner or an indexer has the file open. */
const TRANSIENT_ERRORS = new Set(['EPERM', 'EACCES', 'EBUSY'])
const RENAME_ATTEMPTS = 8
const FIRST_RENAME_DELAY_MS = 8

/** Renames a file, and retries for about a second while another program has it open. */
export async function renamePatiently(
  { disk, clock }: Environment,
  from: string,
  to: string,
): Promise<void> {
  for (let attempt = 1; ; attempt++) {
    try {
      await disk.rename(from, to)
      return
    } catch (error) {
      if (attempt === RENAME_ATTEMPTS || !TRANSIENT_ERRORS.has(codeOf(error))) throw error
      await sleep(clock, backoffDelay(attempt - 1, FIRST_RENAME_DELAY_MS))
    }
  }
}

/**
 * True if a directory's sync failed while opening the directory. Such a sync never began, so unlike
 * other failed syncs it is safe to retry.
 */
export function couldNotOpen(error: unknown): boolean {
  const isFromOpen = error instanceof Error && 'syscall' in error && error.syscall === 'open'
  return isFromOpen || ['EMFILE', 'ENFILE'].includes(codeOf(error))
}

/**
 * The errors of a directory that may not be read or cannot be synced. pactdb did not make such a
 * directory, so it need not sync it.
 */
const NOT_OURS = new Set(['EACCES', 'EPERM', 'EROFS', 'EINVAL', 'ERR_ACCESS_DENIED'])

/**
 * Makes the path to a directory durable, by syncing every ancestor. An earlier run may have made
 * them and crashed.
 */
export async function syncAncestors(disk: Disk, directory: string): Promise<void> {
  for (let child = directory; dirname(child) !== child; child = dirname(child)) {
    await disk.syncDirectory(dirname(child)).catch((error: unknown) => {
      if (!NOT_OURS.has(codeOf(error))) throw error
    })
  }
}
