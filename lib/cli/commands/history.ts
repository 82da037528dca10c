import type { Command } from 'commander'
import {
  formatPosition,
  isDeletion,
  isSamePosition,
  keyOf,
  type KeptSpan,
  type Key,
  type Position,
} from '../../engine/index.js'
import { codeOf, quote } from '../../errors.js'
import { historyCommand, type CommonFlags } from '../arguments.js'
import { EXIT, Failure } from '../failure.js'
import {
  commitsOfCollection,
  historyToJson,
  historyToLines,
  keyFilter,
  printCommit,
  type ListedCommit,
} from '../history-output.js'
import { hexOption, parseCount, withBoundOptions, type RangeFlags } from '../keys.js'
import { flush, printLines, showProgress, stdoutIsTerminal, warn } from '../output.js'
import { positionArgument, timeArgument } from '../times.js'

/** Output is flushed once in this many commits, so that a rare match does not wait for the end. */
const FLUSH_STEP = 4096

interface Flags extends CommonFlags, RangeFlags {
  since?: Date
  until?: Date
  after?: Position
  minDeletes?: number
}

/** Adds `pactdb history`, which prints what a history keeps, and streams its commits. */
export function addHistory(program: Command): void {
  const command = historyCommand(
    program,
    'history',
    'print the span that history keeps, and its commits, oldest first',
    [
      'pactdb history ./data --limit 0',
      'pactdb history ./data --min-deletes 100',
      'pactdb history ./data --since 2026-12-01T09:00Z --until 2026-12-01T10:00Z --prefix order:',
      'pactdb history /mnt/other/shop --json',
    ],
  )
    .option('--since <time>', 'only commits at or after this time, with its zone', timeArgument)
    .option('--until <time>', 'only commits at or before this time', timeArgument)
    .option('--after <position>', 'only commits after this position', positionArgument)
    .option('--min-deletes <count>', 'only commits that delete this many keys or more', parseCount)
  withBoundOptions(command)
    .addOption(commitsOfCollection())
    .option('--limit <count>', 'at most this many commits; with 0, only the span', parseCount)
    .addOption(hexOption('keys are given as hexadecimal bytes, and so shown except in JSON'))
    .action(history)
}

async function history(directory: string, flags: Flags): Promise<void> {
  const { json, since, until, after } = flags
  if (since !== undefined && until !== undefined && since > until) {
    throw new Failure(EXIT.usage, 'The time of --since is later than that of --until.')
  }
  const { keptHistory } = await import('../engine.js')
  const kept = await keptHistory(directory, flags.encryption)
  if (kept === undefined) {
    const message = `${quote(directory)} keeps no history. Its program turns that on with the history option of open().`
    throw new Failure(EXIT.historyGone, message)
  }
  await printLines(json ? [historyToJson(kept)] : historyToLines(kept))
  if (kept.spans.length > 1) warn('The commits between one span and the next were lost.')

  let { damage } = kept
  let left = flags.limit ?? Infinity
  for (const [span, start] of spansAfter(kept.spans, after)) {
    if (left === 0 || !(await flush())) break
    try {
      for await (const commit of matchingCommits(span, start, flags)) {
        const isOpen = await printCommit(commit, flags)
        if (--left === 0 || !isOpen) break
      }
    } catch (error) {
      // A later span has its own base copy, so damage to this one does not hide it.
      if (!(error instanceof Error) || codeOf(error) !== 'PACT_CORRUPT') throw error
      damage ??= error
    }
  }
  if (damage !== undefined) throw damage
}

/** Pairs each span that is to be read with the position to read on from. */
function spansAfter(spans: readonly KeptSpan[], after?: Position): [KeptSpan, Position][] {
  const whole = spans.map((span): [KeptSpan, Position] => [span, span.oldest])
  if (after === undefined) return whole
  // Within a span, the reader itself refuses a position of another branch.
  const index = spans.findLastIndex(
    ({ oldest, newest }) =>
      isSamePosition(after, newest) ||
      (oldest.number <= after.number &&
        after.number < newest.number &&
        oldest.epoch.counter <= after.epoch.counter),
  )
  if (index >= 0) return [[spans[index], after], ...whole.slice(index + 1)]
  const message = `The position ${formatPosition(after)} is not kept, or belongs to another store or branch.`
  throw new Failure(EXIT.historyGone, message)
}

/** Yields a span's commits that meet the flags, each with only its keys within the bounds. */
async function* matchingCommits(
  span: KeptSpan,
  start: Position,
  flags: Flags,
): AsyncGenerator<ListedCommit> {
  const isShown = keyFilter(flags)
  const [since, until] = [flags.since?.getTime() ?? -Infinity, flags.until?.getTime() ?? Infinity]
  if (span.newest.time < since) return
  let last = start
  for await (const { position, versions } of span.commits(start)) {
    const before = last
    last = position
    if (position.time > until) return
    if (position.number % FLUSH_STEP === 0) {
      if (!(await flush())) return
      // Output that is piped may go to a pager, and a progress bar would be drawn over that.
      if (stdoutIsTerminal) {
        showProgress('history', position.number - start.number, span.newest.number - start.number)
      }
    }
    if (position.time < since) continue

    const [puts, deletes]: Key[][] = [[], []]
    for (const { bytes, at } of versions) {
      const key = keyOf(bytes, at)
      if (isShown(key)) (isDeletion(bytes, at) ? deletes : puts).push(key)
    }
    if (puts.length + deletes.length === 0 || deletes.length < (flags.minDeletes ?? 0)) continue
    yield { position, before, puts, deletes }
  }
}
