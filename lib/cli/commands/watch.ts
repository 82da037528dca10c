import type { Command } from 'commander'
import type { ChangeIterator } from '../../api/history.js'
import {
  contains,
  encodeKey,
  encodeRange,
  formatPosition,
  parsePosition,
  type Key,
  type KeyRange,
  type Position,
} from '../../engine/index.js'
import { codeOf, quote } from '../../errors.js'
import { storeCommand, type CommonFlags } from '../arguments.js'
import { EXIT, Failure } from '../failure.js'
import { printCommit, type ListedCommit } from '../history-output.js'
import { hexOption, parseCount, rangeOf, withBoundOptions, type RangeFlags } from '../keys.js'
import { flush, note } from '../output.js'
import { withLiveView } from '../stores.js'
import { positionArgument } from '../times.js'

interface Flags extends CommonFlags, RangeFlags {
  after?: Position
}

/** Adds `pactdb watch`, which prints commits as `history` does, as they happen. */
export function addWatch(program: Command): void {
  const command = storeCommand(program, 'watch', "print a shared store's commits as they happen", [
    'pactdb watch ./data',
    'pactdb watch ./data --prefix order: --json',
    'pactdb watch ./data --after 00000003-0000000f1a40-5f0c9a1e7b3d2c48',
  ]).option('--after <position>', 'begin after this position, from history', positionArgument)
  withBoundOptions(command)
    .option('--limit <count>', 'end after this many commits', parseCount)
    .addOption(hexOption('keys are given as hexadecimal bytes, and so shown except in JSON'))
    .action(watch)
}

async function watch(directory: string, flags: Flags): Promise<void> {
  const range = encodeRange(rangeOf(flags))
  await withLiveView(directory, flags, async (db) => {
    // The feed has no bounds, because a commit is printed with the position of the one before it.
    const feed = db.changes({
      after: flags.after && formatPosition(flags.after),
      keyEncoding: 'bytes',
    })
    note(`Watching ${quote(directory)} after ${feed.position}. Ctrl-C ends it.`)
    let left = flags.limit ?? Infinity
    if (left === 0) return
    for await (const commit of commitsWithin(range, feed)) {
      await printCommit(commit, flags)
      if (!(await flush()) || --left === 0) return
    }
  })
}

/** Yields the commits that touch a range, each with only its keys in that range. */
async function* commitsWithin(
  range: KeyRange,
  feed: ChangeIterator<unknown, Uint8Array>,
): AsyncGenerator<ListedCommit> {
  let before = positionOf(feed.position)
  try {
    for await (const commit of feed) {
      const position = { ...positionOf(commit.position), time: commit.time.getTime() }
      const [puts, deletes]: Key[][] = [[], []]
      for (const change of commit.changes) {
        const key = encodeKey(change.key)
        if (contains(range, key)) (change.value === undefined ? deletes : puts).push(key)
      }
      if (puts.length + deletes.length > 0) yield { position, before, puts, deletes }
      before = position
    }
  } catch (cause) {
    if (!['PACT_HISTORY_GONE', 'PACT_LIMIT'].includes(codeOf(cause))) throw cause
    const message =
      `The commits after ${feed.position} cannot be shown, because no history keeps them, or that ` +
      'position is of another store. Run the command without --after to watch from now on.'
    throw new Failure(EXIT.historyGone, message, { cause })
  }
}

function positionOf(text: string): Position {
  const position = parsePosition(text)
  if (position === undefined) throw new Error(`The feed gave ${quote(text)} as a position`)
  return position
}
