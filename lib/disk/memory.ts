import { readFileSync } from 'node:fs'
import { totalmem } from 'node:os'
import { KiB } from '../base/limits.js'

/** How much of some kind of memory the process uses, and the most that it may. Both are bytes. */
export interface MemoryUse {
  readonly used: number
  readonly limit: number
  /** True if an allocation past the limit fails. Past any other, the system may swap. */
  readonly isHard: boolean
}

/** Linux's `ulimit -d` and `ulimit -v`: their names in `limits`, and what `status` calls their use. */
const RESOURCE_LIMITS = [
  ['Max data size', 'VmData'],
  ['Max address space', 'VmSize'],
]

/**
 * The use that is nearest to its limit: the machine's, the container's or the process's own. It is
 * `undefined` if the system cannot tell for now.
 */
export function memoryUse(): MemoryUse | undefined {
  let used: number
  try {
    used = process.memoryUsage.rss()
  } catch {
    // On Linux that opens a file, which fails without `/proc` or a free file descriptor.
    return undefined
  }
  // Without a container's limit, Node gives 0 or a huge number.
  const limit = Math.min(process.constrainedMemory() || Infinity, totalmem())
  const uses = [{ used, limit, isHard: false }, ...resourceUses()]
  return uses.reduce((a, b) => (a.used / a.limit < b.used / b.limit ? b : a))
}

function resourceUses(): MemoryUse[] {
  let text: string
  try {
    text = readFileSync('/proc/self/limits', 'latin1') + readFileSync('/proc/self/status', 'latin1')
  } catch {
    // Other systems have no such files, and Node's permission model may forbid them.
    return []
  }
  const numberAfter = (name: string): number =>
    Number(new RegExp(`^${name}:?\\s+(\\d+)`, 'm').exec(text)?.[1])
  return RESOURCE_LIMITS.map(([limit, use]) => ({
    used: numberAfter(use) * KiB,
    limit: numberAfter(limit),
    isHard: true,
  })).filter(({ limit }) => limit > 0)
}
