import type { Shape } from '../../codec/shapes.js'
import { parsing } from '../../errors.js'
import { ObjectLoader } from '../../objects/object-loader.js'
import type { ObjectMap } from '../../objects/object-map.js'
import { framesIn, readBlocks, type Block, type Span, type Spans } from './blocks.js'
import type { FramedFile } from '../files/framed-file.js'
import { applyMemo, type PreparedTransaction } from '../entry.js'
import { STAMP_SIZE } from '../files/stamp.js'
import type { Tip } from '../files/frame.js'
import { BackwardScan } from './backward-scan.js'
import { CheckpointScan } from './checkpoint-scan.js'
import type { LogHeader } from './log-header.js'

export interface Restored {
  readonly objects: ObjectMap
  readonly objectsFromLog: number
  readonly versionsSkipped: number
  readonly inDoubt: Map<string, PreparedTransaction>
  readonly memos: Map<string, string>
  readonly shapes: readonly Shape[]
}

/** A scan throws at whatever is malformed, and `finish` at whatever is missing. */
interface Scan {
  read(block: Block): void
  finish(): void
}

/**
 * Restores each object once: from its newest committed version in the log, or else from the
 * checkpoint. Only memory changes, which makes recovery idempotent.
 */
export async function restore(
  source: FramedFile,
  header: LogHeader,
  tip: Tip,
  entrySpans: readonly Span[],
  onProgress: (bytesRead: number) => void,
): Promise<Restored> {
  const logShare = Math.min((tip.end - header.checkpointEnd) / header.checkpointEnd, 1)
  const loader = new ObjectLoader(header.objectCount, logShare * header.objectCount)
  let bytesRead = 0

  const run = async (scan: Scan, spans: Spans): Promise<void> => {
    for await (const block of readBlocks(source, spans)) {
      loader.beginBlock(block.bytes)
      parsing(source.path, block.start, () => scan.read(block))
      onProgress((bytesRead += block.bytes.length))
    }
    parsing(source.path, header.checkpointEnd, () => scan.finish())
  }

  const log = new BackwardScan(loader, tip.previous)
  await run(log, entrySpans.toReversed())
  loader.beginCheckpoint()
  const checkpoint = framesIn(source, STAMP_SIZE, header.checkpointEnd)
  await run(new CheckpointScan(loader, header.objectCount), checkpoint)

  const memos = new Map<string, string>()
  for (const memo of log.memos.values()) applyMemo(memos, memo)
  const { objects, fromLog } = loader.finish()
  return {
    objects,
    objectsFromLog: fromLog,
    versionsSkipped: loader.superseded,
    inDoubt: new Map(log.inDoubt.toReversed().map((prepared) => [prepared.id, prepared])),
    memos,
    shapes: log.shapes,
  }
}
