import { join } from 'node:path'
import { crc32 } from 'node:zlib'
import { readUint32, readUint48, writeUint32, writeUint48 } from '../../base/bytes.js'
import type { DiskFile, Environment, ReadOnlyFile } from '../../disk/disk.js'
import { closeQuietly, openIfPresent, writeFully, type OpenFile } from '../../disk/files.js'
import { codeOf } from '../../errors.js'
import { STORE_ID_BYTES } from '../files/file-header.js'
import { dataPath, PUBLISHED_NAME } from '../files/file-names.js'
import type { Publication, Publisher, RecoveryContext } from '../recovery-manager.js'

// The published file, by which the owner of a shared store tells its followers how far they may
// read. It is overwritten in place and never synced, so it lives in the page cache that they share.
//
// The file has two records, which are written in turn. The intact one with the higher serial number
// counts, so a write that is under way, or has failed, leaves the publication before it readable.
//
//     u32 checksum | u8 layout | u8 flags | u48 serial | u48 generation | u48 end | u32 boot
//     16 bytes store id | a root slot, or zeros
//
// Invariants:
//
// - A commit is published after it is saved, and before it is shown or acknowledged.
// - A data file is removed only once the publication does not need it.
// - Every writer changes the file before it commits: an owner publishes, and any other withdraws.
//   So a follower that reads the same bytes as before has missed no commit.

const RECORD_SIZE = 192
const FILE_SIZE = 2 * RECORD_SIZE
const LAYOUT = 1
const At = { layout: 4, flags: 5, serial: 6, generation: 12, end: 18, boot: 24, id: 28, slot: 44 }
const Flag = { shadow: 1, synced: 2 }

/** A publication as it was read. */
export interface FoundPublication extends Publication {
  /** The `bootOf` its writer. */
  readonly boot: number
}

/** Returns a number that changes when the machine restarts, and so loses its page cache. */
export async function bootOf({ bootId }: Environment): Promise<number> {
  return crc32((await bootId?.()) ?? '')
}

/** Writes the published file of a store, and that of its mirror. The files are made on first use. */
export class FilePublisher implements Publisher {
  readonly files: OpenFile[] = []
  readonly #context: RecoveryContext
  readonly #directories: readonly string[]
  readonly #record = Buffer.alloc(RECORD_SIZE)
  readonly #checked = this.#record.subarray(At.layout)
  #serial = 0

  /** The context's disk must not be a mirrored one. */
  constructor(context: RecoveryContext, directories: readonly string[]) {
    this.#context = context
    this.#directories = directories
  }

