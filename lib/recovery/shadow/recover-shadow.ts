import type { RecoveryStats } from '../../api/stats.js'
import type { DiskFile } from '../../disk/disk.js'
import { closeQuietly, openIfPresent } from '../../disk/files.js'
import { codeOf, corrupt, isPactError, parsing, quote, type PactError } from '../../errors.js'
import { damagedFileHeader, positionOfFormat1, readDataFileHeader } from '../files/file-header.js'
import { dataPath } from '../files/file-names.js'
import { FrameReader, type Frame, type FrameSource } from '../files/frame-reader.js'
import { findVerifiedEnd, isGap, searchFrames } from '../files/frame-scanner.js'
import { ALTERED_FRAME, damagedFrame, endsCommit } from '../files/frame.js'
import { framedFile, framedFileDespiteDamage } from '../files/framed-file.js'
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
import { FRAMES_START, oldestNeeded, rootOf, RootSlots, type Root } from './root.js'
import { StatusMap } from './status-map.js'
import { VersionFiles, type VersionFile } from './version-files.js'
import { VersionStore } from './version-store.js'

// Reads a version store's files when it is opened, or checked. Nothing here writes.
//
// Recovery takes the newer valid root slot of the newest file, and scans the frames after the
// commit that it names. The last whole commit has the store's root, and whatever follows is a torn
// tail. Recovery then loads the status map. It reads no object, so its time does not grow with the
// store.

/**
 * What recovery found. `root` may be newer than the slots, and `tail` says how the newest file
 * ends.
 */
export interface RecoveredShadow {
  readonly storeId: Buffer
  readonly store: VersionStore
  readonly slots: RootSlots
  readonly root: Root
  readonly tail: Tail
  readonly statuses: StatusMap
  readonly report: Omit<RecoveryStats, 'durationMs'>
}

/**
 * Opens the listed files. One that has gone since the listing is left out, unless it is the newest.
 * On success the caller must close them.
 */
export async function openVersionFiles(
  { disk, directory }: RecoveryContext,
  located: Pick<Located, 'generation' | 'generations'>,
  mode: 'read' | 'write',
): Promise<VersionFiles> {
  const found: VersionFile[] = []
  const openErrors = new Map<number, unknown>()
  // Open all files at once, before anything is read, since a live writer may be removing the
  // oldest.
  const openOne = async (generation: number): Promise<void> => {
    const path = dataPath(directory, 'shadow', generation)
    const file = await openIfPresent(disk, path, mode).catch((error: unknown) => {
      // On Windows, a removed file stays listed while anybody has it open, and opening it gives
      // `EPERM`. That matters only if the root needs the file.
      if (codeOf(error) !== 'EPERM' || generation === located.generation) throw error
      openErrors.set(generation, error)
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
      openErrors,
    )
  }
  await Promise.all(found.map(({ file }) => closeQuietly(file)))
  throw failure.reason
}

/** Finds the last root, checks that the files that it needs are there, and loads the status map. */
export async function recoverShadow(
  context: RecoveryContext,
  located: Located,
  files: VersionFiles,
): Promise<RecoveredShadow> {
  const { file, path, generation } = files.newest
  const identity = await readDataFileHeader(file, path, 'shadow')
  if (identity === undefined) throw damagedFileHeader(path)
  checkBelongs(located, identity)
  const source = framedFile(context, file, path, identity, 'shadow')
  files.newest.cipher = source.cipher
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
  await findOlderCiphers(context, files, generation, oldest)
  const store = new VersionStore(context, files, root.salt)
  const statuses = new StatusMap()
  parsing(path, verified.tip.end, () => statuses.load(store, root.statuses))
  const position = root.position ?? positionOfFormat1(context.clock, identity, verified.tip)
  statuses.bookkeeping.timeline.add(position)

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

/**
 * Gives a cipher to each file before the generation `newest`, if the store is encrypted. Rejects
 * with `PACT_WRONG_KEY` if a file from `oldestNeeded` on is under a key that was not given. A file
 * that is plain gets no cipher, so reading a page of it is `PACT_CORRUPT`.
 */
export async function findOlderCiphers(
  context: RecoveryContext,
  files: VersionFiles,
  newest: number,
  oldestNeeded: number,
): Promise<void> {
  if (context.keyring === undefined) return
  for (const older of files.current.filter(({ generation }) => generation < newest)) {
    const { file, path, generation } = older
    // The key comes from the generation in the name, so that files cannot change places.
    const name = { method: 'shadow', generation } as const
    const found = await readDataFileHeader(file, path, 'shadow')
    const header = found && { ...found, generation }
    try {
      older.cipher = (await framedFileDespiteDamage(context, file, path, header, name)).cipher
    } catch (error) {
      const isFatal = codeOf(error) === 'PACT_WRONG_KEY' && generation >= oldestNeeded
      if (isFatal || !isPactError(error)) throw error
    }
  }
}

/**
 * Finds where a file's frames end and its preallocated space begins. The slots must be read first:
 * beside a live writer, they could otherwise name a commit beyond that end.
 */
export function endOfFrames(file: DiskFile, slots: RootSlots, sealed: number): Promise<number> {
  return sizeWithoutPreallocation(file, Math.max(slots.newest?.tip.end ?? 0, sealed))
}

/**
 * Finds the root of the last whole commit. That may lie beyond the newer slot, if a crash prevented
 * or undid the switch to it.
 */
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
  const takeRoot = (frame: Frame): void => {
    const found = rootOf(frame)
    if (found !== undefined) root = found
    else if (endsCommit(frame.header.kind)) {
      throw corrupt(reader.path, frame.position, 'a frame is not of a version store')
    }
    progress(frame.position)
  }
  const verified = await findVerifiedEnd(reader, tip, Math.max(tip.end, knownSynced), takeRoot)
  return { ...verified, root }
}

/**
 * Checks every frame of the current files, garbage included. Damage to garbage loses nothing, but
 * is a sign of a failing disk.
 */
export async function checkVersionFiles(
  context: RecoveryContext,
  files: VersionFiles,
  onDamage: (error: PactError) => void,
): Promise<void> {
  let done = 0
  for (const { file, path, size, cipher } of files.current) {
    const identity = await readDataFileHeader(file, path, 'shadow')
    if (identity === undefined) {
      onDamage(damagedFileHeader(path))
    } else {
      const reader = new FrameReader({ file, path, salt: identity.salt, cipher }, size)
      for await (const found of searchFrames(reader, FRAMES_START)) {
        if (!isGap(found)) continue
        const { start, isAltered } = found
        onDamage(isAltered ? corrupt(path, start, ALTERED_FRAME) : damagedFrame(path, start))
      }
    }
    context.progress('scan', (done += size), files.bytes)
  }
}
