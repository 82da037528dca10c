import { crc32 } from 'node:zlib'
import { KiB } from '../../base/limits.js'
import { readUint32, readUint48, writeUint32, writeUint48 } from '../../codec/bytes.js'
import { readFully, writeFully } from '../../disk/files.js'
import { encodeDataFileHeader, type Identity } from '../files/file-header.js'
import type { FramedFile, Tip } from '../files/frame.js'
import { ROOT_SIZE, rootAtEndOf, writeRoot, type Root } from './root.js'

// A file of the version store is its stamp and two root slots, each in a sector of its own, and
// then frames. A slot is:
//
//     u32 checksum | u48 end | u32 previous | u32 run | root

const SECTOR = 4 * KiB
export const FRAMES_START = 3 * SECTOR
const ROOT_AT = 18
const SLOT_SIZE = ROOT_AT + ROOT_SIZE

/** A root, and where in the file its commit ends. */
export interface Head {
  readonly root: Root
  readonly tip: Tip
}

/** All that comes before the frames. A slot with no head is left blank. */
export function encodeFileStart(identity: Identity, heads: readonly (Head | undefined)[]): Buffer {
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
  readonly #heads: (Head | undefined)[]
  #newer: number

  constructor(source: FramedFile, heads: (Head | undefined)[]) {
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

  get heads(): readonly (Head | undefined)[] {
    return this.#heads
  }

  /** `undefined` if both are damaged. */
  get newest(): Head | undefined {
    return this.#heads[this.#newer]
  }

  /** Where the older slot lies, if it is damaged. */
  get damagedAt(): number | undefined {
    return this.#heads[1 - this.#newer] === undefined ? positionOf(1 - this.#newer) : undefined
  }

  isBehind({ tip }: Head): boolean {
    return this.newest?.tip.end !== tip.end || this.damagedAt !== undefined
  }

  /** After a sync. If it fails, the same slot is the older one still. */
  async switchTo(head: Head): Promise<void> {
    const older = 1 - this.#newer
    this.#heads[older] = undefined
    await this.#write(older, head)
    this.#heads[(this.#newer = older)] = head
  }

  /** For a reopen, which may have read it from a cache that a failed sync left behind. */
  async rewriteNewest(): Promise<void> {
    if (this.newest !== undefined) await this.#write(this.#newer, this.newest)
  }

  #write(index: number, head: Head): Promise<void> {
    return writeFully(this.#source.file, encodeSlot(head, this.#source.salt), positionOf(index))
  }
}

function positionOf(index: number): number {
  return (1 + index) * SECTOR
}

function encodeSlot({ root, tip }: Head, salt: number): Buffer {
  const slot = Buffer.allocUnsafe(SLOT_SIZE)
  writeUint48(slot, 4, tip.end)
  writeUint32(slot, 10, tip.previous)
  writeUint32(slot, 14, tip.run)
  writeRoot(slot, ROOT_AT, root)
  writeUint32(slot, 0, crc32(slot.subarray(4), salt))
  return slot
}

function parseSlot(slot: Buffer, salt: number): Head | undefined {
  const tip = {
    end: readUint48(slot, 4),
    previous: readUint32(slot, 10),
    run: readUint32(slot, 14),
  }
  const isIntact = tip.end >= FRAMES_START && readUint32(slot, 0) === crc32(slot.subarray(4), salt)
  return isIntact ? { tip, root: rootAtEndOf(slot) } : undefined
}
