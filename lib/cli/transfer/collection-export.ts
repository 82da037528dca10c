// Turns collections and queues into the items of an export. Index entries are not written, because
// an import makes them from the records. Nor is work that is under way: a program begins a build or
// a migration again, and what is being dropped is as good as gone.
import type { Source } from '../../collections/queries.js'
import { EXPIRY_INDEX } from '../../engine/index.js'
import { quote } from '../../errors.js'
import type { Definition } from '../../indexing/definition.js'
import { definitionsIn, migrationsIn, SavedCollection } from '../collections/saved-collection.js'
import type { RangeFlags } from '../keys.js'
import { note } from '../output.js'
import type { ExportItem } from './records.js'

export { sourceOfStream } from '../collections/saved-collection.js'

/** Yields each collection's definition, and then its records or jobs. */
export function* allCollections(source: Source): Generator<ExportItem> {
  for (const definition of definitionsIn(source)) {
    const { name: collection, state } = definition
    if (state !== 'live') continue
    yield { collection, definition: exportedDefinition(source, definition) }
    yield* oneCollection(source, collection, {})
  }
}

/** Checks the name and the flags, and then yields the records or jobs that they choose. */
export function oneCollection(
  source: Source,
  collection: string,
  flags: RangeFlags,
): Iterable<ExportItem> {
  const saved = new SavedCollection(source, collection)
  const records = saved.range(flags)
  return (function* () {
    for (const record of records) {
      yield saved.definition.isQueue ? { collection, job: record } : { collection, record }
    }
  })()
}

function exportedDefinition(source: Source, definition: Definition): object {
  const { name, key, expires, isQueue } = definition
  if (isQueue) return { queue: true }
  const noteUnfinished = (what: string, own: string): void =>
    note(
      `pactdb: note: The ${what} ${quote(own)} of ${quote(name)} is not finished, so it is left ` +
        'out. After an import, its program begins it again.',
    )
  const indexes = []
  for (const { state, ...index } of definition.indexes) {
    if (index.name === EXPIRY_INDEX) continue
    if (state === 'readable') indexes.push(index)
    if (state === 'write-only') noteUnfinished('index', index.name)
  }
  const migrations = []
  for (const migration of migrationsIn(source, name)) {
    if (migration.done) migrations.push(migration.name)
    else noteUnfinished('migration', migration.name)
  }
  return { key, ...(expires !== undefined && { expires }), indexes, migrations }
}
