import { basename, join } from 'node:path'
import { ignore } from '../base/promises.js'
import type { Disk } from '../disk/disk.js'

// The names of history's files. They are known down here, because a directory of them must never
// open as a store, and because removing a store removes its history.

/** The directory within a store's own that holds its history, unless that is kept elsewhere. */
export const HISTORY_DIRECTORY = 'pact.history'
/** The file that says whose history a directory holds, and how far it had come. */
export const HISTORY_SEAL_NAME = 'history.seal'

/** The highest number of a stretch that a name can hold. */
export const MAX_STRETCH = 9_999_999_999

const HISTORY_NAME = /^history-(\d{6}|[1-9]\d{6,9})-(\d{12}|[1-9]\d{12,13})\.(base|commits)$/
const SCRATCH_NAME = /^pact-sort-[0-9a-f]+\.tmp$/

/** Names a base copy as of the commit `number`, or a segment with the commits after it. */
export interface HistoryName {
  readonly stretch: number
  readonly number: number
  readonly kind: 'base' | 'commits'
}

/** Returns the path of a base copy or a segment. */
export function historyPath(directory: string, { stretch, number, kind }: HistoryName): string {
  const pad = (value: number, digits: number): string => String(value).padStart(digits, '0')
  return join(directory, `history-${pad(stretch, 6)}-${pad(number, 12)}.${kind}`)
}

/** Picks the base copies and segments out of a directory's listing, oldest first. */
export function historyNames(names: readonly string[]): HistoryName[] {
  return names
    .flatMap((name) => parseHistoryName(name) ?? [])
    .sort((a, b) => a.stretch - b.stretch || generationOf(a) - generationOf(b))
}

/** Returns the generation in a file's header, which ties the file to its name. */
export function generationOf({ number, kind }: HistoryName): number {
  return 2 * number + Number(kind === 'commits')
}

/** True for a base copy, a segment or history's seal. */
export function isHistoryFile(name: string): boolean {
  return name === HISTORY_SEAL_NAME || HISTORY_NAME.test(name)
}

/**
 * Tells the two kinds of log apart, for the derivation of their keys. Under the same key, a segment
 * that was renamed would open as a store with only the objects that its commits wrote.
 */
export function kindOfLog(path: string): 'log' | 'history' {
  return HISTORY_NAME.test(basename(path)) ? 'history' : 'log'
}

/** Returns the path of a sort's scratch file. `id` is a random number in hexadecimal. */
export function scratchPath(directory: string, id: string): string {
  return join(directory, `pact-sort-${id}.tmp`)
}

/** True for a scratch file, or a file of history that was still being made. */
export function isUnfinished(name: string): boolean {
  return SCRATCH_NAME.test(name) || (name.endsWith('.tmp') && isHistoryFile(name.slice(0, -4)))
}

/**
 * Durably removes history's files, and no others. The seal goes first and then the newest, so that
 * a crash leaves a history that is only shorter.
 */
export async function removeHistoryFiles(disk: Disk, directory: string): Promise<void> {
  const names = await disk.list(directory)
  const paths = [
    ...names
      .filter((name) => name === HISTORY_SEAL_NAME || isUnfinished(name))
      .map((name) => join(directory, name)),
    ...historyNames(names)
      .reverse()
      .map((name) => historyPath(directory, name)),
  ]
  // A power loss can undo any removal that is not synced, also one by a process that was killed.
  await disk.syncDirectory(directory)
  for (const path of paths) {
    await disk.remove(path)
    await disk.syncDirectory(directory)
  }
}

/** Removes the history in a store's own directory, if there is any. The caller has the store's lock. */
export async function removeOwnHistory(disk: Disk, store: string): Promise<void> {
  const directory = join(store, HISTORY_DIRECTORY)
  if (!(await disk.list(store)).includes(HISTORY_DIRECTORY)) return
  await removeHistoryFiles(disk, directory)
  await disk.removeDirectory?.(directory).catch(ignore)
  await disk.syncDirectory(store)
}

function parseHistoryName(name: string): HistoryName | undefined {
  const match = HISTORY_NAME.exec(name)
  if (match === null) return undefined
  const kind = match[3] === 'base' ? 'base' : 'commits'
  return { stretch: Number(match[1]), number: Number(match[2]), kind }
}
