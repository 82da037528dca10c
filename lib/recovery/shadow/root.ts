import { timingSafeEqual } from 'node:crypto'
import { crc32 } from 'node:zlib'
import { readUint32, readUint48, writeUint32, writeUint48 } from '../../base/bytes.js'
import { KiB } from '../../base/limits.js'
import { readFully, writeFully } from '../../disk/files.js'
import { encodeDataFileHeader, type FileIdentity } from '../files/file-header.js'
import type { Frame } from '../files/frame-reader.js'
import { FRAME_HEADER, FrameKind, FrameLayout, type FramedFile, type Tip } from '../files/frame.js'
import { TAG_SIZE } from '../files/keyring.js'
import { POSITION_SIZE, readPosition, writePosition, type TimedPosition } from '../position.js'
import { POINTER_SIZE, readPointer, writePointer, type Pointer } from './page.js'

// Roots, and the two slots in each version file that say which root is the current one.
//
// A version file begins with its file header and two root slots, each in a sector of its own so that
// one torn write cannot harm two of them. Frames follow. The last frame of each commit ends in the
// commit's root, and once that is synced, the root is copied to a slot.
//
//     root: pointer objects | pointer statuses | u32 salt | u48 live bytes | u48 used bytes | u48 count
//           u48 count in the second key space | position
//     slot: u32 checksum | u48 end | u32 previous | u32 run | root
//
// `end`, `previous` and `run` are the `Tip` of the commit: what is needed to append after it.
// A root of format 1 ends after its first count. In an encrypted store a tag follows each slot, and
// a slot that fails its tag counts as damaged.

/** One state of the whole store. */
export interface Root {
  /** The top page of the map of objects, or `undefined` if that map is empty. */
  readonly objects: Pointer | undefined
  /** The top page of the status map, which holds prepared transactions, shapes and metadata. */
  readonly statuses: Pointer | undefined
  /** The number of objects, in both key spaces. */
  readonly count: number
  /** How many of the objects are in the second key space. */
  readonly secondSpaceCount: number
  /** The position of the last commit, or `undefined` in a root of format 1. */
  readonly position: TimedPosition | undefined
  /** The total size of the objects' versions. */
  readonly liveBytes: number
  /**
   * The total size of all pages that this root leads to. The rest of the version store is garbage.
   */
  readonly usedBytes: number
  /**
   * A random number that goes into the checksum of each page. It is the same in all roots of a
   * store.
   */
  readonly salt: number
}

const SALT_AT = 2 * POINTER_SIZE
const TOTALS_AT = SALT_AT + 4
const FORMAT_1_ROOT_SIZE = TOTALS_AT + 18
const POSITION_AT = FORMAT_1_ROOT_SIZE + 6
export const ROOT_SIZE = POSITION_AT + POSITION_SIZE

/** The root of a new store. */
export function emptyRoot(salt: number, position: TimedPosition): Root {
  const totals = { count: 0, secondSpaceCount: 0, liveBytes: 0, usedBytes: 0 }
  return { objects: undefined, statuses: undefined, ...totals, salt, position }
}

export function writeRoot(bytes: Buffer, at: number, root: Root): void {
  bytes.fill(0, at, at + SALT_AT)
  if (root.objects !== undefined) writePointer(bytes, at, root.objects)
  if (root.statuses !== undefined) writePointer(bytes, at + POINTER_SIZE, root.statuses)
  writeUint32(bytes, at + SALT_AT, root.salt)
  writeUint48(bytes, at + TOTALS_AT, root.liveBytes)
  writeUint48(bytes, at + TOTALS_AT + 6, root.usedBytes)
  writeUint48(bytes, at + TOTALS_AT + 12, root.count)
  if (root.position === undefined) return
  writeUint48(bytes, at + FORMAT_1_ROOT_SIZE, root.secondSpaceCount)
  writePosition(bytes, at + POSITION_AT, root.position)
}

/** Reads the root that ends a frame, or returns `undefined` if the frame has none. */
export function rootOf({ header, bytes }: Pick<Frame, 'header' | 'bytes'>): Root | undefined {
  const size = header.layout === FrameLayout.bare ? FORMAT_1_ROOT_SIZE : ROOT_SIZE
  const hasRoot = header.kind === FrameKind.pagesAndRoot && bytes.length >= FRAME_HEADER + size
  return hasRoot ? readRoot(bytes, bytes.length - size, size) : undefined
}

/** Reads a root of either format, which its size tells. */
export function readRoot(bytes: Buffer, at: number, size = ROOT_SIZE): Root {
  const isFormat1 = size === FORMAT_1_ROOT_SIZE
  const unlessEmpty = (pointer: Pointer) => (pointer.length === 0 ? undefined : pointer)
  return {
    objects: unlessEmpty(readPointer(bytes, at)),
    statuses: unlessEmpty(readPointer(bytes, at + POINTER_SIZE)),
    salt: readUint32(bytes, at + SALT_AT),
    liveBytes: readUint48(bytes, at + TOTALS_AT),
    usedBytes: readUint48(bytes, at + TOTALS_AT + 6),
    count: readUint48(bytes, at + TOTALS_AT + 12),
    secondSpaceCount: isFormat1 ? 0 : readUint48(bytes, at + FORMAT_1_ROOT_SIZE),
    position: isFormat1 ? undefined : readPosition(bytes, at + POSITION_AT),
  }
}

/**
 * The generation of the oldest file that a root needs. `newest` is that of the file that holds the
 * root.
 */
export function oldestNeeded({ objects, statuses }: Root, newest: number): number {
  return Math.min(objects?.oldest ?? newest, statuses?.oldest ?? newest, newest)
}

