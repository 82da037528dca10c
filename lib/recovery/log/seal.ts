import { join } from 'node:path'
import { ignore } from '../../base/promises.js'
import { closeQuietly, renamePatiently, writeFully } from '../../disk/files.js'
import { messageOf, quote, systemCode } from '../../errors.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { encodeStamp, readStamp } from '../stamp.js'
import { SEAL_NAME, temporaryPath } from './log-names.js'

const MAGIC = 'pactseal'

/**
 * Attests how much of a log was synced when the store was made or last closed. It is a file of its
 * own so that it also shows up a log that was cut short, removed, or swapped for an older one. It
 * holds no data: a store opens without it.
 */
export interface Seal {
  readonly storeId: Buffer
  readonly generation: number
  readonly length: number
}

export async function readSeal({
  disk,
  directory,
}: RecoveryContext): Promise<Seal | 'missing' | 'damaged'> {
  const path = join(directory, SEAL_NAME)
  const file = await disk.open(path, 'read').catch((error: unknown) => {
    if (systemCode(error) !== 'ENOENT') throw error
  })
  if (file === undefined) return 'missing'
  const stamp = await readStamp(file, path, MAGIC).finally(() => closeQuietly(file))
  if (stamp === undefined) return 'damaged'
  const { storeId, fields } = stamp
  return { storeId, generation: fields.readUIntLE(0, 6), length: fields.readUIntLE(6, 6) }
}

/** A failure loses no data and leaves the old seal true, so it is only a warning. */
export async function writeSeal(context: RecoveryContext, seal: Seal): Promise<void> {
  const { disk, directory } = context
  const path = join(directory, SEAL_NAME)
  const bytes = encodeStamp(MAGIC, seal.storeId, (fields) => {
    fields.writeUIntLE(seal.generation, 0, 6)
    fields.writeUIntLE(seal.length, 6, 6)
  })
  try {
    const file = await disk.open(temporaryPath(path), 'create')
    try {
      await writeFully(file, bytes, 0)
      await file.sync()
    } finally {
      await closeQuietly(file)
    }
    await renamePatiently(context, temporaryPath(path), path)
    await disk.syncDirectory(directory)
  } catch (error) {
    await disk.remove(temporaryPath(path)).catch(ignore)
    const message = `${quote(path)} could not be written: ${messageOf(error)}. No data is lost.`
    context.warn('PACT_SEAL_FAILED', message, error)
  }
}
