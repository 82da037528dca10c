import { ALL_KEYS, type KeyRange } from '../../codec/key-range.js'
import type { Key } from '../../codec/keys.js'
import { compareToKey, compareVersions, forEachVersion, type Version } from '../../codec/version.js'
import { readChecked } from '../../disk/files.js'
import { ioError, quote } from '../../errors.js'
import { countBefore } from '../../objects/search.js'
import {
  damagedFrame,
  decryptFrame,
  endOfBody,
  FRAME_HEADER,
  isBodyIntact,
  parseFrameHeader,
  type FramedFile,
} from '../files/frame.js'

// A sorted run holds versions with distinct keys in key order, deletions included. It is read a
// page at a time, so that a merge of several runs holds only one page of each in memory.

/** Some consecutive versions of a run. No page is empty. */
export interface RunPage {
  readonly length: number
  version(index: number): Version
}

/** A sorted run, in memory or in a file. */
export interface SortedRun {
  readonly pageCount: number
  /** The most memory that reading one page takes, in bytes. */
  readonly largestPage: number
  page(index: number): RunPage
}

/** A run whose pages are frames that lie one after another: a checkpoint, or a spilled run. */
export class FileRun implements SortedRun {
  largestPage = 0
  readonly #source: FramedFile
  /** Where each frame starts, and then where the last one ends. */
  readonly #borders: number[]
  /** Makes the error for a frame that fails its checksum. */
  readonly #damaged: typeof damagedFrame

  constructor(source: FramedFile, start: number, damaged = damagedFrame) {
    this.#damaged = damaged
    this.#source = source
    this.#borders = [start]
  }

  get pageCount(): number {
    return this.#borders.length - 1
  }

  /** Adds the next frame of the file to the run, as a page. */
  addFrame(length: number): void {
    this.#borders.push(this.#borders[this.pageCount] + length)
    this.largestPage = Math.max(this.largestPage, length)
  }

  page(index: number): RunPage {
    const bytes = this.#readFrame(this.#borders[index], this.#borders[index + 1])
    const offsets: number[] = []
    forEachVersion(bytes, FRAME_HEADER, bytes.length, (_, at) => offsets.push(at))
    return { length: offsets.length, version: (i) => ({ bytes, at: offsets[i] }) }
  }

  /** Returns the frame's header and body. */
  #readFrame(start: number, end: number): Buffer {
    const { file, path, salt } = this.#source
    try {
      const frame = Buffer.allocUnsafeSlow(end - start)
      const headerOf = (bytes: Buffer) => parseFrameHeader(bytes, 0, salt, start)
      const isIntact = (bytes: Buffer): boolean =>
        headerOf(bytes) !== undefined && isBodyIntact(bytes, salt, start)
      const header = readChecked(file, frame, start, isIntact) ? headerOf(frame) : undefined
      if (header !== undefined) {
        decryptFrame(this.#source, frame, start, header)
        return frame.subarray(0, endOfBody(header))
      }
    } catch (error) {
      throw ioError(`${quote(path)} could not be read`, error)
    }
    throw this.#damaged(path, start)
  }
}

/** Walks through versions in key order, or in reverse. */
export interface RunIterator {
  /** The current version, or `undefined` once there are no more. */
  readonly head: Version | undefined
  advance(): void
}

/** Gives the newest version of each key in the range. The runs come newest first. */
export function mergeRuns(
  runs: readonly SortedRun[],
  range: KeyRange,
  reverse: boolean,
): RunIterator {
  if (runs.length === 1) return new PageIterator(runs[0], range, reverse)
  const half = Math.ceil(runs.length / 2)
  const newer = mergeRuns(runs.slice(0, half), range, reverse)
  const older = mergeRuns(runs.slice(half), range, reverse)
  return new MergeIterator(newer, older, reverse)
}

/** Merges two iterators. Where both have a key, the newer one's version hides the other. */
class MergeIterator implements RunIterator {
  head: Version | undefined
  readonly #newer: RunIterator
  readonly #older: RunIterator
  readonly #direction: number
  /**
   * Negative if the head is the newer iterator's, positive if the older's, and 0 if both have the
   * key.
   */
  #order = 0

  constructor(newer: RunIterator, older: RunIterator, reverse: boolean) {
    this.#newer = newer
    this.#older = older
    this.#direction = reverse ? -1 : 1
    this.#chooseHead()
  }

  advance(): void {
    if (this.#order <= 0) this.#newer.advance()
    if (this.#order >= 0) this.#older.advance()
    this.#chooseHead()
  }

  #chooseHead(): void {
    const newer = this.#newer.head
    const older = this.#older.head
    if (newer === undefined) this.#order = 1
    else if (older === undefined) this.#order = -1
    else
      this.#order = this.#direction * compareVersions(newer.bytes, newer.at, older.bytes, older.at)
    this.head = this.#order <= 0 ? newer : older
  }
}

/** Walks through the part of one run that lies in a range. */
class PageIterator implements RunIterator {
  head: Version | undefined
  readonly #run: SortedRun
  readonly #range: KeyRange
  readonly #step: number
  #pageIndex: number
  #page: RunPage | undefined
  /** The part of the page that lies in the range, from `#start` up to but without `#end`. */
  #start = 0
  #end = 0
  #index = 0

  constructor(run: SortedRun, range: KeyRange, reverse: boolean) {
    this.#run = run
    this.#range = range
    this.#step = reverse ? -1 : 1
    const pagesBefore = pagesStartingBefore(run, reverse ? range.to : range.from)
    this.#pageIndex = reverse ? pagesBefore - 1 : Math.max(pagesBefore - 1, 0)
    this.#enterPage()
  }

  advance(): void {
    this.#index += this.#step
    this.#findHead()
  }

  #enterPage(): void {
    this.head = undefined
    if (this.#pageIndex < 0 || this.#pageIndex >= this.#run.pageCount) return
    const page = (this.#page = this.#run.page(this.#pageIndex))
    this.#start = countBefore(page.length, (i) => isBefore(page.version(i), this.#range.from))
    this.#end = countBefore(page.length, (i) => isBefore(page.version(i), this.#range.to))
    this.#index = this.#step > 0 ? this.#start : this.#end - 1
    this.#findHead()
  }

  #findHead(): void {
    const page = this.#page
    if (page === undefined) return
    if (this.#index >= this.#start && this.#index < this.#end) {
      this.head = page.version(this.#index)
      return
    }
    this.head = this.#page = undefined
    const rangeEndsHere = this.#step > 0 ? this.#end < page.length : this.#start > 0
    if (rangeEndsHere) return
    this.#pageIndex += this.#step
    this.#enterPage()
  }
}

function pagesStartingBefore(run: SortedRun, key: Key): number {
  if (key === ALL_KEYS.from) return 0
  if (key === ALL_KEYS.to) return run.pageCount
  return countBefore(run.pageCount, (i) => isBefore(run.page(i).version(0), key))
}

function isBefore({ bytes, at }: Version, key: Key): boolean {
  return compareToKey(bytes, at, key) < 0
}
