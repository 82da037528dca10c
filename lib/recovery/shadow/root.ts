import { crc32 } from 'node:zlib'
import { KiB } from '../../base/limits.js'
import { readUint32, readUint48, writeUint32, writeUint48 } from '../../codec/bytes.js'
import { readFully, writeFully } from '../../disk/files.js'
import { encodeDataFileHeader, type Identity } from '../files/file-header.js'
import type { FramedFile, Tip } from '../files/frame.js'
import { POINTER_SIZE, readPointer, writePointer, type Pointer } from './page.js'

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

// A file of the version store is its stamp and two root slots, each in a sector of its own, and
// then frames. A slot is:
//
//     u32 checksum | u48 end | u32 previous | u32 run | root

const SECTOR = 4 * KiB
export const FRAMES_START = 3 * SECTOR
const ROOT_AT = 18
const SLOT_SIZE = ROOT_AT + ROOT_SIZE

/** A root, and where in the file its commit ends. */
export interface CommitPoint {
  readonly root: Root
  readonly tip: Tip
}

/** All that comes before the frames. A slot with no head is left blank. */
export function encodeFileStart(
  identity: Identity,
  heads: readonly (CommitPoint | undefined)[],
): Buffer {
  const bytes = Buffer.alloc(FRAMES_START)
  encodeDataFileHeader('shadow', identity).copy(bytes)
  heads.forEach((head, i) => head && encodeSlot(head, identity.salt).copy(bytes, positionOf(i)))
  return bytes
}

/**
 * The two root slots of the newest file. A slot only ever names a commit that is synced, and the
 * older is written only once the newer is synced too. So a crash can tear at most one.
 */
export class RootSlots {
  readonly #source: FramedFile
  /** `undefined` for one that is damaged. */
  readonly #heads: (CommitPoint | undefined)[]
  #newer: number

  constructor(source: FramedFile, heads: (CommitPoint | undefined)[]) {
    this.#source = source
    this.#heads = heads
    this.#newer = Number((heads[1]?.tip.end ?? 0) > (heads[0]?.tip.end ?? 0))
  }

  static async read(source: FramedFile): Promise<RootSlots> {
    const slots = [Buffer.alloc(SLOT_SIZE), Buffer.alloc(SLOT_SIZE)]
    for (const [i, slot] of slots.entries()) await readFully(source.file, slot, positionOf(i))
    return new RootSlots(
      source,
      slots.map((slot) => parseSlot(slot, source.salt)),
    )
  }

  /** From all that comes before the file's frames. */
  static parse(source: FramedFile, start: Buffer): RootSlots {
    const slots = [0, 1].map((i) => start.subarray(positionOf(i), positionOf(i) + SLOT_SIZE))
    return new RootSlots(
      source,
      slots.map((slot) => parseSlot(slot, source.salt)),
    )
  }

  get commitPoints(): readonly (CommitPoint | undefined)[] {
    return this.#heads
  }

  /** `undefined` if both are damaged. */
  get newest(): CommitPoint | undefined {
    return this.#heads[this.#newer]
  }

  /** Where the older slot lies, if it is damaged. */
  get damagedAt(): number | undefined {
    return this.#heads[1 - this.#newer] === undefined ? positionOf(1 - this.#newer) : undefined
  }

  isBehind({ tip }: CommitPoint): boolean {
    return this.newest?.tip.end !== tip.end || this.damagedAt !== undefined
  }

  /** After a sync. If it fails, the same slot is the older one still. */
  async switchTo(head: CommitPoint): Promise<void> {
    const older = 1 - this.#newer
    this.#heads[older] = undefined
    await this.#write(older, head)
    this.#heads[(this.#newer = older)] = head
  }

  /** For a reopen, which may have read it from a cache that a failed sync left behind. */
  async rewriteNewest(): Promise<void> {
    if (this.newest !== undefined) await this.#write(this.#newer, this.newest)
  }

  #write(index: number, head: CommitPoint): Promise<void> {
    return writeFully(this.#source.file, encodeSlot(head, this.#source.salt), positionOf(index))
  }
}

function positionOf(index: number): number {
  return (1 + index) * SECTOR
}

function encodeSlot({ root, tip }: CommitPoint, salt: number): Buffer {
  const slot = Buffer.allocUnsafe(SLOT_SIZE)
  writeUint48(slot, 4, tip.end)
  writeUint32(slot, 10, tip.previous)
  writeUint32(slot, 14, tip.run)
  writeRoot(slot, ROOT_AT, root)
  writeUint32(slot, 0, crc32(slot.subarray(4), salt))
  return slot
}

function parseSlot(slot: Buffer, salt: number): CommitPoint | undefined {
  const tip = {
    end: readUint48(slot, 4),
    previous: readUint32(slot, 10),
    run: readUint32(slot, 14),
  }
  const isIntact = tip.end >= FRAMES_START && readUint32(slot, 0) === crc32(slot.subarray(4), salt)
  return isIntact ? { tip, root: rootAtEndOf(slot) } : undefined
}
