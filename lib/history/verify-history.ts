import { ignore } from '../base/promises.js'
import type { Shape } from '../codec/shapes.js'
import { codeOf, corrupt, quote } from '../errors.js'
import type { ShapesEntry } from '../recovery/entry.js'
import type { RecoveryContext } from '../recovery/recovery-manager.js'
import { damagedHistory, historyError, noBaseCopy } from './damage.js'
import {
  besideRetention,
  listHistory,
  readHistorySeal,
  sealPath,
  type StretchFiles,
} from './directory.js'
import { fileOf, readHead, readStretch, withHistoryFile } from './files.js'
import { checkBase, takeShapes } from './state-at.js'

/**
 * Reads all of a history, also beside a live writer, and reports the first damage in each stretch.
 * It checks every frame, the order of the objects, and that no commit or shape is missing.
 */
export async function verifyHistory(
  context: RecoveryContext,
  storeId: Buffer | undefined,
  onDamage: (error: unknown) => void,
): Promise<void> {
  let problems: unknown[] = []
  const check = async (): Promise<void> => {
    problems = []
    const { stretches, damage } = await listHistory(context, storeId)
    if (damage !== undefined) problems.push(damage)
    else if (stretches.every(({ base }) => base === undefined)) problems.push(noBaseCopy(context))
    if ((await readHistorySeal(context)) === 'damaged')
      problems.push(corrupt(sealPath(context), 0, 'it fails its checksum'))
    for (const stretch of stretches) {
      await verifyStretch({ ...context, progress: ignore }, stretch).catch((error: unknown) => {
        problems.push(error)
        if (codeOf(error) !== 'PACT_CORRUPT') throw error
      })
    }
    if (problems.length > 0) throw problems[0]
  }
  await besideRetention(context, check).catch((error: unknown) => {
    for (const problem of problems.includes(error) ? problems : [error]) {
      onDamage(
        historyError(`The history in ${quote(context.directory)} could not be read`, problem),
      )
    }
  })
}

async function verifyStretch(context: RecoveryContext, stretch: StretchFiles): Promise<void> {
  const { base, segments } = stretch
  let shapes: Shape[] | undefined
  if (base !== undefined) {
    const name = fileOf(stretch, 'base', base)
    const { bookkeeping } = await withHistoryFile(context, name, (opened) =>
      checkBase(context, name, opened),
    )
    shapes = [...bookkeeping.shapes.all]
  }
  const isBaseFirst = base !== undefined && base <= (segments.at(0) ?? base)
  const first = isBaseFirst
    ? fileOf(stretch, 'base', base)
    : fileOf(stretch, 'commits', segments[0])
  const { position } = await withHistoryFile(context, first, (opened) => readHead(opened, first))
  const onShapes = (entry: ShapesEntry): void => shapes && takeShapes(shapes, entry)
  const groups = readStretch(context, stretch, position, onShapes)
  try {
    while ((await groups.next()).done !== true) continue
  } catch (error) {
    if (codeOf(error) !== 'PACT_HISTORY_GONE') throw error
    throw damagedHistory(context.directory, 'its commits do not follow from its base copy', error)
  }
}
