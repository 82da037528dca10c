import type { RecoveryMethod } from '../../api/options.js'
import type { Disk } from '../../disk/disk.js'
import { listIfPresent } from '../../disk/files.js'
import { forgivingDisk } from '../../disk/forgiving-disk.js'
import { fileHeaderOf } from '../files/file-header.js'
import { dataNames, EPOCH_HISTORY_NAME } from '../files/file-names.js'
import { readSeal, type Seal } from '../files/seal.js'
import type { FilePosition, RecoveryContext } from '../recovery-manager.js'
import { readEpochHistory, type EpochHistory } from './epoch-history.js'

/**
 * One of the two directories of a mirrored store, as it was found. Each side holds one copy of the
 * store. A damaged seal or history counts as missing, and so does one of another store.
 */
export interface MirrorSide {
  /** A context for this side's directory alone. */
  readonly context: RecoveryContext
  /**
   * Reads an unreadable sector as zeros. It is used for file headers, root slots and the small
   * files, which the other side can replace.
   */
  readonly forgiving: Disk
  readonly method: RecoveryMethod | undefined
  readonly storeId: Buffer | undefined
  /** The generations of the side's data files, in rising order. */
  readonly generations: readonly number[]
  /** The generation of the newest data file, or 0 if there is none. */
  readonly newest: number
  readonly seal: Seal | undefined
  readonly history: EpochHistory | undefined
  /** True if the side has the history's file, intact or not. */
  readonly wasMirrored: boolean
}

/** The store's own directory, and then the mirror's. */
export type Sides = readonly [MirrorSide, MirrorSide]

/** Lists a directory, and reads its seal, its history and the header of its newest data file. */
export async function readSide(
  context: RecoveryContext,
  onUnreadable: (error: unknown) => void,
): Promise<MirrorSide> {
  const { directory } = context
  const disk = forgivingDisk(context.disk, onUnreadable)
  const [seal, history] = [await readSeal(disk, directory), await readEpochHistory(disk, directory)]
  const names = await listIfPresent(disk, directory)
  const data = dataNames(names)
  const newest = data.at(-1)
  const header = newest && (await fileHeaderOf(disk, directory, newest))

  const storeId = [header, seal, history].find((found) => typeof found === 'object')?.storeId
  const ifOwn = <T extends { storeId: Buffer }>(found: T | string): T | undefined =>
    typeof found === 'object' && storeId?.equals(found.storeId) ? found : undefined
  return {
    context,
    forgiving: disk,
    method: newest?.method ?? ifOwn(seal)?.method,
    storeId,
    generations: data.map(({ generation }) => generation),
    newest: newest?.generation ?? 0,
    seal: ifOwn(seal),
    history: ifOwn(history),
    wasMirrored: names.includes(EPOCH_HISTORY_NAME),
  }
}

/** Positions that the side is known to have reached, even if damage has since taken the data. */
export function knownPositionsOf({ newest, seal, history }: MirrorSide): FilePosition[] {
  return [
    { generation: newest, end: 0 },
    ...(seal ? [{ generation: seal.generation, end: seal.length }] : []),
    ...(history?.epochs.slice(-1).map(({ start }) => start) ?? []),
  ]
}

/** True if a live writer has given the side a newer data file since it was read. */
export async function hasMovedOn({ context, newest }: MirrorSide): Promise<boolean> {
  const names = await listIfPresent(context.disk, context.directory)
  return dataNames(names).some(({ generation }) => generation > newest)
}
