import { mkdtempSync, rmSync, statSync } from 'node:fs'
import { mkdtemp } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { accepting } from './flags.js'

const isDirectory = (path) => statSync(path, { throwIfNoEntry: false })?.isDirectory()

export const SCRATCH_FLAG = {
  read: accepting('an existing directory', isDirectory),
  default: tmpdir(),
}

/** Returns a maker of directories, none of which outlives this process. */
export function makeScratch(parent) {
  const scratch = mkdtempSync(join(parent, 'pactdb-bench-'))
  // A child that was killed a moment ago may still make one more file.
  process.on('exit', () => rmSync(scratch, { recursive: true, force: true, maxRetries: 3 }))
  process.on('SIGINT', () => process.exit(130))
  process.on('SIGTERM', () => process.exit(143))
  return () => mkdtemp(join(scratch, 'store-'))
}
