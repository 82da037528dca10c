import type { Command } from 'commander'
import type { ChangeIterator } from '../../api/history.js'
import {
  ALL_KEYS,
  formatPosition,
  parsePosition,
  type Key,
  type Position,
} from '../../engine/index.js'
import { codeOf, quote } from '../../errors.js'
import { storeCommand, type CommonFlags } from '../arguments.js'
import { EXIT, Failure } from '../failure.js'
import {
  commitsOfCollection,
  keyFilter,
  printCommit,
  type ListedCommit,
} from '../history-output.js'
import { hexOption, parseCount, withBoundOptions, type RangeFlags } from '../keys.js'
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
    'pactdb watch ./data --collection orders',
    'pactdb watch ./data --after 00000003-0000000f1a40-5f0c9a1e7b3d2c48',
  ]).option('--after <position>', 'begin after this position, from history', positionArgument)
  withBoundOptions(command)
    .addOption(commitsOfCollection())
    .option('--limit <count>', 'end after this many commits', parseCount)
    .addOption(hexOption('keys are given as hexadecimal bytes, and so shown except in JSON'))
    .action(watch)
}

async function watch(directory: string, flags: Flags): Promise<void> {
  const isShown = keyFilter(flags)
  const { accessOf } = await import('../../store/access.js')
  const { followRange } = await import('../../store/watcher.js')
  await withLiveView(directory, flags, async (db) => {
    // The feed has no bounds, because a commit is printed with the position of the one before it.
    const after = flags.after && formatPosition(flags.after)
    const feed = followRange(accessOf(db).feed, ALL_KEYS, { after }, (key) => key)
    note(`Watching ${quote(directory)} after ${feed.position}. Ctrl-C ends it.`)
    let left = flags.limit ?? Infinity
    if (left === 0) return
    for await (const commit of commitsWithin(isShown, feed)) {
      await printCommit(commit, flags)
      if (!(await flush()) || --left === 0) return
    }
  })
}

/** Yields the commits that have keys to show, each with only those. */
async function* commitsWithin(
  isShown: (key: Key) => boolean,
  feed: ChangeIterator,
): AsyncGenerator<ListedCommit> {
  let before = positionOf(feed.position)
  try {
    for await (const commit of feed) {
      const position = { ...positionOf(commit.position), time: commit.time.getTime() }
      const [puts, deletes]: Key[][] = [[], []]
      for (const { key, value } of commit.changes) {
        if (isShown(key)) (value === undefined ? deletes : puts).push(key)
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
