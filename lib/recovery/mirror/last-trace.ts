import { ignore } from '../../base/promises.js'
import { readFully, withFile } from '../../disk/files.js'
import { FILE_HEADER_SIZE, readDataFileHeader } from '../files/file-header.js'
import { dataPath } from '../files/file-names.js'
import { findSalt } from '../files/find-salt.js'
import { FrameReader } from '../files/frame-reader.js'
import { surveyFrames } from '../files/frame-scanner.js'
import { FRAME_HEADER, FrameKind } from '../files/frame.js'
import type { FilePosition } from '../recovery-manager.js'
import { FRAMES_START, RootSlots } from '../shadow/root.js'
import { furthest } from './epoch-history.js'
import { claimsOf, type Replica } from './replica.js'

/**
 * The header of the last commit that can still be read in a copy, or the stamp of a file with none.
 * Both have random numbers in them, so a copy that has the same bytes there has the same past.
 */
export interface Trace {
  readonly generation: number
  readonly offset: number
  readonly bytes: Buffer
}

/** `reach` is how far the copy had got. Damage to it does not make that seem less. */
export async function lastTrace(replica: Replica): Promise<{ trace?: Trace; reach: FilePosition }> {
  const claimed = furthest(claimsOf(replica))
  for (const generation of replica.generations.toReversed()) {
    const synced = claimed.generation === generation ? claimed.end : 0
    const found = await traceIn(replica, generation, synced)
    if (found === undefined) continue
    return { trace: found.trace, reach: furthest([claimed, { generation, end: found.end }]) }
  }
  return { reach: claimed }
}

export async function hasTrace(replica: Replica, { generation, offset, bytes }: Trace) {
  const { context, method = 'log', generations } = replica
  if (!generations.includes(generation)) return false
  const own = Buffer.alloc(bytes.length)
  const path = dataPath(context.directory, method, generation)
  await withFile(context.disk, path, (file) => readFully(file, own, offset))
  return own.equals(bytes)
}

function traceIn({ context, method = 'log' }: Replica, generation: number, synced: number) {
  const path = dataPath(context.directory, method, generation)
  return withFile(context.disk, path, async (file) => {
    const size = await file.size()
    const stamp = await readDataFileHeader(file, path, method)
    const salt = stamp?.salt ?? (await findSalt(file, path, size))
    if (salt === undefined) return undefined
    const source = { file, path, salt }
    const slot = method === 'log' ? undefined : (await RootSlots.read(source)).newest
    const start = method === 'log' ? FILE_HEADER_SIZE : FRAMES_START

    const commits: [offset: number, end: number][] = []
    const { attested, tornAt } = await surveyFrames(
      { ...context, progress: ignore },
      new FrameReader(source, size),
      start,
      Math.max(synced, slot?.tip.end ?? start),
      ({ position, header }) => {
        if (header.kind !== FrameKind.pages) commits.push([position, position + header.length])
      },
    )
    const [offset, end] = commits.findLast(([position]) => position < tornAt) ?? [0, start]
    if (offset === 0 && stamp === undefined) return undefined
    const bytes = Buffer.alloc(offset === 0 ? FILE_HEADER_SIZE : FRAME_HEADER)
    await readFully(file, bytes, offset)
    return { trace: { generation, offset, bytes }, end: Math.max(end, attested) }
  })
}
