import { readUint32 } from '../../base/bytes.js'
import { yieldTurn } from '../../base/clock.js'
import { MiB } from '../../base/limits.js'
import { ALL_KEYS, successor, type KeyRange } from '../../codec/key-range.js'
import { keyOf } from '../../codec/version.js'
import { readFully } from '../../disk/files.js'
import { countBefore } from '../../objects/search.js'
import { unlessMalformed } from '../inspect/findings.js'
import type { RecoveryContext } from '../recovery-manager.js'
import {
  checksumOf,
  entriesOf,
  isReference,
  LEAF_LEVEL,
  levelOf,
  mapOf,
  PAGE_HEADER,
  pointerIn,
  type Page,
  type Pointer,
} from '../shadow/page.js'
import type { VersionFile } from '../shadow/version-files.js'
import type { VersionStore } from '../shadow/version-store.js'

// Reads a map of a version store that has damaged pages. `surveyMap` finds which ranges of keys can
// still be reached from the root, and `findOlderLeaves` searches the files for the others.

const PAGES_PER_TURN = 1024

/** A page and all below it, as the source of the keys in one range. */
export interface Subtree {
  readonly range: KeyRange
  readonly pointer: Pointer
}

/** A map cut into the subtrees whose pages can all be read, and the pages that cannot. */
export interface MapSurvey {
  readonly intact: Subtree[]
  readonly damaged: Subtree[]
  /**
   * How many large versions cannot be read, which lie in pages of their own below an intact leaf.
   */
  damagedVersions: number
}

/** Reads every page below `top`. Both lists of the result are in key order. */
export async function surveyMap(
  { clock }: RecoveryContext,
  store: VersionStore,
  top: Pointer | undefined,
): Promise<MapSurvey> {
  const survey: MapSurvey = { intact: [], damaged: [], damagedVersions: 0 }
  let pagesRead = 0

  const visit = async (subtree: Subtree, read: () => Page): Promise<void> => {
    if (++pagesRead % PAGES_PER_TURN === 0) await yieldTurn(clock)
    const page = unlessMalformed(read)
    const entries = page === undefined ? [] : entriesOf(page)
    const keys = entries.map(({ bytes, at }) => keyOf(bytes, at))
    if (page === undefined || keys[keys.length - 1] >= subtree.range.to) {
      survey.damaged.push(subtree)
      return
    }
    const level = levelOf(page)
    const [intactBefore, damagedBefore] = [survey.intact.length, survey.damaged.length]
    for (const [i, entry] of entries.entries()) {
      const readChild = (): Page => store.readChild(entry, level)
      if (level > LEAF_LEVEL) {
        const range = { from: keys[i], to: keys.at(i + 1) ?? subtree.range.to }
        await visit({ range, pointer: pointerIn(entry.bytes, entry.at) }, readChild)
      } else if (isReference(entry.bytes, entry.at) && !unlessMalformed(readChild)) {
        survey.damagedVersions++
      }
    }
    // One subtree stands for all below it, so that there are few however large the store is.
    if (survey.damaged.length === damagedBefore)
      survey.intact.splice(intactBefore, Infinity, subtree)
  }

  if (top !== undefined) await visit({ range: ALL_KEYS, pointer: top }, () => store.read(top))
  return survey
}

/** A leaf has fewer than eight entries, or is about a page long. */
const LONGEST_LEAF = MiB

/**
 * Covers the lost ranges, which must be in key order, with the newest leaves that have keys in
 * them. Below a damaged branch those are the current leaves. For a damaged leaf they are out of
 * date.
 */
export async function findOlderLeaves(
  store: VersionStore,
  map: number,
  lostRanges: readonly KeyRange[],
): Promise<Subtree[]> {
  const lost = [...lostRanges]
  const subtrees: Subtree[] = []
  if (lost.length === 0) return subtrees
  for (const file of store.files.current.toReversed()) {
    for (const { range, pointer } of (await leavesIn(store, file, map)).reverse()) {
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
        subtrees.push({ range: shared, pointer })
      }
    }
  }
  return subtrees
}

/**
 * Finds a file's valid leaves, oldest first. It tries every byte, so it needs neither frames nor
 * branches.
 */
async function leavesIn(store: VersionStore, versionFile: VersionFile, map: number) {
  const { file, generation, size } = versionFile
  const leaves: Subtree[] = []
  const window = Buffer.allocUnsafe(Math.min(MiB + LONGEST_LEAF, size))
  for (let start = 0; start < size; start += MiB) {
    const filled = await readFully(file, window.subarray(0, size - start), start)
    const page = { bytes: window, at: 0 }
    for (; page.at < MiB && page.at + PAGE_HEADER < filled; page.at++) {
      if (levelOf(page) !== LEAF_LEVEL || mapOf(page) !== map) continue
      const [position, length] = [start + page.at, readUint32(window, page.at + 4)]
      const end = page.at + length + store.pageOverhead
      if (length > LONGEST_LEAF || end > filled) continue
      const bytes = store.decode(versionFile, window.subarray(page.at, end), position)
      if (bytes === undefined) continue
      const entries = entriesOf({ bytes, at: 0 })
      const [from, last] = [0, entries.length - 1].map((i) => keyOf(bytes, entries[i].at))
      const pointer = {
        generation,
        oldest: generation,
        position,
        length,
        checksum: checksumOf(page),
      }
      leaves.push({ range: { from, to: successor(last) }, pointer })
      page.at = end - 1
    }
  }
  return leaves
}