  async publish(publication: Publication): Promise<void> {
    if (this.files.length === 0) await this.#open(publication)
    const { method, isSynced, generation, end, slot } = publication
    const record = this.#record
    record[At.flags] = (method === 'shadow' ? Flag.shadow : 0) | (isSynced ? Flag.synced : 0)
    writeUint48(record, At.serial, ++this.#serial)
    writeUint48(record, At.generation, generation)
    writeUint48(record, At.end, end)
    if (slot !== undefined) record.set(slot, At.slot)
    writeUint32(record, 0, crc32(this.#checked))
    const position = (this.#serial % 2) * RECORD_SIZE
    for (const { file } of this.files) await writeFully(file, record, position)
  }

  async close(): Promise<void> {
    for (const { file } of this.files) await closeQuietly(file)
  }

  /** A file that exists is kept, because followers have it open. */
  async #open({ storeId, method, generation }: Publication): Promise<void> {
    const { disk } = this.#context
    this.#record[At.layout] = LAYOUT
    this.#record.set(storeId, At.id)
    writeUint32(this.#record, At.boot, await bootOf(this.#context))
    for (const directory of this.#directories) {
      const path = join(directory, PUBLISHED_NAME)
      const file =
        (await openIfPresent(disk, path, 'write')) ??
        (await disk.open(path, 'create', dataPath(directory, method, generation)))
      this.files.push({ file, path })
      const newest = intactRecords(readRecords(file, Buffer.alloc(FILE_SIZE))).at(-1)
      this.#serial = Math.max(this.#serial, newest === undefined ? 0 : serialOf(newest))
    }
  }
}

/**
 * Removes a directory's published file, if it has one. The file is blanked first, for the followers
 * that have it open. The caller has the directory's lock.
 */
export async function withdrawPublication({ disk, directory }: RecoveryContext): Promise<void> {
  const path = join(directory, PUBLISHED_NAME)
  const file = await openIfPresent(disk, path, 'write')
  if (file === undefined) return
  await writeFully(file, Buffer.alloc(FILE_SIZE), 0).finally(() => closeQuietly(file))
  await disk.remove(path)
}

/** Reads a directory's published file, which it keeps open while that holds a publication. */
export class PublicationReader {
  readonly #context: RecoveryContext
  readonly #path: string
  readonly #bytes = Buffer.alloc(FILE_SIZE)
  /** The bytes that `#found` was parsed from. */
  readonly #parsed = Buffer.alloc(FILE_SIZE)
  #found: FoundPublication | undefined
  #file: ReadOnlyFile | undefined

  constructor(context: RecoveryContext) {
    this.#context = context
    this.#path = join(context.directory, PUBLISHED_NAME)
  }

  /** Returns the publication, if there is one. That is the same object until the file changes. */
  read(): FoundPublication | undefined {
    const wasOpen = this.#file !== undefined
    const file = (this.#file ??= this.#open())
    if (file === undefined) return undefined
    // A record that is not intact may be newer than the other, so only a second look settles it.
    while (!readRecords(file, this.#bytes).equals(this.#parsed)) {
      this.#bytes.copy(this.#parsed)
      const records = intactRecords(this.#bytes)
      const newest = records.at(-1)
      this.#found = newest && parseRecord(Buffer.from(newest))
      if (records.length === 2) break
    }
    if (this.#found !== undefined) return this.#found
    this.close()
    // A file that was withdrawn may have a successor.
    return wasOpen ? this.read() : undefined
  }

  /** Finds the file by its name again. If that fails, as when no descriptor is free, the old one serves. */
  reopen(): void {
    if (this.#file === undefined) return
    try {
      const named = this.#open()
      this.close()
      this.#file = named
    } catch {
      // The next call tries again.
    }
  }

  close(): void {
    if (this.#file !== undefined) void closeQuietly(this.#file)
    this.#file = undefined
  }

  #open(): ReadOnlyFile | undefined {
    try {
      return this.#context.disk.openNow(this.#path)
    } catch (error) {
      if (['ENOENT', 'ENOTDIR'].includes(codeOf(error))) return undefined
      throw error
    }
  }
}

/** What a new file still lacks reads as zeros. */
function readRecords(file: DiskFile, into: Buffer): Buffer {
  let done = file.readNow(into, 0)
  for (let read = done; read > 0 && done < FILE_SIZE; done += read)
    read = file.readNow(into.subarray(done), done)
  return done === FILE_SIZE ? into : into.fill(0, done)
}

/** Returns the records that pass their checksums, the newest last. */
function intactRecords(bytes: Buffer): Buffer[] {
  return [bytes.subarray(0, RECORD_SIZE), bytes.subarray(RECORD_SIZE)]
    .filter((record) => record[At.layout] === LAYOUT)
    .filter((record) => readUint32(record, 0) === crc32(record.subarray(At.layout)))
    .sort((a, b) => serialOf(a) - serialOf(b))
}

function serialOf(record: Buffer): number {
  return readUint48(record, At.serial)
}

function parseRecord(record: Buffer): FoundPublication {
  return {
    storeId: record.subarray(At.id, At.id + STORE_ID_BYTES),
    method: record[At.flags] & Flag.shadow ? 'shadow' : 'log',
    generation: readUint48(record, At.generation),
    end: readUint48(record, At.end),
    isSynced: (record[At.flags] & Flag.synced) !== 0,
    slot: record.subarray(At.slot),
    boot: readUint32(record, At.boot),
  }
}
