import { yieldTurn } from '../../base/clock.js'
import { ALL_KEYS, type KeyRange } from '../../codec/key-range.js'
import { keyOf } from '../../codec/version.js'
import { unlessMalformed } from '../inspect/malformed.js'
import type { RecoveryContext } from '../recovery-manager.js'
import {
  entriesOf,
  isReference,
  LEAF_LEVEL,
  levelOf,
  pointerIn,
  type Page,
  type Pointer,
} from '../shadow/page.js'
import type { VersionStore } from '../shadow/version-store.js'

const PAGES_PER_TURN = 1024

/** The keys of a range, as one page and what is below it has them. */
export interface Piece {
  readonly range: KeyRange
  readonly pointer: Pointer
}

/** A map cut into the subtrees whose pages can all be read, and the pages that cannot. */
export interface Pieces {
  readonly intact: Piece[]
  readonly damaged: Piece[]
  /** How many versions that lie apart from an intact leaf cannot be read. */
  damagedVersions: number
}

export async function cutIntoPieces(
  { clock }: RecoveryContext,
  store: VersionStore,
  top: Pointer | undefined,
): Promise<Pieces> {
  const pieces: Pieces = { intact: [], damaged: [], damagedVersions: 0 }
  let pagesRead = 0

  const visit = async (piece: Piece, read: () => Page): Promise<void> => {
    if (++pagesRead % PAGES_PER_TURN === 0) await yieldTurn(clock)
    const page = unlessMalformed(read)
    const entries = page === undefined ? [] : entriesOf(page)
    const keys = entries.map(({ bytes, at }) => keyOf(bytes, at))
    if (page === undefined || keys[keys.length - 1] >= piece.range.to) {
      pieces.damaged.push(piece)
      return
    }
    const level = levelOf(page)
    const [intactBefore, damagedBefore] = [pieces.intact.length, pieces.damaged.length]
    for (const [i, entry] of entries.entries()) {
      const follow = (): Page => store.readChild(entry, level)
      if (level > LEAF_LEVEL) {
        const range = { from: keys[i], to: keys.at(i + 1) ?? piece.range.to }
        await visit({ range, pointer: pointerIn(entry.bytes, entry.at) }, follow)
      } else if (isReference(entry.bytes, entry.at) && !unlessMalformed(follow)) {
        pieces.damagedVersions++
      }
    }
    // One piece stands for all below it, so that there are few however large the store is.
    if (pieces.damaged.length === damagedBefore) pieces.intact.splice(intactBefore, Infinity, piece)
  }

  if (top !== undefined) await visit({ range: ALL_KEYS, pointer: top }, () => store.read(top))
  return pieces
}
