// Puts the definitions, records and jobs of an import into a store, within the loader's transactions.
// Each is one step, which reads the saved definition as any writer does. So every index is kept,
// whatever the program that shares the store does meanwhile.
import type { Store } from '../../api/store.js'
import type { Transaction } from '../../api/transaction.js'
import { isRecord } from '../../base/plain-objects.js'
import { definitionIn, indexNamed, save } from '../../collections/catalog.js'
import { checkAgrees, openCollection } from '../../collections/open.js'
import { isLive } from '../../collections/queries.js'
import { defineQueue } from '../../collections/queue/jobs.js'
import { draftOf, hasExpired, putRecord, SavedLayout } from '../../collections/records.js'
import { describeTuple, type Key, type Step } from '../../engine/index.js'
import { quote } from '../../errors.js'
import {
  checkName,
  defineCollection,
  defineIndex,
  isSameFields,
  withIndex,
  type Definition,
  type IndexDefinition,
} from '../../indexing/definition.js'
import { migrationKey, rangeOf } from '../../indexing/keys.js'
import type { Layout } from '../../indexing/layout.js'
import { progressVersion } from '../../indexing/progress.js'
import { accessOf } from '../../store/access.js'
import { asUsage } from '../collections/arguments.js'
import { splitJob } from '../collections/jobs.js'
import { cannotAddJob } from '../collections/operations.js'
import { checkLive, migrationsIn } from '../collections/saved-collection.js'
import { EXIT, Failure } from '../failure.js'
import { unlessAborted } from '../interrupt.js'
import { InvalidInput } from '../json/errors.js'
import { checkColumns, checkHasKey } from './csv/check-columns.js'
import type { CollectionItem, Column } from './records.js'

/** What became of a record or a job. */
export interface Placed {
  readonly key: Key
  /** True if a record that has not expired had the key. */
  readonly isDuplicate: boolean
  /** True if the record's own time has passed, so that no read will find it. */
  readonly hasExpired: boolean
  /** Names the record for a message. */
  describe(): string
}

/** Writes the items that belong to collections. */
export class CollectionLoader {
  readonly #db: Store
  readonly #replaces: boolean
  readonly #layouts = new Map<string, SavedLayout>()
  /** The definitions in the input that have indexes which the store's own lack. */
  readonly #toBuild: Definition[] = []
  #checkedColumns: readonly Column[] | undefined

  /** Unless it `replaces`, a duplicate is not written. */
  constructor(db: Store, replaces: boolean) {
    this.#db = db
    this.#replaces = replaces
  }

