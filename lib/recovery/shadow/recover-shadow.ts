import type { RecoveryStats } from '../../api/stats.js'
import type { DiskFile } from '../../disk/disk.js'
import { closeQuietly, openIfPresent } from '../../disk/files.js'
import { codeOf, corrupt, parsing, quote } from '../../errors.js'
import { damagedFileHeader, readDataFileHeader } from '../files/file-header.js'
import { dataPath } from '../files/file-names.js'
import { FrameReader, type Frame, type FrameSource } from '../files/frame-reader.js'
import { findVerifiedEnd } from '../files/frame-scanner.js'
import { FRAME_HEADER, FrameKind } from '../files/frame.js'
import {
  checkBelongs,
  isClean,
  missingFile,
  sealedLength,
  unfinishedCopy,
  type Located,
} from '../files/locate.js'
import { sizeWithoutPreallocation } from '../files/preallocation.js'
import type { Tail } from '../files/tail.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { progressInSteps } from '../reporting.js'
import { oldestNeeded, ROOT_SIZE, rootAtEndOf, RootSlots, type Root } from './root.js'
import { Statuses } from './statuses.js'
import { VersionFiles, type VersionFile } from './version-files.js'
import { VersionStore } from './version-store.js'

export interface RecoveredShadow {
  readonly storeId: Buffer
  readonly store: VersionStore
  readonly slots: RootSlots
  readonly root: Root
  readonly tail: Tail
  readonly statuses: Statuses
  readonly report: Omit<RecoveryStats, 'durationMs'>
}

/** Those that are there, which are not closed if this succeeds. */
export async function openVersionFiles(
  { disk, directory }: RecoveryContext,
  located: Pick<Located, 'generation' | 'generations'>,
  mode: 'read' | 'write',
): Promise<VersionFiles> {
  const found: VersionFile[] = []
  const refusals = new Map<number, unknown>()
  // All at once and before anything is read, since a live writer removes the oldest as it goes.
  const openOne = async (generation: number): Promise<void> => {
    const path = dataPath(directory, 'shadow', generation)
    const file = await openIfPresent(disk, path, mode).catch((error: unknown) => {
      // On Windows, a removed file stays listed while anybody has it open, and answers like this.
      if (codeOf(error) !== 'EPERM' || generation === located.generation) throw error
      refusals.set(generation, error)
    })
    if (file === undefined) {
      if (generation === located.generation) throw missingFile(path)
      return
    }
    const opened = { generation, path, file, size: 0 }
    found.push(opened)
    opened.size = await file.size()
  }
  const results = await Promise.allSettled(located.generations.map(openOne))
  const failure = results.find((result) => result.status === 'rejected')
  if (failure === undefined) {
    return new VersionFiles(
      found.sort((a, b) => a.generation - b.generation),
      refusals,
    )
  }
  await Promise.all(found.map(({ file }) => closeQuietly(file)))
  throw failure.reason
}

/** Reads the root and the statuses, but no object, and writes nothing. */
export async function recoverShadow(
  context: RecoveryContext,
  located: Located,
  files: VersionFiles,
): Promise<RecoveredShadow> {
  const { file, path, generation } = files.newest
  const identity = await readDataFileHeader(file, path, 'shadow')
  if (identity === undefined) throw damagedFileHeader(path)
  checkBelongs(located, identity)
  const source = { file, path, salt: identity.salt }
  const slots = await RootSlots.read(source)
  const reader = new FrameReader(source, await endOfFrames(file, slots, sealedLength(located)))
  const { root, ...verified } = await findLastRoot(context, slots, reader, sealedLength(located))
  files.newest.size = verified.tip.end

  const oldest = oldestNeeded(root, generation)
  for (let needed = generation; needed >= oldest; needed--) {
    if (files.get(needed) !== undefined) continue
    if (files.openErrors.has(needed)) throw files.openErrors.get(needed)
    const missing = dataPath(context.directory, 'shadow', needed)
    throw located.mayBeUnfinished
      ? unfinishedCopy(context.directory, missing)
      : missingFile(missing)
  }
  files.retireBefore(oldest)
  const store = new VersionStore(context, files, root.salt)
  const statuses = new Statuses()
  parsing(path, verified.tip.end, () => statuses.load(store, root.statuses))

  const clean = isClean(located, reader.size)
  if (clean && slots.damagedAt !== undefined) {
    const message = `A root slot of ${quote(path)} is damaged, at offset ${slots.damagedAt}.`
    context.warn('PACT_ROOT_DAMAGED', `${message} The other served, and no data is lost.`)
  }
  context.progress('recovery', reader.size, reader.size)
  const tornBytes = Math.max(reader.size - verified.tip.end, 0)
  const report = {
    clean,
    objectsFromLog: 0,
    objectsFromCheckpoint: 0,
    versionsSkipped: 0,
    bytesTrimmed: tornBytes,
    inDoubt: statuses.bookkeeping.inDoubt.size,
  }
  const tail = { ...verified, source, tornBytes }
  return { storeId: identity.storeId, store, slots, root, tail, statuses, report }
}

/** It is found after the slots, which beside a live writer could otherwise be ahead of it. */
export function endOfFrames(file: DiskFile, slots: RootSlots, sealed: number): Promise<number> {
  return sizeWithoutPreallocation(file, Math.max(slots.newest?.tip.end ?? 0, sealed))
}

/** Whole commits may lie beyond the newer slot: those whose switch a crash prevented or undid. */
export async function findLastRoot(
  context: RecoveryContext,
  slots: RootSlots,
  reader: FrameSource,
  knownSynced: number,
) {
  if (slots.newest === undefined) {
    throw corrupt(reader.path, slots.damagedAt ?? 0, 'both of its root slots fail their checksums')
  }
  let { root } = slots.newest
  const { tip } = slots.newest
  const progress = progressInSteps(context, 'recovery', reader.size, tip.end)
  const takeRoot = ({ position, header, bytes }: Frame): void => {
    if (header.kind === FrameKind.pagesAndRoot && bytes.length >= FRAME_HEADER + ROOT_SIZE) {
      root = rootAtEndOf(bytes)
    } else if (header.kind !== FrameKind.pages) {
      throw corrupt(reader.path, position, 'a frame is not of a version store')
    }
    progress(position)
  }
  const verified = await findVerifiedEnd(reader, tip, Math.max(tip.end, knownSynced), takeRoot)
  return { ...verified, root }
}
