import type { DiskFile } from '../../disk/disk.js'
import { readFully } from '../../disk/files.js'
import { corrupt, type PactError } from '../../errors.js'

export interface FramedFile {
  readonly file: DiskFile
  readonly path: string
  readonly salt: number
}

/** For bytes that are known to be there. */
export async function readExactly(
  source: FramedFile,
  into: Buffer,
  position: number,
): Promise<void> {
  const read = await readFully(source.file, into, position)
  if (read < into.length) throw corrupt(source.path, position + read, 'the file ends too soon')
}

export function damagedFrame(path: string, position: number): PactError {
  return corrupt(path, position, 'a frame that had been synced fails its checksum')
}
