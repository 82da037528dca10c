// Reads the format that LevelDB's logs and manifests share, which is in its doc/log_format.md.
// A file is a run of 32 KiB blocks, and a record is cut into fragments that each lie in one block.
import { hasPrefixWithChecksum, levelChecksum } from './encoding.js'

const BLOCK = 32_768
/** A fragment begins with a checksum of four bytes, a length of two, and a type. */
const HEADER = 7
const Fragment = { whole: 1, first: 2, middle: 3, last: 4 } as const

/** A record with its fragments joined, and the offset of the first. */
export interface LogRecord {
  readonly offset: number
  readonly bytes: Buffer
}

/** What could be read of a log or a manifest. */
export interface LogContents {
  /** The whole records that come before any damage. */
  readonly records: readonly LogRecord[]
  /** The offset of the first damaged fragment. */
  readonly damagedAt?: number
  /** True if the file ends in a write that was cut short, as by a crash. That is no damage. */
  readonly isTorn?: boolean
}

/** Reads the records of a file, up to its end or its first damage. */
export function readLog(file: Buffer): LogContents {
  const records: LogRecord[] = []
  let fragments: Buffer[] = []
  let recordOffset = 0
  for (let offset = 0; offset < file.length;) {
    const room = BLOCK - (offset % BLOCK)
    if (room < HEADER) {
      offset += room
      continue
    }
    const payload = payloadAt(file, offset)
    if (payload === undefined) {
      return isTornTail(file, offset) ? { records, isTorn: true } : { records, damagedAt: offset }
    }
    const type = file[offset + HEADER - 1]
    if (type === Fragment.whole || type === Fragment.first) {
      // Old versions of LevelDB could leave an empty first fragment that nothing continues.
      if (fragments.some(({ length }) => length > 0)) return { records, damagedAt: offset }
      fragments = []
      recordOffset = offset
    } else if (fragments.length === 0) {
      return { records, damagedAt: offset }
    }
    fragments.push(payload)
    if (type === Fragment.whole || type === Fragment.last) {
      const bytes = type === Fragment.whole ? payload : Buffer.concat(fragments)
      records.push({ offset: recordOffset, bytes })
      fragments = []
    }
    offset += HEADER + payload.length
  }
  return { records, isTorn: fragments.length > 0 }
}

/** Returns the payload of the fragment at `offset`, if an intact one is there. */
function payloadAt(file: Buffer, offset: number): Buffer | undefined {
  if (offset + HEADER > file.length) return undefined
  const type = file[offset + HEADER - 1]
  const end = claimedEnd(file, offset)
  if (type < Fragment.whole || type > Fragment.last) return undefined
  if (end > Math.min(file.length, blockEnd(offset))) return undefined
  const checksum = levelChecksum(file.subarray(offset + HEADER - 1, end))
  return checksum === file.readUInt32LE(offset) ? file.subarray(offset + HEADER, end) : undefined
}

/**
 * LevelDB takes any fragment that runs past the end of the file for a torn write. But a damaged
 * length looks the same, and would drop every record after it. So the tail counts as torn only if
 * the fragment's checksum fits no shorter length, and no intact fragment follows.
 */
function isTornTail(file: Buffer, offset: number): boolean {
  const tail = file.subarray(offset)
  // A crash can leave zeros where the file had grown, but its data had not reached the disk.
  if (tail.length < HEADER || tail.every((byte) => byte === 0)) return true
  const end = claimedEnd(file, offset)
  if (end <= file.length || end > blockEnd(offset)) return false
  if (hasPrefixWithChecksum(tail.subarray(HEADER - 1), tail.readUInt32LE(0))) return false
  for (let later = offset + HEADER; later < file.length; later++) {
    if (payloadAt(file, later) !== undefined) return false
  }
  return true
}

function claimedEnd(file: Buffer, offset: number): number {
  return offset + HEADER + file.readUInt16LE(offset + 4)
}

function blockEnd(offset: number): number {
  return offset - (offset % BLOCK) + BLOCK
}
