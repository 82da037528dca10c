import { KiB, MiB } from './limits.js'

/**
 * The sizes that shape a store's files, in bytes. None is part of the format. A simulation shrinks
 * them, so that a few objects make a deep map, many files and much compaction.
 */
export interface Sizes {
  /** Of a leaf, and at most of a branch. Small, since each commit writes a whole page for each level. */
  readonly page: number
  /** The system's own cache is behind it, so a miss mostly costs a system call and a checksum. */
  readonly cache: number
  /** What is written between two turns of the event loop. */
  readonly slice: number
  /** The least size of a full file, and the garbage that a store of any size may have. */
  readonly file: number
  /** How much filler is written ahead of small commits at a time. */
  readonly reserve: number
}

export const DEFAULT_SIZES: Sizes = {
  page: 1.5 * KiB,
  cache: 32 * MiB,
  slice: 256 * KiB,
  file: 4 * MiB,
  reserve: 256 * KiB,
}
