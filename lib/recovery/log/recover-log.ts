import type { RecoveryStats } from '../../api/stats.js'
import { MiB } from '../../base/limits.js'
import type { DiskFile } from '../../disk/disk.js'
import { corrupt, messageOf, quote } from '../../errors.js'
import { FrameReader } from '../frame-reader.js'
import type { FramedFile } from '../framed-file.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { findVerifiedEnd, type VerifiedEnd } from '../verified-end.js'
import { readLogHeader, type LogHeader } from './log-header.js'
import { logPath, newestGeneration, SEAL_NAME } from './log-names.js'
import { LogState } from './log-state.js'
import { restore } from './restore.js'
import { readSeal, type Seal } from './seal.js'

const PROGRESS_STEP = 4 * MiB

/** Which file is the log, and what else is known of it. */
export interface LocatedLog {
  readonly path: string
  readonly generation: number
  readonly seal: Seal | undefined
}

export interface RecoveredLog {
  readonly source: FramedFile
  readonly header: LogHeader
  readonly verified: VerifiedEnd
  readonly state: LogState
  readonly report: Omit<RecoveryStats, 'durationMs'>
}

export async function locateLog(context: RecoveryContext): Promise<LocatedLog> {
  const { disk, directory } = context
  // The seal is read first: beside a live writer, the log can only have moved on from it.
  const found = await readSeal(context)
  const seal = typeof found === 'string' ? undefined : found
  const generation = newestGeneration(await disk.list(directory))
  const expected = seal?.generation ?? 1
  if (generation < expected) throw corrupt(logPath(directory, expected), 0, 'the file is missing')
  if (found === 'damaged') {
    const message = `${SEAL_NAME} in ${quote(directory)} is damaged, and was ignored. It holds no data.`
    context.warn('PACT_SEAL_DAMAGED', message)
  }
  return { path: logPath(directory, generation), generation, seal }
}

/** Reads the store into memory, and writes nothing. */
export async function recoverLog(
  context: RecoveryContext,
  { path, generation, seal }: LocatedLog,
  file: DiskFile,
): Promise<RecoveredLog> {
  const header = await readLogHeader(file, path)
  if (header.generation !== generation || seal?.storeId.equals(header.storeId) === false) {
    throw corrupt(path, 0, `it does not belong with its name, or with ${SEAL_NAME}`)
  }
  const sealed = seal?.generation === generation ? seal.length : 0
  const source = { file, path, salt: header.salt }
  const reader = new FrameReader(source, await file.size())

  // The entries are read twice, and the checkpoint once.
  const entryBytes = Math.max(reader.size - header.checkpointEnd, 0)
  const total = entryBytes + reader.size
  let reported = 0
  const progress = (done: number): void => {
    if (done - reported >= PROGRESS_STEP && done < total)
      context.progress('recovery', (reported = done), total)
  }

  const knownSynced = Math.max(header.initialLength, sealed)
  const verified = await findVerifiedEnd(reader, header.checkpointEnd, knownSynced, (position) => {
    progress(position - header.checkpointEnd)
  })
  const restored = await restore(source, header, verified, (bytesRead) => {
    progress(entryBytes + bytesRead)
  })
  try {
    for (const shape of restored.shapes) context.shapes.add(shape)
  } catch (error) {
    throw corrupt(path, header.checkpointEnd, messageOf(error), error)
  }
  context.progress('recovery', total, total)

  const { objects, objectsFromLog, versionsSkipped, inDoubt } = restored
  const report = {
    clean: sealed === reader.size,
    objectsFromLog,
    objectsFromCheckpoint: objects.size - objectsFromLog,
    versionsSkipped,
    bytesTrimmed: Math.max(reader.size - verified.end, 0),
    inDoubt: inDoubt.size,
  }
  return { source, header, verified, state: new LogState(objects, inDoubt), report }
}

export function warnOfTail(context: RecoveryContext, log: RecoveredLog, fate: string): void {
  context.warn(
    'PACT_TAIL_TRIMMED',
    `${quote(log.source.path)} ended in an unfinished write, as a crash or a full disk leaves. ` +
      `Its last ${log.report.bytesTrimmed} bytes, from offset ${log.verified.end}, were ${fate}.`,
  )
}
