import { readDataFileHeader } from '../files/file-header.js'
import { findSalt } from '../files/find-salt.js'
import { FrameReader } from '../files/frame-reader.js'
import { surveyFrames } from '../files/frame-scanner.js'
import { FRAME_HEADER, FrameKind, tipAfter } from '../files/frame.js'
import { hasEndMoved } from '../files/preallocation.js'
import { endOfFrames } from '../shadow/recover-shadow.js'
import {
  FRAMES_START,
  ROOT_SIZE,
  rootAtEndOf,
  RootSlots,
  type CommitPoint,
} from '../shadow/root.js'
import type { VersionFile } from '../shadow/version-files.js'
import type { Wreck } from './wreck.js'

/**
 * The last root of a file, and the one before, from its slots and the ends of its commits. It notes
 * what is lost after them, and takes the reserve off `versionFile.size`.
 */
export async function lastHeads(wreck: Wreck, versionFile: VersionFile) {
  const { file, path, size: fileSize, generation } = versionFile
  const { context } = wreck
  const salt =
    (await readDataFileHeader(file, path, 'shadow'))?.salt ?? (await findSalt(file, path, fileSize))
  const source = { file, path, salt: salt ?? 0 }
  const slots = await RootSlots.read(source)
  const sealed = wreck.sealedLength(generation)
  const size = (versionFile.size = await endOfFrames(file, slots, sealed))
  const knownSynced = Math.max(slots.newest?.tip.end ?? size, sealed)

  const heads: CommitPoint[] = slots.commitPoints.filter((head) => head !== undefined)
  const reader = new FrameReader(source, size)
  const { attested, tornAt } = await surveyFrames(
    context,
    reader,
    FRAMES_START,
    knownSynced,
    (frame) => {
      const { position, header, bytes } = frame
      if (header.kind !== FrameKind.pagesAndRoot || bytes.length < FRAME_HEADER + ROOT_SIZE) return
      heads.push({ root: rootAtEndOf(bytes), tip: tipAfter(position, header) })
    },
  )
  const usable = heads.filter(({ tip }) => tip.end <= Math.max(tornAt, attested))
  const [last, ...earlier] = usable.sort((a, b) => b.tip.end - a.tip.end)
  const end = usable.length === 0 ? 0 : last.tip.end
  if (end < attested || (end < size && !(await hasEndMoved(file, size)))) {
    const cause = end < attested ? 'damaged or missing' : 'unfinished, or damaged'
    wreck.noteLoss(`the last commits are ${cause}.`, { file: path, offset: end })
  }
  return usable.length === 0
    ? []
    : [last, ...earlier.filter(({ tip }) => tip.end < end).slice(0, 1)]
}
