import { isDeepStrictEqual } from 'node:util'
import { ALL_KEYS } from '../../codec/key-range.js'
import { parsing } from '../../errors.js'
import { readDataFileHeader } from '../files/file-header.js'
import { dataPath } from '../files/file-names.js'
import { FrameReader } from '../files/frame-reader.js'
import { framedFileDespiteDamage } from '../files/framed-file.js'
import { checkBelongs, isClean, missingFile, sealedLength, type Located } from '../files/locate.js'
import { hasEndMoved } from '../files/preallocation.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { MapCursor } from '../shadow/map-reader.js'
import {
  checkVersionFiles,
  endOfFrames,
  findLastRoot,
  findOlderCiphers,
  openVersionFiles,
} from '../shadow/recover-shadow.js'
import { oldestNeeded, RootSlots, type CommitPoint, type Root } from '../shadow/root.js'
import { parseStatus } from '../shadow/status-map.js'
import type { VersionFiles } from '../shadow/version-files.js'
import { VersionStore } from '../shadow/version-store.js'
import { damageIn, type EntryDescriber } from './entry-describer.js'
import { damageAt, damageFrom, type Damage, type Finding, type Inspection } from './findings.js'

/** Reports a version store's files, roots and status map, and then any damage in its frames. */
export async function inspectShadow(
  context: RecoveryContext,
  located: Located,
  describer: EntryDescriber,
): Promise<Inspection> {
  const files = await openVersionFiles(context, located, 'read')
  const close = () => files.close()
  const { first, root } = await inspectRoots(context, located, files).catch(
    async (error: unknown) => {
      await close()
      throw error
    },
  )
  async function* rest(): AsyncGenerator<Finding> {
    if (root !== undefined) yield* inspectStatuses(context, files, root, describer)
    const damage: Damage[] = []
    await checkVersionFiles(context, files, (error) => damage.push(damageFrom(error)))
    yield* damage.filter((found) => !first.some((known) => isDeepStrictEqual(known, found)))
  }
  return { first, rest, close }
}

/**
 * Reports the files and the root slots, and finds the root that recovery would take, or failing
 * that the newest in a slot. It trims `files` to what that root needs.
 */
async function inspectRoots(
  context: RecoveryContext,
  located: Located,
  files: VersionFiles,
): Promise<{ first: Finding[]; root: Root | undefined }> {
  const { file, path, generation } = files.newest
  const identity = await readDataFileHeader(file, path, 'shadow')
  const source = await framedFileDespiteDamage(context, file, path, identity, located)
  files.newest.cipher = source.cipher
  const slots = await RootSlots.read(source)
  const findings = files.current.map(({ path, size }): Finding => {
    return { kind: 'file', file: path, method: 'shadow', bytes: size }
  })
  const size = (files.newest.size = await endOfFrames(file, slots, sealedLength(located)))

  const problems: Finding[] = []
  let current = slots.newest
  try {
    const reader = new FrameReader(source, size)
    const last = await findLastRoot(context, slots, reader, sealedLength(located))
    const { end } = last.tip
    if (end !== current?.tip.end) current = last
    files.newest.size = end
    if (end < size && !(await hasEndMoved(file, size))) {
      problems.push({ kind: 'torn-tail', file: path, offset: end, bytes: size - end })
    }
    // A crash may tear the older slot, but not in a store that was closed.
    if (slots.damagedAt !== undefined && isClean(located, size)) {
      problems.push(damageAt(path, slots.damagedAt, 'a root slot fails its checksum'))
    }
    if (identity !== undefined) checkBelongs(located, identity)
  } catch (error) {
    problems.push(damageFrom(error))
  }

  if (current !== undefined) {
    const oldest = oldestNeeded(current.root, generation)
    for (let needed = oldest; needed < generation; needed++) {
      if (files.get(needed) !== undefined) continue
      if (files.openErrors.has(needed)) throw files.openErrors.get(needed)
      problems.push(damageFrom(missingFile(dataPath(context.directory, 'shadow', needed))))
    }
    files.retireBefore(oldest)
  }
  await findOlderCiphers(context, files, generation, files.current[0].generation)
  return { first: [...findings, ...rootsIn(slots, current), ...problems], root: current?.root }
}

/** Describes both slots, and then the current root if neither slot has it. */
function rootsIn({ commitPoints }: RootSlots, current: CommitPoint | undefined): Finding[] {
  const shown =
    commitPoints.includes(current) || current === undefined
      ? commitPoints
      : [...commitPoints, current]
  return shown.map((point, i): Finding => {
    if (point === undefined) return { kind: 'unreadable-slot', slot: i }
    const slot = i < commitPoints.length ? i : undefined
    return {
      kind: 'root',
      slot,
      end: point.tip.end,
      root: point.root,
      isCurrent: point === current,
    }
  })
}

/** Describes the entries of the status map, up to the first page that cannot be read. */
function* inspectStatuses(
  context: RecoveryContext,
  files: VersionFiles,
  { statuses, salt }: Root,
  describer: EntryDescriber,
): Generator<Finding> {
  if (statuses === undefined) return
  const path = dataPath(context.directory, 'shadow', statuses.generation)
  const cursor = new MapCursor(new VersionStore(context, files, salt), statuses, ALL_KEYS, false)
  const next = () => {
    for (let version = cursor.next(); version !== undefined; version = cursor.next()) {
      const entry = describer.describe(parseStatus(version))
      if (entry !== undefined) return entry
    }
    return undefined
  }
  try {
    for (let entry; (entry = parsing(path, statuses.position, next)) !== undefined;) {
      yield* [entry, ...damageIn(entry, path, statuses.position)]
    }
  } catch (error) {
    yield damageFrom(error)
  }
}
