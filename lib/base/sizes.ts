import { KiB, MiB } from './limits.js'

/**
 * The sizes that shape a store's files, in bytes. None is part of the format. A simulation shrinks
 * them, so that a few objects make a deep map, many files and much compaction.
 */
export interface Sizes {
  /**
   * The size of a leaf page, and the most for a branch. It is small because each commit writes a
   * whole page for each level.
   */
  readonly page: number
  /**
   * The size of the page cache. The system's cache is behind it, so a miss mostly costs a system
   * call and a checksum.
   */
  readonly cache: number
  /** The most that is written between two turns of the event loop. */
  readonly slice: number
  /**
   * The least size at which a version file is full, and the garbage that even a small store may
   * keep.
   */
  readonly file: number
  /** The size of each preallocation ahead of small commits. */
  readonly preallocation: number
}

export const DEFAULT_SIZES: Sizes = {
  page: 1.5 * KiB,
  cache: 32 * MiB,
  slice: 256 * KiB,
  file: 4 * MiB,
  preallocation: 256 * KiB,
}
