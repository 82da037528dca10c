// @ts-check
import { readFileSync } from 'node:fs'

/** This asks /proc, because on Linux `resourceUsage().maxRSS` starts from the size of the parent. */
export function peakResidentBytes() {
  return 1024 * Number(/^VmHWM:\s*(\d+)/m.exec(readFileSync('/proc/self/status', 'utf8'))?.[1])
}
