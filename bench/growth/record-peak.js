// @ts-check
// Loaded ahead of the command, to write its peak resident bytes to the file that PEAK_FILE names.
// It asks /proc, because on Linux `resourceUsage().maxRSS` starts from the size of the parent.
import { readFileSync, writeFileSync } from 'node:fs'

process.on('exit', () => {
  const kibibytes = /^VmHWM:\s*(\d+)/m.exec(readFileSync('/proc/self/status', 'utf8'))?.[1]
  writeFileSync(String(process.env.PEAK_FILE), String(1024 * Number(kibibytes)))
})
