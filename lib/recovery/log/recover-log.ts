import type { RecoveryStats } from '../../api/stats.js'
import { KiB } from '../../base/limits.js'
import type { DiskFile } from '../../disk/disk.js'
import { parsing } from '../../errors.js'
import { FrameReader, type Frame } from '../files/frame-reader.js'
import { firstTip } from '../files/frame.js'
import { checkBelongs, isClean, sealedLength, type Located } from '../files/locate.js'
import { progressInSteps } from '../files/progress.js'
import { sizeLessReserve } from '../files/reserve.js'
import type { Tail } from '../files/tail.js'
import { findVerifiedEnd } from '../files/verified-end.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { readLogHeader, type LogHeader } from './log-header.js'
import { LogState } from './log-state.js'
import { restore } from './restore.js'

/** Entries are read back in pieces of about this size. */
const SPAN_SIZE = 512 * KiB

export interface RecoveredLog {
  readonly header: LogHeader
  readonly tail: Tail
  readonly state: LogState
  readonly report: Omit<RecoveryStats, 'durationMs'>
}

/** Reads the store into memory, and writes nothing. */
export async function recoverLog(
  context: RecoveryContext,
  located: Located,
  file: DiskFile,
): Promise<RecoveredLog> {
  const { path } = located
  const header = await readLogHeader(file, path)
  checkBelongs(located, header)
  const source = { file, path, salt: header.salt }
  const knownSynced = Math.max(header.initialLength, sealedLength(located))
  const reader = new FrameReader(source, await sizeLessReserve(file, knownSynced))

  // The entries are read twice, and the checkpoint once.
  const entryBytes = Math.max(reader.size - header.checkpointEnd, 0)
  const total = entryBytes + reader.size
  const progress = progressInSteps(context, 'recovery', total)

  const spans: { start: number; end: number }[] = []
  const addToSpans = ({ position, bytes }: Frame): void => {
    const span = spans.at(-1)
    if (span !== undefined && position - span.start < SPAN_SIZE) span.end += bytes.length
    else spans.push({ start: position, end: position + bytes.length })
    progress(position + bytes.length - header.checkpointEnd)
  }
  const start = firstTip(header.checkpointEnd)
  const verified = await findVerifiedEnd(reader, start, knownSynced, addToSpans)
  const restored = await restore(source, header, verified.tip, spans, (bytesRead) => {
    progress(entryBytes + bytesRead)
  })
  parsing(path, header.checkpointEnd, () => {
    for (const shape of restored.shapes) context.shapes.add(shape)
  })
  context.progress('recovery', total, total)

  const { objects, objectsFromLog, versionsSkipped, inDoubt, memos } = restored
  const tornBytes = Math.max(reader.size - verified.tip.end, 0)
  const report = {
    clean: isClean(located, reader.size),
    objectsFromLog,
    objectsFromCheckpoint: objects.size - objectsFromLog,
    versionsSkipped,
    bytesTrimmed: tornBytes,
    inDoubt: inDoubt.size,
  }
  const tail = { ...verified, source, tornBytes }
  return { header, tail, state: new LogState(objects, inDoubt, memos), report }
}
