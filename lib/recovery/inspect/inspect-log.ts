import type { DiskFile } from '../../disk/disk.js'
import { closeQuietly, openIfPresent } from '../../disk/files.js'
import { parsing } from '../../errors.js'
import { entriesIn } from '../files/entry-codec.js'
import { FILE_HEADER_SIZE } from '../files/file-header.js'
import { FrameReader, type Frame } from '../files/frame-reader.js'
import { endsEarly, FrameScanner, isGap, offsetOf, searchFrames } from '../files/frame-scanner.js'
import { ALTERED_FRAME, FrameKind } from '../files/frame.js'
import { framedFileDespiteDamage } from '../files/framed-file.js'
import { checkBelongs, missingFile, sealedLength, type Located } from '../files/locate.js'
import { hasEndMoved } from '../files/preallocation.js'
import { readLogHeader, measureLog, type LogHeader, type UncheckedLog } from '../log/log-header.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { damageIn, type EntryDescriber } from './entry-describer.js'
import { damageAt, damageFrom, type Finding, type Inspection } from './findings.js'

/** Reads a log once, oldest entry first, and goes on past damage. */
export async function inspectLog(
  context: RecoveryContext,
  located: Located,
  describer: EntryDescriber,
): Promise<Inspection> {
  const file = await openIfPresent(context.disk, located.path, 'read')
  if (file === undefined) throw missingFile(located.path)
  const rest = () => inspectFile(context, located, file, describer)
  return { first: [], rest, close: () => closeQuietly(file) }
}

async function* inspectFile(
  context: RecoveryContext,
  located: Located,
  file: DiskFile,
  describer: EntryDescriber,
): AsyncGenerator<Finding> {
  const { path } = located
  yield { kind: 'file', file: path, method: 'log', bytes: await file.size() }
  let header: LogHeader | undefined
  try {
    header = await readLogHeader(file, path)
    const bytes = header.checkpointEnd - FILE_HEADER_SIZE
    yield { kind: 'checkpoint', offset: FILE_HEADER_SIZE, bytes, objects: header.objectCount }
    checkBelongs(located, header)
  } catch (error) {
    yield damageFrom(error)
  }
  const source = await framedFileDespiteDamage(context, file, path, header, located)
  describer.learnSpareShapes(located.seal, header?.storeId, source.cipher)
  yield* inspectFrames(await measureLog(source, header, sealedLength(located)), describer)
}

/** Reports each break in the frames as damage, up to the first that is a torn tail. */
async function* inspectFrames(
  source: UncheckedLog,
  describer: EntryDescriber,
): AsyncGenerator<Finding> {
  const { file, path, size, knownSynced } = source
  const [reader, lookAhead] = [new FrameReader(source, size), new FrameReader(source, size)]
  const scanner = new FrameScanner(knownSynced)
  for await (const found of searchFrames(reader, FILE_HEADER_SIZE)) {
    const offset = offsetOf(found)
    if (isGap(found) && found.isAltered === true) {
      yield damageAt(path, offset, ALTERED_FRAME)
    } else if (scanner.isBreak(found)) {
      if (await scanner.isTornTail(lookAhead, offset)) {
        if (await hasEndMoved(file, size)) return
        yield { kind: 'torn-tail', file: path, offset, bytes: size - offset }
        return
      }
      const problem = isGap(found)
        ? `${found.end - offset} bytes that had been synced fail their checksums`
        : 'a frame does not follow from the one before'
      yield damageAt(path, offset, problem)
    }
    scanner.pass(found)
    if (isGap(found) || found.header.kind === FrameKind.checkpoint) continue
    yield* findingsIn(found, path, describer)
  }
  if (knownSynced > reader.size) {
    yield damageAt(path, reader.size, endsEarly(knownSynced))
  }
}

/**
 * Describes a frame's entries. If one is malformed none is shown, since they stand or fall
 * together.
 */
function findingsIn(
  { position, bytes }: Frame,
  path: string,
  describer: EntryDescriber,
): Finding[] {
  // Each entry is described as soon as it is decoded, so that the describer learns the shapes that
  // precede a malformed entry. Later frames need them.
  const decodeAll = (): Finding[] =>
    Array.from(entriesIn(bytes), ({ entry: stored, start }): Finding[] => {
      const [entry, offset] = [describer.describe(stored), position + start]
      return entry === undefined ? [] : [{ ...entry, offset }, ...damageIn(entry, path, offset)]
    }).flat()
  try {
    return parsing(path, position, decodeAll)
  } catch (error) {
    return [damageFrom(error)]
  }
}
