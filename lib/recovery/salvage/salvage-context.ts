import type { Problem } from '../../api/verify.js'
import type { Shape } from '../../codec/shapes.js'
import { ValueCodec } from '../../codec/value-codec.js'
import { isDeletion, type Version } from '../../codec/version.js'
import { quote } from '../../errors.js'
import type { ShapesEntry } from '../entry.js'
import type { Seal } from '../files/seal.js'
import { unlessMalformed } from '../inspect/findings.js'
import type { Contents, RecoveryContext } from '../recovery-manager.js'

/** A damaged store may have millions of the same loss. */
const MOST_LOSSES = 1000

/** What a damaged store still holds. */
export interface SalvagedContents extends Omit<Contents, 'shapes'> {
  /** About how large the objects are. */
  readonly bytes: number
}

/** What the salvage of either method starts from, and keeps its account in. */
export class SalvageContext {
  readonly context: RecoveryContext
  readonly lost: Problem[] = []
  isConsistent = true
  readonly codec = new ValueCodec()
  readonly #seal: Seal | undefined

  constructor(context: RecoveryContext, seal: Seal | undefined) {
    this.context = context
    this.#seal = seal
  }

  /** How much of a data file the seal attests. */
  sealedLength(generation: number): number {
    return this.#seal?.generation === generation ? this.#seal.length : 0
  }

  /** A loss that, by itself, leaves an earlier state of the store. */
  reportLoss(message: string, place?: { file: string; offset: number }): void {
    if (this.lost.length === MOST_LOSSES) this.lost.push({ message: 'More was lost besides.' })
    if (this.lost.length > MOST_LOSSES) return
    const where = place && `${quote(place.file)}, from offset ${place.offset}: `
    this.lost.push({ message: (where ?? '') + message, ...place })
  }

  /** A loss that leaves a state that never was. */
  reportInconsistency(message: string, place?: { file: string; offset: number }): void {
    this.isConsistent = false
    this.reportLoss(message, place)
  }

  /** Fills the table up to the first shape that is lost. Later ones cannot keep their numbers. */
  restoreShapes(entries: readonly ShapesEntry[]): void {
    const spare = this.#seal?.spareShapes.toString() ?? '[]'
    const known = unlessMalformed(() => [...(JSON.parse(spare) as Shape[])]) ?? []
    // The values that need the rest are found out one by one.
    unlessMalformed(() => {
      for (const { first, shapes } of entries.toSorted((a, b) => a.first - b.first)) {
        if (first <= known.length) shapes.forEach((shape, i) => (known[first + i] = shape))
      }
      for (const shape of known) this.codec.shapes.add(shape)
    })
  }

  /** A version with intact bytes still cannot be decoded if its shape was lost. */
  isReadable(version: Version): boolean {
    if (isDeletion(version.bytes, version.at)) return true
    return unlessMalformed(() => [this.codec.decode(version)]) !== undefined
  }
}
