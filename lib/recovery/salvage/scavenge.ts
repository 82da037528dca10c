import { MiB } from '../../base/limits.js'
import { readUint32 } from '../../codec/bytes.js'
import { successor, type KeyRange } from '../../codec/key-range.js'
import { keyOf } from '../../codec/version.js'
import { readFully } from '../../disk/files.js'
import { countBefore } from '../../objects/search.js'
import {
  checksumOf,
  entriesOf,
  isValidPage,
  LEAF_LEVEL,
  levelOf,
  mapOf,
  PAGE_HEADER,
  pageSeed,
} from '../shadow/page.js'
import type { VersionFile } from '../shadow/version-files.js'
import type { VersionStore } from '../shadow/version-store.js'
import type { Piece } from './pieces.js'

/** A leaf has fewer than eight entries, or is about a page long. */
const LONGEST_LEAF = MiB

/**
 * Fills ranges whose pages are damaged from the newest leaves that have keys in them. Below a
 * damaged branch those are the current ones. For a damaged leaf they are out of date.
 */
export async function scavenge(
  store: VersionStore,
  map: number,
  lostRanges: readonly KeyRange[],
): Promise<Piece[]> {
  const lost = [...lostRanges]
  const pieces: Piece[] = []
  if (lost.length === 0) return pieces
  for (const file of store.files.current.toReversed()) {
    for (const { range, pointer } of (await leavesIn(file, store.salt, map)).reverse()) {
      const first = countBefore(lost.length, (i) => lost[i].to <= range.from)
      const end = countBefore(lost.length, (i) => lost[i].from < range.to)
      if (first >= end) continue
      const left = [
        { from: lost[first].from, to: range.from },
        { from: range.to, to: lost[end - 1].to },
      ].filter(({ from, to }) => from < to)
      for (const { from, to } of lost.splice(first, end - first, ...left)) {
        const shared = {
          from: from > range.from ? from : range.from,
          to: to < range.to ? to : range.to,
        }
        pieces.push({ range: shared, pointer })
      }
    }
  }
  return pieces
}

/** Oldest first. It tries every byte, so it needs neither frames nor branches. */
async function leavesIn({ file, generation, size }: VersionFile, salt: number, map: number) {
  const leaves: Piece[] = []
  const window = Buffer.allocUnsafe(Math.min(MiB + LONGEST_LEAF, size))
  for (let start = 0; start < size; start += MiB) {
    const filled = await readFully(file, window.subarray(0, size - start), start)
    const page = { bytes: window, at: 0 }
    for (; page.at < MiB && page.at + PAGE_HEADER < filled; page.at++) {
      if (levelOf(page) !== LEAF_LEVEL || mapOf(page) !== map) continue
      const [position, length] = [start + page.at, readUint32(window, page.at + 4)]
      if (length > LONGEST_LEAF || page.at + length > filled) continue
      const bytes = window.subarray(page.at, page.at + length)
      if (!isValidPage(bytes, pageSeed(salt, generation, position))) continue
      const entries = entriesOf(page)
      const [from, last] = [0, entries.length - 1].map((i) => keyOf(window, entries[i].at))
      const pointer = {
        generation,
        oldest: generation,
        position,
        length,
        checksum: checksumOf(page),
      }
      leaves.push({ range: { from, to: successor(last) }, pointer })
      page.at += length - 1
    }
  }
  return leaves
}
