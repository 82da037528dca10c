import type { Command } from 'commander'
import { storeCommand, type CommonFlags } from '../arguments.js'
import { EXIT, Failure } from '../failure.js'
import { findingToJson } from '../log-json.js'
import { findingToLines } from '../log-text.js'
import { count, flush, printLines, printPieces, stdoutIsTerminal } from '../output.js'

/** Adds `pactdb log`, which prints what a store's files hold, even if the store does not open. */
export function addLog(program: Command): void {
  storeCommand(program, 'log', "print the log's entries, or the shadow roots and statuses", [
    'pactdb log ./data | less',
    `pactdb log ./data --json | jq 'select(.type == "prepare")'`,
  ]).action(log)
}

async function log(directory: string, { json, encryption }: CommonFlags): Promise<void> {
  const { inspect } = await import('../engine.js')
  let [damage, isStdoutOpen] = [0, true]
  for await (const finding of inspect(directory, encryption)) {
    if (finding.kind === 'damage') damage++
    if (isStdoutOpen) {
      isStdoutOpen = await (json
        ? printPieces(findingToJson(finding))
        : printLines(findingToLines(finding)))
      // The findings of a version store have no offset. A long read with no output follows them, so
      // they are flushed at once.
      if (stdoutIsTerminal || !('offset' in finding)) await flush()
    }
    // Once the reader has gone, the rest is read only to find damage for the exit code.
    if (!isStdoutOpen && damage > 0) break
  }
  if (damage === 0) return
  const where = isStdoutOpen ? ` in ${count(damage, 'place')}` : ''
  const advice = 'Keep a copy of the directory. Restore a backup, or run pactdb salvage.'
  throw new Failure(EXIT.damaged, `The store is damaged${where}. ${advice}`)
}
