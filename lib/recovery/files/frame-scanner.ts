import { codeOf, corrupt } from '../../errors.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { progressInSteps } from '../reporting.js'
import type { Frame, FrameReader, FrameSource } from './frame-reader.js'
import { damagedFrame, endsCommit, tipAfter, type Tip } from './frame.js'

// Walks forwards through the frames of a data file, and tells a torn tail from damage. Recovery,
// mirror repair, inspection and salvage all judge a file here.
//
// The frames of a sound file form a chain: each is valid, and follows from the one before it. A
// *break* is a place where the chain fails. An offset is *attested* if the file's header, the seal,
// a root slot or a frame's header says that the file had been synced beyond it.
//
// The rule: a break at an attested offset is damage. The first break that nothing attests begins
// the torn tail, none of which may be used. A valid frame beyond a break proves nothing by itself,
// because unsynced sectors reach the disk in any order. Nothing attests the last batch of a store
// that was not closed, so damage to that batch cannot be told from a tear.
//
// A frame that passes its checksums and fails its tag is damage wherever it is, since no crash
// leaves one.

/** A stretch of a file in which no valid frame begins. */
export interface Gap {
  readonly start: number
  readonly end: number
  /** True if the gap is one frame, which passes its checksums and is not authentic. */
  readonly isAltered?: boolean
}

/** Tells apart the two things that `searchFrames` finds. */
export function isGap(found: Frame | Gap): found is Gap {
  return 'start' in found
}

/** Returns where in its file a frame or a gap begins. */
export function offsetOf(found: Frame | Gap): number {
  return isGap(found) ? found.start : found.position
}

/** Finds every valid frame from `start` on, and the gaps between them. */
export async function* searchFrames(
  reader: FrameReader,
  start: number,
): AsyncGenerator<Frame | Gap> {
  for (let position = start; position < reader.size;) {
    let [frame, isAltered]: [Frame | undefined, boolean] = [undefined, false]
    try {
      frame = await reader.tryFrame(position)
    } catch (error) {
      if (codeOf(error) !== 'PACT_CORRUPT') throw error
      isAltered = true
    }
    if (frame !== undefined) {
      position += frame.header.length
      yield frame
      continue
    }
    // A valid header tells where its damaged body ends, so that users' bytes are not searched.
    const found = await reader.findHeader(position)
    const next = found?.position === position ? position + found.header.length : found?.position
    const gap = { start: position, end: Math.min(next ?? Infinity, reader.size), isAltered }
    position = gap.end
    yield gap
  }
}

/** Applies the rule above to the frames and gaps of one file, which it is shown in order. */
export class FrameScanner {
  #attested: number
  /** What the next frame must follow from. After a gap, any valid frame may come. */
  #tip: Tip | undefined

  /** `knownSynced` is what the file's header, the seal and the root slots attest. */
  constructor(knownSynced: number, start?: Tip) {
    this.#attested = knownSynced
    this.#tip = start
  }

  /** All below this offset is attested, from outside or by a frame that has been passed. */
  get attested(): number {
    return this.#attested
  }

  /** True if the chain breaks at what comes next. */
  isBreak(found: Frame | Gap): boolean {
    if (isGap(found)) return true
    const [tip, { previous, run, synced }] = [this.#tip, found.header]
    if (tip === undefined) return false
    if (previous !== tip.previous) return true
    // A run writes each offset once, so its number names the frame before. That keeps frames of two
    // copies of an encrypted store, which share the file's key, from being spliced.
    if (previous !== 0 && (found.previousRun ?? tip.run) !== tip.run) return true
    // A new run begins only at the end of a fully synced file. So a frame from a tail that was once
    // trimmed cannot pass for the successor of a newer frame, should the disk bring it back.
    return previous !== 0 && run !== tip.run && synced !== tip.end
  }

  /** Moves past a frame or a gap. */
  pass(found: Frame | Gap): void {
    if (isGap(found)) {
      this.#tip = undefined
      if (found.isAltered === true) this.#attested = Math.max(this.#attested, found.end)
    } else {
      this.#tip = tipAfter(found.position, found.header)
      this.#attested = Math.max(this.#attested, found.header.synced)
    }
  }

  /** Judges by what has been passed, which suits a caller who has been through the whole file. */
  isAttested(offset: number): boolean {
    return offset < this.#attested
  }

  /**
   * Judges a break as soon as it is met, by searching the rest of the file for a header that
   * attests it. `tailStart` is earlier than the break if that lies within a commit of many frames.
   */
  async isTornTail(rest: FrameSource, breakAt: number, tailStart = breakAt): Promise<boolean> {
    return !this.isAttested(tailStart) && !(await rest.attestsBeyond(breakAt))
  }
}

/** Where the usable part of a file ends. */
export interface VerifiedEnd {
  /** The end of the last whole commit before the first break. */
  readonly tip: Tip
  /** All below this offset is known to have been synced. */
  readonly attested: number
}

/** Scans for recovery: it stops at the first break, and throws `PACT_CORRUPT` if that is damage. */
export async function findVerifiedEnd(
  reader: FrameSource,
  start: Tip,
  knownSynced: number,
  onFrame: (frame: Frame) => void,
): Promise<VerifiedEnd> {
  const scanner = new FrameScanner(knownSynced, start)
  let [position, tip] = [start.end, start]
  for (;;) {
    const frame = await reader.tryFrame(position)
    if (frame === undefined || scanner.isBreak(frame)) break
    onFrame(frame)
    scanner.pass(frame)
    if (endsCommit(frame.header.kind)) tip = tipAfter(position, frame.header)
    position += frame.header.length
  }

  if (knownSynced > reader.size) throw corrupt(reader.path, reader.size, endsEarly(knownSynced))
  if (!(await scanner.isTornTail(reader, position, tip.end))) {
    throw damagedFrame(reader.path, position)
  }
  return { tip, attested: scanner.attested }
}

/** Describes the damage to a file that is shorter than what is attested of it. */
export function endsEarly(knownSynced: number): string {
  return `it ends there, but had ${knownSynced} synced bytes`
}

/**
 * Scans for salvage: it goes on past damage, and shows every valid frame to `visit`. The caller
 * must then disregard the frames from `tornAt` on, which is the file's size if no tail is torn.
 */
export async function surveyFrames(
  context: RecoveryContext,
  reader: FrameReader,
  start: number,
  knownSynced: number,
  visit: (frame: Frame) => void,
): Promise<{ attested: number; tornAt: number }> {
  const scanner = new FrameScanner(knownSynced)
  const breaks: number[] = []
  const progress = progressInSteps(context, 'scan', reader.size)
  for await (const found of searchFrames(reader, start)) {
    if (scanner.isBreak(found)) breaks.push(offsetOf(found))
    scanner.pass(found)
    if (isGap(found)) continue
    visit(found)
    progress(found.position)
  }
  context.progress('scan', reader.size, reader.size)
  const tornAt = breaks.find((offset) => !scanner.isAttested(offset)) ?? reader.size
  return { attested: scanner.attested, tornAt }
}
