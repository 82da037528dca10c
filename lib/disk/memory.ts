import { readFileSync } from 'node:fs'
import { totalmem } from 'node:os'
import { KiB } from '../base/limits.js'

/** How many bytes of some kind of memory the process uses, and how many it may use. */
export interface MemoryUse {
  readonly used: number
  readonly limit: number
  /** True if an allocation past the limit fails. Past a soft limit, the system may swap instead. */
  readonly isHard: boolean
}

/**
 * Linux's `ulimit -d` and `ulimit -v`. Each pair is the limit's name in `/proc/self/limits`, and
 * the name of the use that it limits in `/proc/self/status`.
 */
const RESOURCE_LIMITS = [
  ['Max data size', 'VmData'],
  ['Max address space', 'VmSize'],
]

/**
 * Measures the process's memory against the limits of the machine, the container and the process,
 * and returns the use that is nearest to its limit. Returns `undefined` if the system cannot tell
 * just now.
 */
export function memoryUse(): MemoryUse | undefined {
  let used: number
  try {
    used = process.memoryUsage.rss()
  } catch {
    // On Linux, `rss()` opens a file, which fails without `/proc` or a free file descriptor.
    return undefined
  }
  // If no container sets a limit, Node returns 0 or a huge number.
  const limit = Math.min(process.constrainedMemory() || Infinity, totalmem())
  const uses = [{ used, limit, isHard: false }, ...resourceUses()]
  return uses.reduce((a, b) => (a.used / a.limit < b.used / b.limit ? b : a))
}

/** Returns a use for each `ulimit` that is set. "unlimited" parses as `NaN`, and so is left out. */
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
