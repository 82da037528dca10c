import type { RecoveryMethod } from '../../api/options.js'
import type { Disk } from '../../disk/disk.js'
import { listIfPresent } from '../../disk/files.js'
import { forgivingDisk } from '../../disk/forgiving-disk.js'
import { fileHeaderOf } from '../files/file-header.js'
import { dataNames, LINEAGE_NAME } from '../files/file-names.js'
import { readSeal, type Seal } from '../files/seal.js'
import type { FilePosition, RecoveryContext } from '../recovery-manager.js'
import { readLineage, type Lineage } from './epoch-history.js'

/** What one of the two directories holds. Whatever is damaged counts as missing. */
export interface Replica {
  readonly context: RecoveryContext
  /** For stamps, slots and notes, which the other copy can replace if they cannot be read. */
  readonly forgiving: Disk
  readonly method: RecoveryMethod | undefined
  readonly storeId: Buffer | undefined
  /** Of its data files. */
  readonly generations: readonly number[]
  /** 0 if it has no data file. */
  readonly newest: number
  readonly seal: Seal | undefined
  readonly lineage: Lineage | undefined
  /** Whether it has the lineage's file, intact or not. */
  readonly wasMirrored: boolean
}

export async function readReplica(
  context: RecoveryContext,
  onUnreadable: (error: unknown) => void,
): Promise<Replica> {
  const { directory } = context
  const disk = forgivingDisk(context.disk, onUnreadable)
  const [seal, lineage] = [await readSeal(disk, directory), await readLineage(disk, directory)]
  const names = await listIfPresent(disk, directory)
  const data = dataNames(names)
  const newest = data.at(-1)
  const stamp = newest && (await fileHeaderOf(disk, directory, newest))

  const storeId = [stamp, seal, lineage].find((note) => typeof note === 'object')?.storeId
  const ifOwn = <T extends { storeId: Buffer }>(note: T | string): T | undefined =>
    typeof note === 'object' && storeId?.equals(note.storeId) ? note : undefined
  return {
    context,
    forgiving: disk,
    method: newest?.method ?? ifOwn(seal)?.method,
    storeId,
    generations: data.map(({ generation }) => generation),
    newest: newest?.generation ?? 0,
    seal: ifOwn(seal),
    lineage: ifOwn(lineage),
    wasMirrored: names.includes(LINEAGE_NAME),
  }
}

/** Positions that it is known to have reached, whatever is left of its data. */
export function claimsOf({ newest, seal, lineage }: Replica): FilePosition[] {
  return [
    { generation: newest, end: 0 },
    ...(seal ? [{ generation: seal.generation, end: seal.length }] : []),
    ...(lineage?.terms.slice(-1).map(({ start }) => start) ?? []),
  ]
}

/** Whether a live writer has given it a newer file since it was read. */
export async function hasMovedOn({ context, newest }: Replica): Promise<boolean> {
  const names = await listIfPresent(context.disk, context.directory)
  return dataNames(names).some(({ generation }) => generation > newest)
}
