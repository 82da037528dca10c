import type { Problem } from '../../api/verify.js'
import type { KeyRange } from '../../codec/key-range.js'
import { ValueCodec } from '../../codec/value-codec.js'
import { isDeletion, type Version } from '../../codec/version.js'
import { quote } from '../../errors.js'
import type { Cursor } from '../../objects/objects.js'
import type { ShapesEntry } from '../entry.js'
import type { FileCipher } from '../files/keyring.js'
import { spareShapesOf, type Seal } from '../files/seal.js'
import { unlessMalformed } from '../inspect/findings.js'
import type { Contents, RecoveryContext } from '../recovery-manager.js'

/** The report is cut off after this many losses, since a damaged store may have millions. */
const MAX_LOSSES = 1000

/** What a damaged store still holds. */
export interface SalvagedContents extends Omit<Contents, 'shapes'> {
  /**
   * The timeline. It is empty for a store of format 1, and after any loss, since the contents may
   * then be no state that the store had.
   */
  readonly epochEnds: Contents['epochEnds']
  /** About how large the objects are. */
  readonly bytes: number
  /** Walks some of the objects apart from `objects`, and reports no loss. */
  read(range: KeyRange): Cursor
}

/**
 * The state that the salvage of either method shares: the seal, the shapes, and the report of
 * losses.
 */
export class SalvageContext {
  readonly context: RecoveryContext
  /** The losses that have been found, for the user. */
  readonly lost: Problem[] = []
  /** What has been put right with no loss, for the user. */
  readonly repaired: Problem[] = []
  /** True while what is saved is a state that the store once had, if perhaps not its last. */
  isConsistent = true
  /** Decodes values with the shapes that `restoreShapes` has found. */
  readonly codec = new ValueCodec().opaque
  /** The seal, unless it is missing, damaged or another store's. */
  readonly #seal: Seal | undefined
  #losses = 0

  constructor(context: RecoveryContext, seal: Seal | undefined) {
    this.context = context
    this.#seal = seal
  }

  /** Returns how much of a data file the seal says was synced. */
  sealedLength(generation: number): number {
    return this.#seal?.generation === generation ? this.#seal.length : 0
  }

  /**
   * Reports a loss that by itself leaves an earlier state of the store, as that of the last commits
   * does.
   */
  reportLoss(message: string, place?: { file: string; offset: number }): void {
    if (++this.#losses === MAX_LOSSES + 1) this.lost.push({ message: 'More was lost besides.' })
    if (this.#losses > MAX_LOSSES) return
    const where = place && `${quote(place.file)}, from offset ${place.offset}: `
    this.lost.push({ message: (where ?? '') + message, ...place })
  }

  /** Reports a loss that leaves a state that the store never had. */
  reportInconsistency(message: string, place?: { file: string; offset: number }): void {
    this.isConsistent = false
    this.reportLoss(message, place)
  }

  /** Reports an inconsistency that the user has to act on, and so is never cut off. */
  reportRemedy(message: string): void {
    this.isConsistent = false
    this.lost.push({ message })
  }

  /**
   * Restores the shapes from the seal's spare copy and the entries that survive. It stops at the
   * first shape that is lost, since later ones could not keep their numbers. `cipherOf` gives the
   * cipher of the data file of a generation.
   */
  restoreShapes(
    entries: readonly ShapesEntry[],
    cipherOf: (generation: number) => FileCipher | undefined,
  ): void {
    const seal = this.#seal
    const cipher = seal && cipherOf(seal.generation)
    // Anybody could have written plain shapes into the seal of an encrypted store.
    const isUsable = seal && (cipher !== undefined || this.context.keyring === undefined)
    const known = (isUsable ? unlessMalformed(() => spareShapesOf(seal, cipher)) : undefined) ?? []
    // If a shape is malformed, `isReadable` finds the values that need it or a later one.
    unlessMalformed(() => {
      for (const { first, shapes } of entries.toSorted((a, b) => a.first - b.first)) {
        if (first <= known.length) shapes.forEach((shape, i) => (known[first + i] = shape))
      }
      for (const shape of known) this.codec.shapes.add(shape)
    })
  }

  /**
   * True if the version can be decoded. One with intact bytes still cannot, if its shape was lost.
   */
  isReadable(version: Version): boolean {
    if (isDeletion(version.bytes, version.at)) return true
    return unlessMalformed(() => [this.codec.decode(version)]) !== undefined
  }
}
