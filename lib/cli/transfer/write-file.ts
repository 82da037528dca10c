// Writes the output file of an export, so that a failure never leaves half of one.
import { randomBytes } from 'node:crypto'
import { open, realpath, rename, rm, stat, type FileHandle } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { KiB } from '../../base/limits.js'
import { ignore } from '../../base/promises.js'
import { system } from '../../engine/index.js'
import { codeOf, quote } from '../../errors.js'
import { EXIT, Failure } from '../failure.js'

const CHUNK_LENGTH = 256 * KiB
const PERMISSIONS = 0o777

type Chunks = Iterable<string | Buffer>

/**
 * Writes a temporary file, syncs it, and renames it to `path`. A file that is replaced keeps its
 * permissions, and a link to it is followed.
 */
export async function writeFile(path: string, chunks: Chunks): Promise<void> {
  const old = await stat(path).catch((error: unknown) => {
    if (codeOf(error) !== 'ENOENT') throw error
  })
  if (old?.isDirectory() || /[\\/]$/.test(path)) {
    const message = `${quote(path)} is a directory. Name a file, or pass --level for LevelDB.`
    throw new Failure(EXIT.usage, message)
  }
  // A rename would put a file in the place of a device or a named pipe.
  if (await isStream(path)) return writeInPlace(path, chunks)

  const target = old ? await realpath(path) : path
  const temporary = join(dirname(target), `pactdb-export-${randomBytes(6).toString('hex')}.tmp`)
  const file = await open(temporary, 'wx', old ? old.mode & PERMISSIONS : undefined).catch(
    (error: unknown) => {
      if (codeOf(error) !== 'ENOENT') throw error
      throw new Failure(
        EXIT.usage,
        `There is no directory ${quote(dirname(target))}. Make it first.`,
      )
    },
  )
  try {
    await writeChunks(file, chunks)
    await file.sync()
    await file.close()
    await rename(temporary, target)
  } catch (error) {
    await file.close().catch(ignore)
    await rm(temporary).catch(ignore)
    throw error
  }
  await system.disk.syncDirectory(dirname(target))
}

/** True if the path is a pipe, a device or anything else that is neither a file nor a directory. */
export function isStream(path: string): Promise<boolean> {
  return stat(path).then(
    (stats) => !stats.isFile() && !stats.isDirectory(),
    () => false,
  )
}

async function writeInPlace(path: string, chunks: Chunks): Promise<void> {
  const file = await open(path, 'w')
  await writeChunks(file, chunks).finally(() => file.close())
}

async function writeChunks(file: FileHandle, chunks: Chunks): Promise<void> {
  for (const chunk of chunks) await file.writeFile(chunk)
}

/** Ends each line, and joins the lines into chunks that are worth a write each. */
export function* joinLines(lines: Iterable<string>): Generator<string> {
  let text = ''
  for (const line of lines) {
    text += `${line}\n`
    if (text.length < CHUNK_LENGTH) continue
    yield text
    text = ''
  }
  yield text
}

/** Joins buffers into chunks that are worth a write each. */
export function* joinBytes(buffers: Iterable<Buffer>): Generator<Buffer> {
  const parts: Buffer[] = []
  let length = 0
  for (const buffer of buffers) {
    parts.push(buffer)
    if ((length += buffer.length) < CHUNK_LENGTH) continue
    yield Buffer.concat(parts.splice(0))
    length = 0
  }
  yield Buffer.concat(parts)
}
