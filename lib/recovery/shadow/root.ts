import { readUint32, readUint48, writeUint32, writeUint48 } from '../../codec/bytes.js'
import { POINTER_SIZE, readPointer, writePointer, type Pointer } from './pointer.js'

/**
 * One state of a store. Every commit ends in its root:
 *
 *     pointer objects | pointer statuses | u32 salt | u48 live bytes | u48 used bytes | u48 count
 *
 * The count is last since it never gets so high that its last byte could pass for filler.
 */
export interface Root {
  readonly objects: Pointer | undefined
  /** The map of prepared transactions and shapes. */
  readonly statuses: Pointer | undefined
  /** Of the objects. */
  readonly count: number
  /** The total size of the objects' versions. */
  readonly liveBytes: number
  /** The total size of the pages that it leads to. The rest of the version store is garbage. */
  readonly usedBytes: number
  /** For the checksums of pages. It never changes. */
  readonly salt: number
}

const SALT_AT = 2 * POINTER_SIZE
const TOTALS_AT = SALT_AT + 4
export const ROOT_SIZE = TOTALS_AT + 18

export function emptyRoot(salt: number): Root {
  return { objects: undefined, statuses: undefined, count: 0, liveBytes: 0, usedBytes: 0, salt }
}

export function writeRoot(bytes: Buffer, at: number, root: Root): void {
  bytes.fill(0, at, at + SALT_AT)
  if (root.objects !== undefined) writePointer(bytes, at, root.objects)
  if (root.statuses !== undefined) writePointer(bytes, at + POINTER_SIZE, root.statuses)
  writeUint32(bytes, at + SALT_AT, root.salt)
  writeUint48(bytes, at + TOTALS_AT, root.liveBytes)
  writeUint48(bytes, at + TOTALS_AT + 6, root.usedBytes)
  writeUint48(bytes, at + TOTALS_AT + 12, root.count)
}

/** From the last bytes of a frame or a slot. */
export function rootAtEndOf(bytes: Buffer): Root {
  const at = bytes.length - ROOT_SIZE
  const unlessEmpty = (pointer: Pointer) => (pointer.length === 0 ? undefined : pointer)
  return {
    objects: unlessEmpty(readPointer(bytes, at)),
    statuses: unlessEmpty(readPointer(bytes, at + POINTER_SIZE)),
    salt: readUint32(bytes, at + SALT_AT),
    liveBytes: readUint48(bytes, at + TOTALS_AT),
    usedBytes: readUint48(bytes, at + TOTALS_AT + 6),
    count: readUint48(bytes, at + TOTALS_AT + 12),
  }
}

/** The oldest file that is needed for a root that lies in the file `newest`. */
export function oldestNeeded({ objects, statuses }: Root, newest: number): number {
  return Math.min(objects?.oldest ?? newest, statuses?.oldest ?? newest, newest)
}
