import type { RecoveryMethod } from '../../api/options.js'
import type { DiskFile } from '../../disk/disk.js'
import { closeQuietly, listIfPresent } from '../../disk/files.js'
import { dataNames, dataPath, LINEAGE_NAME } from '../files/file-names.js'
import { FrameReader } from '../files/frame-reader.js'
import { firstTip } from '../files/frame.js'
import { readSeal, type Seal } from '../files/seal.js'
import { readDataStamp, STAMP_SIZE } from '../files/stamp.js'
import { followChain } from '../files/verified-end.js'
import type { Position, RecoveryContext } from '../recovery-manager.js'
import { FRAMES_START, RootSlots } from '../shadow/root-slots.js'
import { readLineage, type Lineage } from './lineage.js'

/** What one of the two directories holds. Whatever is damaged counts as missing. */
export interface Replica {
  readonly context: RecoveryContext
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

export async function inspect(context: RecoveryContext): Promise<Replica> {
  const { disk, directory } = context
  const [seal, lineage] = [await readSeal(disk, directory), await readLineage(disk, directory)]
  const names = await listIfPresent(disk, directory)
  const data = dataNames(names)
  const replica = {
    context,
    generations: data.map(({ generation }) => generation),
    newest: data.at(-1)?.generation ?? 0,
    seal: typeof seal === 'string' ? undefined : seal,
    lineage: typeof lineage === 'string' ? undefined : lineage,
    wasMirrored: names.includes(LINEAGE_NAME),
  }
  const method = data.at(-1)?.method ?? replica.seal?.method
  const stamp = await inNewestFile({ ...replica, method }, readDataStamp)
  return { ...replica, method, storeId: (stamp ?? replica.seal ?? replica.lineage)?.storeId }
}

/** How far it has got by itself. Damage makes that seem less. */
export async function positionOf(replica: Replica): Promise<Position> {
  const end = await inNewestFile(replica, async (file, path, method) => {
    const identity = await readDataStamp(file, path, method)
    if (identity === undefined) return 0
    const source = { file, path, salt: identity.salt }
    const start =
      method === 'log'
        ? firstTip(STAMP_SIZE)
        : ((await RootSlots.read(source)).newest?.tip ?? firstTip(FRAMES_START))
    return (await followChain(new FrameReader(source, await file.size()), start)).tip.end
  })
  return { generation: replica.newest, end: end ?? 0 }
}

async function inNewestFile<T>(
  { context, method, newest }: Pick<Replica, 'context' | 'method' | 'newest'>,
  read: (file: DiskFile, path: string, method: RecoveryMethod) => Promise<T>,
): Promise<T | undefined> {
  if (method === undefined || newest === 0) return undefined
  const path = dataPath(context.directory, method, newest)
  const file = await context.disk.open(path, 'read')
  return read(file, path, method).finally(() => closeQuietly(file))
}
