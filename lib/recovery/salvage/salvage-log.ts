import { ALL_KEYS } from '../../codec/key-range.js'
import { describeKey } from '../../codec/keys.js'
import { forEachVersion, keyOf } from '../../codec/version.js'
import { closeQuietly } from '../../disk/files.js'
import { codeOf } from '../../errors.js'
import type { ShapesEntry } from '../entry.js'
import { entriesIn } from '../files/entry-codec.js'
import { FILE_HEADER_SIZE } from '../files/file-header.js'
import { dataPath } from '../files/file-names.js'
import { FrameReader, type Frame } from '../files/frame-reader.js'
import { isGap, searchFrames, surveyFrames, type Gap } from '../files/frame-scanner.js'
import { FRAME_HEADER, FrameKind } from '../files/frame.js'
import { hasEndMoved } from '../files/preallocation.js'
import { unlessMalformed } from '../inspect/malformed.js'
import { IntentionsList } from '../intentions-list.js'
import { readLogHeader, type LogHeader } from '../log/log-header.js'
import { sizeUpLog } from '../log/unchecked-log.js'
import { Replay } from './replay.js'
import type { Remains, Wreck } from './wreck.js'

/** Every intact frame of the newest log counts, in order. Of a damaged one nothing does. */
export async function salvageLog(wreck: Wreck, generation: number): Promise<Remains> {
  const { context } = wreck
  const path = dataPath(context.directory, 'log', generation)
  const file = await context.disk.open(path, 'read')
  try {
    const header = await readLogHeader(file, path).catch((error: unknown) => {
      if (codeOf(error) !== 'PACT_CORRUPT') throw error
      return undefined
    })
    const sealed = wreck.sealedLength(generation)
    const { size, knownSynced, ...source } = await sizeUpLog(file, path, header, sealed)
    const reader = new FrameReader(source, size)

    const shapes: [number, ShapesEntry][] = []
    const { attested, tornAt } = await surveyFrames(
      context,
      reader,
      FILE_HEADER_SIZE,
      knownSynced,
      (frame) => {
        if (frame.header.kind === FrameKind.checkpoint) return
        unlessMalformed(() => {
          for (const { entry } of entriesIn(frame.bytes)) {
            if (entry.kind === 'shapes') shapes.push([frame.position, entry])
          }
        })
      },
    )
    wreck.restoreShapes(shapes.filter(([position]) => position < tornAt).map(([, entry]) => entry))

    reader.size = tornAt
    const { objects, bookkeeping } = await replayFrames(wreck, reader, header, attested)
    const { inDoubt, metadata } = bookkeeping
    if (tornAt < size && !(await hasEndMoved(file, size))) {
      const message = `${size - tornAt} bytes at the end are an unfinished write, or a damaged last commit.`
      wreck.noteLoss(message, { file: path, offset: tornAt })
    }
    const cursor = objects.cursor(ALL_KEYS, false)
    return { objects: cursor, bytes: objects.bytes, inDoubt: [...inDoubt.values()], metadata }
  } finally {
    await closeQuietly(file)
  }
}

async function replayFrames(
  wreck: Wreck,
  reader: FrameReader,
  header: LogHeader | undefined,
  attested: number,
): Promise<Replay> {
  const replay = new Replay(wreck)
  let hasGap = false
  const noteGap = ({ start, end }: Gap): void => {
    const isCheckpoint = start < (header?.checkpointEnd ?? 0)
    const what = isCheckpoint ? 'objects of the checkpoint' : 'whole transactions'
    const content = header === undefined ? 'all that they held' : what
    wreck.noteLoss(`${end - start} bytes are damaged or missing, and with them ${content}.`, {
      file: reader.path,
      offset: start,
    })
    // A log is a state of its store only from the length at which it became the log.
    if (start < (header?.initialLength ?? Infinity)) wreck.isConsistent = false
    hasGap = true
  }
  const apply = (frame: Frame): void => {
    const steps = unlessMalformed(() => stepsOf(wreck, replay, frame))
    if (steps === undefined)
      return noteGap({ start: frame.position, end: frame.position + frame.bytes.length })
    if (hasGap) wreck.isConsistent = false
    for (const step of steps) step()
  }

  for await (const found of searchFrames(reader, FILE_HEADER_SIZE)) {
    if (isGap(found)) noteGap(found)
    else apply(found)
  }
  if (attested > reader.size) noteGap({ start: reader.size, end: attested })
  return replay
}

function stepsOf(wreck: Wreck, replay: Replay, frame: Frame): (() => void)[] {
  if (frame.header.kind !== FrameKind.checkpoint)
    return Array.from(entriesIn(frame.bytes), ({ entry }) => replay.plan(entry))
  const versions = new IntentionsList()
  forEachVersion(frame.bytes, FRAME_HEADER, frame.bytes.length, (bytes, at) => {
    const [key, version] = [keyOf(bytes, at), { bytes, at }]
    if (wreck.isReadable(version)) versions.write(key, version)
    else wreck.noteHole(`The value of ${describeKey(key)} cannot be decoded.`)
  })
  return [() => replay.objects.apply(versions.values())]
}
