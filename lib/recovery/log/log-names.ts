import { join } from 'node:path'
import type { Disk } from '../../disk/disk.js'

export const SEAL_NAME = 'pact.seal'

const LOG_NAME = /^pact-(\d{6,14})\.log$/
const TEMPORARY_NAME = /^(pact-\d{6,14}\.log|pact\.seal)\.tmp$/

/** Each log has a new name, because Windows cannot replace a file that is open. */
export function logPath(directory: string, generation: number): string {
  return join(directory, `pact-${String(generation).padStart(6, '0')}.log`)
}

export function temporaryPath(path: string): string {
  return `${path}.tmp`
}

/** Unlike a temporary file it is not ignored, lest an unfinished copy open as an empty store. */
export function partialPath(path: string): string {
  return `${path}.partial`
}

export function isTemporary(name: string): boolean {
  return TEMPORARY_NAME.test(name)
}

/** 0 for any name but a log's. */
export function generationOf(name: string): number {
  return Number(LOG_NAME.exec(name)?.[1] ?? 0)
}

export function newestGeneration(names: readonly string[]): number {
  return names.reduce((newest, name) => Math.max(newest, generationOf(name)), 0)
}

export function holdsLogStore(names: readonly string[]): boolean {
  return names.includes(SEAL_NAME) || newestGeneration(names) > 0
}

/** Only once the name of the `current` log is durable, and while no file is being made. */
export async function removeLeftovers(disk: Disk, directory: string, current: number) {
  for (const name of await disk.list(directory)) {
    const generation = generationOf(name)
    const isLeftOver = isTemporary(name) || (generation > 0 && generation < current)
    if (isLeftOver) await disk.remove(join(directory, name))
  }
}
