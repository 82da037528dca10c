import { messageOf } from '../../errors.js'
import type { WriteFlags } from '../arguments.js'
import { storeExists } from '../engine.js'
import { exitCodeOf, Failure } from '../failure.js'
import { hearSignals, unlessAborted } from '../interrupt.js'
import { count, flush, report, showProgress } from '../output.js'
import { withWriter } from '../stores.js'
import { findSource, type SourceFlags } from './find-source.js'
import {
  DuplicateKey,
  emptyTally,
  Loader,
  rehearse,
  type DuplicateRule,
  type Tally,
} from './loader.js'
import type { InputRecord, Source } from './records.js'
import { ID_FIELD } from './text/document-key.js'

export interface ImportFlags extends WriteFlags, SourceFlags {
  onDuplicate: DuplicateRule
}

export async function runImport(
  directory: string,
  file: string,
  flags: ImportFlags,
  signal: AbortSignal,
): Promise<void> {
  const { mirror } = flags
  const source = await findSource(file, mirror ? [directory, mirror] : [directory], flags)
  const hadStore = await storeExists(directory, mirror)
  let loader: Loader | undefined
  try {
    const nextGroup = groupsOf(source, signal)
    const held = hadStore ? [] : await rehearse(nextGroup, flags)
    signal.throwIfAborted()
    const tally = await withWriter(directory, { ...flags, create: true }, async (db) => {
      loader = new Loader(db, flags)
      await loader.add(held.splice(0))
      for (let group = await nextGroup(); group; group = await nextGroup()) {
        await loader.add(group)
        const share = source.share?.()
        if (share === undefined)
          showProgress('import', loader.committed.records, undefined, 'records')
        else showProgress('import', share, 1)
      }
      await loader.commit()
      return loader.committed
    })
    await report(flags, { complete: true, ...tally }, describeImport(tally))
  } catch (cause) {
    const isMade = !hadStore && (await storeExists(directory, mirror).catch(() => false))
    const stop: Stop = {
      cause,
      committed: loader?.committed ?? emptyTally(),
      uncertain: loader?.uncertain,
      store: hadStore ? 'as before' : isMade ? 'made' : 'not made',
    }
    // A failure to print must not hide how far it got.
    const data = { complete: false, ...stop.committed, uncertain: stop.uncertain }
    await Promise.allSettled([report(flags, data).then(flush)])
    const message = `${messageOf(cause)} ${describeStop(stop, flags.onDuplicate)}${nedbAdvice(cause, flags)}`
    throw new Failure(exitCodeOf(cause), message, { cause })
  } finally {
    await source.close()
  }
}

/** NeDB repeats a document's id for each change to it. */
function nedbAdvice(cause: unknown, { key, format }: ImportFlags): string {
  const isRepeatedId = cause instanceof DuplicateKey && !cause.isCollision
  const mayBeNedb = isRepeatedId && key === ID_FIELD && format === undefined
  return mayBeNedb ? ' If this is a file of NeDB, pass --format nedb instead.' : ''
}

function groupsOf(source: Source, signal: AbortSignal) {
  const groups = source.records()[Symbol.asyncIterator]()
  return async (): Promise<Iterable<InputRecord> | undefined> => {
    const next = await unlessAborted(signal, () => groups.next())
    // Ctrl-C ends the producer of a pipe too, and that end is seen before the signal.
    await hearSignals()
    signal.throwIfAborted()
    return next.done ? undefined : next.value
  }
}

export function describeImport(tally: Tally): string {
  const { records, added, replaced, skipped } = tally
  if (added === records) return `Imported ${count(records, 'record')}.`
  const duplicates = count(replaced + skipped, 'duplicate')
  return (
    `Read ${count(records, 'record')}: added ${count(added, 'key')}, and ` +
    `${replaced > 0 ? 'replaced the values of' : 'skipped'} ${duplicates}.`
  )
}

export interface Stop {
  readonly cause: unknown
  readonly committed: Tally
  readonly uncertain: Tally | undefined
  readonly store: 'as before' | 'made' | 'not made'
}

const CHOICE = '--on-duplicate skip to keep the earlier value, or replace to keep the later'

/** How far a failed import got, and how to go on. */
export function describeStop(stop: Stop, rule: DuplicateRule): string {
  const { committed, uncertain, store } = stop
  const isDuplicate = stop.cause instanceof DuplicateKey
  if (committed.records === 0 && uncertain === undefined) {
    const state = {
      'as before': 'the store is as it was',
      made: 'the new store is empty',
      'not made': 'no store was made',
    }
    return `Nothing was imported, and ${state[store]}.${isDuplicate ? ` Pass ${CHOICE}.` : ''}`
  }
  const sure = committed.records === 0 ? 'Nothing is sure to be' : `${firstOf(committed)} is`
  const rest = uncertain
    ? `The batch through ${String(uncertain.through)} is there either whole or not at all`
    : 'Nothing after that is'
  const flag = rule === 'error' ? ` with ${isDuplicate ? CHOICE : '--on-duplicate skip'}` : ''
  return `${sure} in the store. ${rest}. To go on, import the whole input again${flag}.`
}

function firstOf({ records, through }: Tally): string {
  return `The input through ${String(through)} (${count(records, 'record')})`
}