  /** Resolves with `undefined` for an item that is no record or job. Throws `InvalidInput` for a bad one. */
  put(tx: Transaction, item: CollectionItem): Promise<Placed | undefined> {
    const steps = accessOf(this.#db).stepsOf(tx)
    return steps.write(() => (step) => this.#putItem(step, item))
  }

  /** Builds the indexes that the input defines, and that a collection which was already there lacks. */
  async buildMissingIndexes(signal: AbortSignal): Promise<void> {
    for (const definition of this.#toBuild) {
      await unlessAborted(signal, () => openCollection(accessOf(this.#db), definition))
    }
  }

  #putItem(step: Step, item: CollectionItem): Placed | undefined {
    if ('keyFields' in item) prepareTarget(step, item)
    else if ('definition' in item) {
      const exported = parseDefinition(item.collection, item.definition)
      const saved = define(step, exported)
      const isBuilt = ({ name }: IndexDefinition) => indexNamed(saved, name)?.state === 'readable'
      if (!exported.definition.indexes.every(isBuilt)) this.#toBuild.push(exported.definition)
    } else {
      const layout = this.#layoutFor(step, item)
      if ('columns' in item) checkHasKey(layout, item.record)
      return this.#putRecords(step, layout, 'job' in item ? splitJob(item.job) : [item.record])
    }
    return undefined
  }

  #layoutFor(step: Step, item: CollectionItem): Layout {
    const name = item.collection
    let saved = this.#layouts.get(name)
    if (saved === undefined) {
      saved = new SavedLayout(checked(() => checkName(name, 'name of a collection')))
      this.#layouts.set(name, saved)
    }
    const layout = saved.find(step)
    if (layout === undefined) {
      throw new InvalidInput(
        `The store has no collection ${quote(name)}, and the input has not defined it. For the ` +
          'records of one collection, pass --collection.',
      )
    }
    const { isQueue } = checkLive(name, layout.definition)
    if (isQueue && !('job' in item)) throw cannotAddJob(name)
    if (!isQueue && 'job' in item) throw new InvalidInput(`${quote(name)} is not a queue.`)
    if ('columns' in item && item.columns !== this.#checkedColumns) {
      checkColumns(this.#db, layout.definition, item.columns)
      this.#checkedColumns = item.columns
    }
    return layout
  }

  #putRecords(step: Step, layout: Layout, records: readonly unknown[]): Placed {
    const drafts = records.map((record) => draftOf(layout, step.codec, record))
    const { key, stored } = drafts[0]
    const isDuplicate = isLive(step, layout, step.getForUpdate(key))
    if (!isDuplicate || this.#replaces) {
      for (const draft of drafts) putRecord(step, layout, draft, false)
    }
    const describe = (): string => {
      const parts = layout.records.partsOf(key)
      const shown = describeTuple(layout.definition.isQueue ? parts.slice(0, 1) : parts)
      return `${shown} of ${layout.records.subject}`
    }
    return { key, isDuplicate, hasExpired: hasExpired(step, layout, stored), describe }
  }
}

/** Checks the collection that `--collection` names against `--key`, or makes it. */
function prepareTarget(step: Step, target: Extract<CollectionItem, { keyFields: unknown }>): void {
  const { collection: name, keyFields: key } = target
  asUsage(() => checkName(name, 'name of a collection'))
  const saved = definitionIn(step, name)
  if (saved === undefined && key !== undefined) {
    const definition = asUsage(() => defineCollection(name, { key }))
    return save(step, definition)
  }
  const live = checkLive(name, saved, ' To make it, name its key with --key FIELD.')
  if (live.isQueue) throw cannotAddJob(name)
  if (key === undefined || isSameFields(key, live.key)) return
  const message = `The key of ${quote(name)} is ${quote(live.key.join(','))}. Leave --key out.`
  throw new Failure(EXIT.notAStore, message)
}

/** A definition as an export has it. */
interface Exported {
  readonly definition: Definition
  /** The names of the finished migrations. */
  readonly migrations: readonly string[]
}

/**
 * Saves a definition, or checks it against the one that is there. Returns the one that is in force.
 */
function define(step: Step, { definition, migrations }: Exported): Definition {
  const { name } = definition
  const saved = definitionIn(step, name)
  if (saved === undefined) save(step, definition)
  else checkAgrees(checkLive(name, saved), definition)
  if (saved?.expires !== undefined && definition.expires === undefined) {
    throw new Failure(
      EXIT.notAStore,
      `In the store, the records of ${quote(name)} expire by ${quote(saved.expires)}, and in the ` +
        'export they do not. If they should, use export and import with --collection.',
    )
  }
  takeMigrations(step, name, migrations)
  return saved ?? definition
}

/** A migration may count as done only if every record has been through it, the store's and the input's. */
function takeMigrations(step: Step, name: string, migrations: readonly string[]): void {
  const ahead = migrationsIn(step, name).find((own) => !migrations.includes(own.name))
  if (ahead !== undefined) {
    throw new Failure(
      EXIT.notAStore,
      `The store has run the migration ${quote(ahead.name)} of ${quote(name)}, and the export has ` +
        'not, so its records would never be migrated. Import it into a new store, and let your ' +
        'program migrate that.',
    )
  }
  if (step.cursor(rangeOf('record', name), false).next() !== undefined) return
  for (const key of migrations.map((migration) => migrationKey(name, migration))) {
    step.write(key, progressVersion(key, { done: true }))
  }
}

function parseDefinition(name: string, json: unknown): Exported {
  return checked(() => {
    if (isRecord(json) && json.queue === true) {
      membersOf(json, ['queue'])
      return { definition: defineQueue(name), migrations: [] }
    }
    const members = membersOf(json, ['key', 'expires', 'indexes', 'migrations'])
    const { key, expires, indexes = [], migrations = [] } = members
    if (!Array.isArray(indexes) || !Array.isArray(migrations)) {
      throw new TypeError('The "indexes" and "migrations" of a definition must be arrays')
    }
    let definition = defineCollection(name, { key, expires })
    for (const index of indexes) {
      const options = membersOf(index, ['name', 'on', 'unique', 'each'])
      definition = withIndex(definition, defineIndex(options.name, options, 'readable'))
    }
    return { definition, migrations: migrations.map((it) => checkName(it, 'name of a migration')) }
  })
}

/** A member that is unknown may be a rule of a later release, which must not be lost in silence. */
function membersOf(json: unknown, known: readonly string[]): Record<string, unknown> {
  if (!isRecord(json)) throw new TypeError('A definition, and each index in it, must be an object')
  const other = Object.keys(json).find((name) => !known.includes(name))
  if (other === undefined) return json
  throw new TypeError(`The definition has ${quote(other)}. If a newer pactdb wrote it, upgrade`)
}

/** Runs a check whose `TypeError` is about the input. */
function checked<T>(check: () => T): T {
  try {
    return check()
  } catch (error) {
    throw error instanceof TypeError ? new InvalidInput(`${error.message}.`) : error
  }
}
