// Lists what a history keeps, for a store that is not open in this process or for a history
// directory alone. It changes nothing, loads no objects, and works beside a live writer.
import type { Environment } from '../disk/disk.js'
import { quote } from '../errors.js'
import { readCatalog, sizesIn, spansOf, type Span } from '../history/catalog.js'
import { historyError, rethrowWithHistory } from '../history/damage.js'
import { besideRetention, isHistoryDirectory, listHistory } from '../history/directory.js'
import { readStretch } from '../history/files.js'
import { eachCommit, storedCommitsAfter, type Commit } from '../history/kept-commits.js'
import { historyContexts, readerView, summarize, type StoreView } from '../history/store-view.js'
import type { Position } from '../recovery/position.js'
import type { RecoveryContext } from '../recovery/recovery-manager.js'
import { contextFor, type ContextOptions } from './recovery-context.js'

/** States that can be restored: `oldest`, and each commit from there to `newest`. */
export interface KeptSpan extends Omit<Span, 'stretch'> {
  /** Gives the span's commits after a position within it, by default after `oldest`. */
  commits(after?: Position): AsyncGenerator<Commit>
}

/** What a history keeps. */
export interface KeptHistory {
  /** The directory of the history's files. */
  readonly directory: string
  /** The runs of kept commits, oldest first. Any commits between two of them were lost. */
  readonly spans: readonly KeptSpan[]
  readonly bytes: number
  readonly baseBytes: number
  /** The first damage that was met in finding the spans. A span ends before damage to its last file. */
  readonly damage: Error | undefined
}

/** Describes the history of a store, or a history directory. A store with history off has none. */
export async function historyOf(
  environment: Environment,
  location: string,
  options: ContextOptions,
): Promise<KeptHistory | undefined> {
  const context = contextFor(environment, location, options)
  if (await isHistoryDirectory(context)) return describeHistory(context, undefined)
  const summary = await summarize(context).catch((error: unknown) =>
    rethrowWithHistory(context, error),
  )
  if (summary.settings.history === undefined) return undefined
  const store = readerView(context, undefined, summary)
  return describeHistory(historyContexts(store, summary.settings.history)[0], store)
}

async function describeHistory(
  context: RecoveryContext,
  store: StoreView | undefined,
): Promise<KeptHistory> {
  const failure = (error: unknown) =>
    historyError(`${quote(context.directory)} could not be read`, error)
  const read = async (): Promise<KeptHistory> => {
    const listing = await listHistory(context, store?.state.storeId)
    const stretches = await readCatalog(context, listing)
    const damages = stretches.flatMap(({ damage }) => damage ?? [])
    const refusal = damages.find(({ code }) => code !== 'PACT_CORRUPT')
    const found = spansOf(stretches)
    if (refusal !== undefined && found.length === 0) throw refusal
    const spans = listing.stretches.flatMap((files) =>
      found
        .filter(({ stretch }) => stretch === files.id)
        .map((span) => keptSpan(span, (after) => readStretch(context, files, after))),
    )
    const last = spans.at(-1)
    if (store !== undefined && last !== undefined) {
      const commitsAfter = (after: Position) => storedCommitsAfter(store, [context], after)
      const newest = store.state.timeline.position
      // The store's newest data file may have the commits that history still lacks.
      const rest = commitsAfter(last.newest)
      const goesOn = await rest.next().then(
        ({ done }) => done !== true,
        () => false,
      )
      await rest.return(undefined)
      if (goesOn) spans[spans.length - 1] = keptSpan({ oldest: last.oldest, newest }, commitsAfter)
    }
    const damage = listing.damage ?? damages.at(0)
    return {
      directory: context.directory,
      spans,
      ...sizesIn(stretches),
      damage: damage && failure(damage),
    }
  }
  return besideRetention(context, read).catch((error: unknown) => {
    throw failure(error)
  })
}

function keptSpan(
  { oldest, newest }: Omit<Span, 'stretch'>,
  groupsAfter: (after: Position) => ReturnType<typeof readStretch>,
): KeptSpan {
  return {
    oldest,
    newest,
    async *commits(after = oldest) {
      if (after.number >= newest.number) return
      for await (const commit of eachCommit(groupsAfter(after))) {
        yield commit
        if (commit.position.number === newest.number) return
      }
    },
  }
}
