import type { Command } from 'commander'
import { forShell } from '../advice.js'
import { historyCommand, type CommonFlags } from '../arguments.js'
import { EXIT, Failure } from '../failure.js'
import { count, onProgress, report } from '../output.js'

/** Adds `pactdb verify`, which reads a whole store or history, and lists any damage. */
export function addVerify(program: Command): void {
  historyCommand(program, 'verify', 'check every checksum, value and index, and change nothing', [
    'pactdb verify ./data',
    'pactdb verify ./backups/monday --json',
    'pactdb verify /mnt/other/shop-history --key-file store.key',
  ]).action(check)
}

async function check(directory: string, flags: CommonFlags): Promise<void> {
  const { verify } = await import('../../index.js')
  const options = { onProgress, encryption: flags.encryption }
  const { ok, problems: found, tornBytes = 0 } = await verify(directory, options)
  const problems = found.map((problem) => ({ ...problem, message: forShell(problem) }))
  const lines = ok ? ['No damage found.'] : problems.map(({ message }) => message)
  if (tornBytes > 0) {
    lines.push(`A torn tail of ${count(tornBytes, 'byte')} is left for the next writer to trim.`)
  }
  await report(flags, { ok, problems, tornBytes }, lines)
  if (!ok) throw new Failure(EXIT.damaged, `Found ${count(problems.length, 'problem')}.`)
}