const SECTOR = 4 * KiB
/** The offset of the first frame in a version file, after the file header and the two slots. */
export const FRAMES_START = 3 * SECTOR
const ROOT_AT = 18
const SLOT_SIZE = ROOT_AT + ROOT_SIZE
const TAGGED_SLOT_SIZE = SLOT_SIZE + TAG_SIZE

/** A root, and the place in its file where the commit that wrote it ends. */
export interface CommitPoint {
  readonly root: Root
  readonly tip: Tip
}

/**
 * Encodes the file header and the two slots. A slot whose commit point is `undefined` is left
 * blank.
 */
export function encodeFileStart(
  identity: FileIdentity,
  source: FramedFile,
  points: readonly (CommitPoint | undefined)[],
): Buffer {
  const bytes = Buffer.alloc(FRAMES_START)
  encodeDataFileHeader('shadow', identity).copy(bytes)
  points.forEach((point, i) => point && encodeSlot(point, source).copy(bytes, positionOf(i)))
  return bytes
}

/**
 * The two root slots of a version file. A slot only ever names a commit that is synced, and the
 * older slot is overwritten only once the newer one is synced too. So a crash can tear at most one.
 */
export class RootSlots {
  readonly #source: FramedFile
  /** What each slot holds, or `undefined` for a damaged slot. */
  readonly #points: (CommitPoint | undefined)[]
  /** The index of the slot whose commit ends later. */
  #newer: number

  constructor(source: FramedFile, points: (CommitPoint | undefined)[]) {
    this.#source = source
    this.#points = points
    this.#newer = Number((points[1]?.tip.end ?? 0) > (points[0]?.tip.end ?? 0))
  }

  static async read(source: FramedFile): Promise<RootSlots> {
    const slots = [Buffer.alloc(TAGGED_SLOT_SIZE), Buffer.alloc(TAGGED_SLOT_SIZE)]
    for (const [i, slot] of slots.entries()) await readFully(source.file, slot, positionOf(i))
    return new RootSlots(
      source,
      slots.map((slot) => parseSlot(slot, source)),
    )
  }

  /** Like `read`, for a caller that already has the file's first `FRAMES_START` bytes. */
  static parse(source: FramedFile, start: Buffer): RootSlots {
    const slots = [0, 1].map((i) => start.subarray(positionOf(i), positionOf(i) + TAGGED_SLOT_SIZE))
    return new RootSlots(
      source,
      slots.map((slot) => parseSlot(slot, source)),
    )
  }

  /** What each slot holds, in the order of the file, or `undefined` for a damaged slot. */
  get commitPoints(): readonly (CommitPoint | undefined)[] {
    return this.#points
  }

  /** What the newer slot holds, or `undefined` if both slots are damaged. */
  get newest(): CommitPoint | undefined {
    return this.#points[this.#newer]
  }

  /** The offset of the older slot if it is damaged, or else `undefined`. */
  get damagedAt(): number | undefined {
    return this.#points[1 - this.#newer] === undefined ? positionOf(1 - this.#newer) : undefined
  }

  /**
   * True if a switch to this commit point is due, because the newer slot names another commit or
   * the older slot is damaged.
   */
  isBehind({ tip }: CommitPoint): boolean {
    return this.newest?.tip.end !== tip.end || this.damagedAt !== undefined
  }

  /**
   * Writes a synced commit point to the older slot, which becomes the newer. If the write fails,
   * that slot counts as damaged, and the next switch goes to it again.
   */
  async switchTo(point: CommitPoint): Promise<void> {
    const older = 1 - this.#newer
    this.#points[older] = undefined
    await this.#write(older, point)
    this.#points[(this.#newer = older)] = point
  }

  /**
   * Writes the newer slot again, unchanged. After a failed sync, recovery may have read that slot
   * from the system's cache although it never reached the disk.
   */
  async rewriteNewest(): Promise<void> {
    if (this.newest !== undefined) await this.#write(this.#newer, this.newest)
  }

  #write(index: number, point: CommitPoint): Promise<void> {
    return writeFully(this.#source.file, encodeSlot(point, this.#source), positionOf(index))
  }
}

function positionOf(index: number): number {
  return (1 + index) * SECTOR
}

/** One commit point always gives the same bytes, so that writing a slot again cannot tear it. */
export function encodeSlot({ root, tip }: CommitPoint, { salt, cipher }: FramedFile): Buffer {
  const slot = Buffer.allocUnsafe(
    root.position === undefined ? ROOT_AT + FORMAT_1_ROOT_SIZE : SLOT_SIZE,
  )
  writeUint48(slot, 4, tip.end)
  writeUint32(slot, 10, tip.previous)
  writeUint32(slot, 14, tip.run)
  writeRoot(slot, ROOT_AT, root)
  writeUint32(slot, 0, crc32(slot.subarray(4), salt))
  return cipher === undefined ? slot : Buffer.concat([slot, cipher.mac(slot)])
}

/** The checksum tells a slot's format, so that a file whose header is lost can still be read. */
export function parseSlot(slot: Buffer, { salt, cipher }: FramedFile): CommitPoint | undefined {
  const tag = cipher?.mac(slot.subarray(0, SLOT_SIZE))
  if (tag !== undefined && !timingSafeEqual(tag, slot.subarray(SLOT_SIZE, TAGGED_SLOT_SIZE)))
    return undefined
  const tip = {
    end: readUint48(slot, 4),
    previous: readUint32(slot, 10),
    run: readUint32(slot, 14),
  }
  const size = [ROOT_SIZE, FORMAT_1_ROOT_SIZE].find(
    (size) => readUint32(slot, 0) === crc32(slot.subarray(4, ROOT_AT + size), salt),
  )
  const isIntact = tip.end - tip.previous >= FRAMES_START && size !== undefined
  return isIntact ? { tip, root: readRoot(slot, ROOT_AT, size) } : undefined
}
