// `pactdb import`: reads a source, and commits its records in batches.
//
// The store always holds a whole number of batches from the start of the input, and every failure
// says how many. Where there is no store yet, the first batch is checked before one is made, so
// that bad input leaves nothing behind.
import { messageOf } from '../../errors.js'
import type { WriteFlags } from '../arguments.js'
import { storeExists } from '../engine.js'
import { exitCodeOf, Failure } from '../failure.js'
import { runSignalHandlers, unlessAborted } from '../interrupt.js'
import { count, flush, report, showProgress } from '../output.js'
import { withWriter } from '../stores.js'
import { CSV_NAME, findSource, type SourceFlags } from './find-source.js'
import {
  DuplicateKey,
  zeroCounts,
  Loader,
  dryRunFirstBatch,
  type DuplicateRule,
  type ImportCounts,
} from './loader.js'
import { BadRecord, type InputRecord, type Source } from './records.js'
import { ID_FIELD } from './text/document-key.js'

const CHOICE = '--on-duplicate skip to keep the earlier value, or replace to keep the later'

/** All the flags of `import`. */
export interface ImportFlags extends WriteFlags, SourceFlags {
  onDuplicate: DuplicateRule
}

/**
 * Imports `file` into the store in `directory`, and prints the counts. Stops when `signal` aborts.
 */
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
  let isBuilding = false
  try {
    const nextGroup = groupsOf(recordsOf(source, flags), signal)
    const firstRecords = hadStore ? [] : await dryRunFirstBatch(nextGroup, flags, signal)
    signal.throwIfAborted()
    const options = { ...flags, create: true, signal }
    const counts = await withWriter(directory, options, async (db, isShared) => {
      loader = new Loader(db, flags, { isShared, signal })
      await loader.add(firstRecords.splice(0))
      for (let group = await nextGroup(); group; group = await nextGroup()) {
        await loader.add(group)
        const share = source.share?.()
        if (share === undefined)
          showProgress('import', loader.committed.records, undefined, 'records')
        else showProgress('import', share, 1)
      }
      await loader.commit()
      isBuilding = true
      await loader.buildMissingIndexes()
      isBuilding = false
      return loader.committed
    })
    await report(
      flags,
      { complete: true, ...counts },
      describeImport(counts) + describeExpired(counts),
    )
  } catch (cause) {
    const isMade = !hadStore && (await storeExists(directory, mirror).catch(() => false))
    const failed: FailedImport = {
      cause,
      committed: loader?.committed ?? zeroCounts(),
      uncertain: loader?.uncertain,
      isBuilding,
      store: hadStore ? 'as before' : isMade ? 'made' : 'not made',
    }
    // An error from printing is ignored, so that it cannot replace the message about how far the
    // import got.
    const data = { complete: false, ...failed.committed, uncertain: failed.uncertain }
    await Promise.allSettled([report(flags, data).then(flush)])
    const message = `${messageOf(cause)} ${describeFailure(failed, flags.onDuplicate)}${nedbAdvice(cause, flags)}${csvAdvice(cause, file, flags)}`
    throw new Failure(exitCodeOf(cause), message, { cause })
  } finally {
    await source.close()
  }
}

/**
 * Suggests `--format nedb` for a repeated `_id`, since NeDB writes a document again for each
 * change.
 */
function nedbAdvice(cause: unknown, { key, format }: ImportFlags): string {
  const isRepeatedId = cause instanceof DuplicateKey && !cause.isCollision
  const mayBeNedb = isRepeatedId && key === ID_FIELD && format === undefined
  return mayBeNedb ? ' If this is a file of NeDB, pass --format nedb instead.' : ''
}

function csvAdvice(cause: unknown, file: string, { collection }: ImportFlags): string {
  const mayBeCsv = cause instanceof BadRecord && collection === undefined && CSV_NAME.test(file)
  return mayBeCsv ? ' To import CSV, name a collection with --collection.' : ''
}

/** Yields the source's records. With `--collection`, the collection itself comes first. */
async function* recordsOf(
  source: Source,
  flags: ImportFlags,
): AsyncGenerator<Iterable<InputRecord>> {
  const { collection, key } = flags
  if (collection !== undefined) {
    const target = { collection, keyFields: key?.split(',') }
    const place = (): string => 'the start'
    yield [{ size: 0, read: () => target, place, end: place }]
  }
  yield* source.records()
}

/** Returns a function that reads the next group of records, and gives `undefined` at the end. */
function groupsOf(groups: AsyncIterator<Iterable<InputRecord>>, signal: AbortSignal) {
  return async (): Promise<Iterable<InputRecord> | undefined> => {
    const next = await unlessAborted(signal, () => groups.next())
    // Ctrl-C also ends the program that feeds a pipe, and Node sees the end of the input before the
    // signal. That end must not be taken for a complete input.
    await runSignalHandlers()
    signal.throwIfAborted()
    return next.done ? undefined : next.value
  }
}

function describeImport(counts: ImportCounts): string {
  const { records, added, replaced, skipped, collections } = counts
  const defined =
    collections === undefined ? '' : ` and the definitions of ${count(collections, 'collection')}`
  if (added === records) return `Imported ${count(records, 'record')}${defined}.`
  const duplicates = count(replaced + skipped, 'duplicate')
  return (
    `Read ${count(records, 'record')}${defined}: added ${count(added, 'key')}, and ` +
    `${replaced > 0 ? 'replaced the values of' : 'skipped'} ${duplicates}.`
  )
}

function describeExpired({ expired }: ImportCounts): string {
  if (expired === undefined) return ''
  return ` ${expired.toLocaleString('en-US')} had expired already, and will not be found.`
}

/** What is known after an import has failed. */
interface FailedImport {
  readonly cause: unknown
  readonly committed: ImportCounts
  /** The counts that apply if the last batch reached the disk, when that is unknown. */
  readonly uncertain: ImportCounts | undefined
  /** True if the last batch had committed, and an index was being built. */
  readonly isBuilding: boolean
  readonly store: 'as before' | 'made' | 'not made'
}

/** Says how far a failed import got, and how to go on. */
function describeFailure(failed: FailedImport, rule: DuplicateRule): string {
  const { committed, uncertain, store } = failed
  if (failed.isBuilding) {
    return (
      `The whole input (${count(committed.records, 'record')}) is in the store, but an index that ` +
      'it defines was not built. Your program builds it when it opens the collection.'
    )
  }
  const isDuplicate = failed.cause instanceof DuplicateKey
  if (committed.through === undefined && uncertain === undefined) {
    const state = {
      'as before': 'the store is as it was',
      made: 'the new store is empty',
      'not made': 'no store was made',
    }
    return `Nothing was imported, and ${state[store]}.${isDuplicate ? ` Pass ${CHOICE}.` : ''}`
  }
  const sure =
    committed.through === undefined ? 'Nothing is sure to be' : `${firstOf(committed)} is`
  const rest = uncertain
    ? `The batch through ${String(uncertain.through)} is there either whole or not at all`
    : 'Nothing after that is'
  const flag = rule === 'error' ? ` with ${isDuplicate ? CHOICE : '--on-duplicate skip'}` : ''
  return `${sure} in the store. ${rest}. To go on, import the whole input again${flag}.`
}

function firstOf({ records, through }: ImportCounts): string {
  return `The input through ${String(through)} (${count(records, 'record')})`
}
