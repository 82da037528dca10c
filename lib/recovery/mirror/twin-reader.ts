import type { Frame, FrameReader, FrameSource } from '../files/frame-reader.js'
import { FRAME_HEADER } from '../files/frame.js'
import type { Kinship } from './kinship.js'
import type { Replica } from './replica.js'

export interface Span {
  readonly start: number
  end: number
}

/** One replica's copy of a file. */
export interface Twin {
  readonly replica: Replica
  readonly reader: FrameReader
  /** What it lacks and the other has, in order. */
  readonly lacks: Span[]
}

/** Reads each frame from whichever copy has it intact, and notes what the other lacks. */
export class TwinReader implements FrameSource {
  readonly #twins: readonly Twin[]
  readonly #kinship: Kinship

  constructor(twins: readonly Twin[], kinship: Kinship) {
    this.#twins = twins
    this.#kinship = kinship
  }

  get path(): string {
    return this.#twins[0].reader.path
  }

  get size(): number {
    return Math.max(...this.#twins.map(({ reader }) => reader.size))
  }

  async tryFrame(position: number): Promise<Frame | undefined> {
    const errors: unknown[] = []
    const frames: (Frame | undefined)[] = []
    for (const { reader } of this.#twins) {
      frames.push(
        await reader.tryFrame(position).catch((error: unknown) => void errors.push(error)),
      )
    }
    const [first, second] = [frames[0], frames.at(1)]
    const isConflict = first !== undefined && second !== undefined && !isSame(first, second)
    const chosen = isConflict ? frames[await this.#settleConflict()] : (first ?? second)
    if (chosen === undefined) {
      // A copy that could not be read may go on where the other ends.
      if (errors.length > 0) throw errors[0]
      return undefined
    }
    frames.forEach((frame, i) => {
      if (frame !== undefined && (!isConflict || frame === chosen)) return
      const { lacks } = this.#twins[i]
      const [last, end] = [lacks.at(-1), position + chosen.bytes.length]
      if (last?.end === position) last.end = end
      else lacks.push({ start: position, end })
    })
    return chosen
  }

  async attestsBeyond(position: number): Promise<boolean> {
    for (const { reader } of this.#twins) if (await reader.attestsBeyond(position)) return true
    return false
  }

  /** Between copies that are in line, one of the two frames is of a commit that was taken back. */
  async #settleConflict(): Promise<number> {
    return this.#kinship.pair.indexOf(await this.#kinship.leader())
  }
}

/** The header has the body's checksum in it. */
function isSame(a: Frame, b: Frame): boolean {
  return a.bytes.compare(b.bytes, 0, FRAME_HEADER, 0, FRAME_HEADER) === 0
}
