import { createReadStream, open } from 'node:fs'
import { Socket } from 'node:net'
import type { Readable } from 'node:stream'
import { isatty, ReadStream } from 'node:tty'
import { promisify } from 'node:util'
import { KiB } from '../../../base/limits.js'
import { statDescriptor } from '../../stat-descriptor.js'

const CHUNK_BYTES = 256 * KiB

/** A file stream's read of a pipe or a terminal cannot be given up, and would hold the exit. */
export async function openStream(path: string): Promise<Readable> {
  const fd = await promisify(open)(path, 'r')
  if (isatty(fd)) return new ReadStream(fd)
  if (statDescriptor(fd).isFIFO()) return new Socket({ fd, readable: true, writable: false })
  return createReadStream(path, { fd, highWaterMark: CHUNK_BYTES })
}
