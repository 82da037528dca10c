// Reads a collection or a queue by its saved definition, from an open store or a streamed one. It
// never writes: an expired record is left out, and left to the program's sweeper.
import type { Store } from '../../api/store.js'
import { Binding } from '../../collections/binding.js'
import { definitionIn, indexNamed } from '../../collections/catalog.js'
import { AccessPath, liveRecord, Walk, type Source } from '../../collections/queries.js'
import {
  decodeTuple,
  EXPIRY_INDEX,
  keyOf,
  successor,
  type Cursor,
  type Key,
  type StoreStream,
  type ValueCodec,
  type Version,
} from '../../engine/index.js'
import { quote } from '../../errors.js'
import { checkName, readDefinition, type Definition } from '../../indexing/definition.js'
import { rangeOf } from '../../indexing/keys.js'
import { Tuples, type Layout } from '../../indexing/layout.js'
import { readProgress } from '../../indexing/progress.js'
import { accessOf } from '../../store/access.js'
import { EXIT, Failure } from '../failure.js'
import type { RangeFlags } from '../keys.js'
import { asUsage, KeyArguments } from './arguments.js'
import { joinJob, joinJobs, type Fields } from './jobs.js'

/** The committed objects of an open store. A cursor lasts only while the store does not change. */
export function sourceOf(db: Store): Source {
  const { engine, objects } = accessOf(db)
  return {
    codec: engine.codec.opaque,
    date: engine.clock.date(),
    get: (key) => objects().get(key),
    cursor: (range, reverse) => objects().cursor(range, reverse),
  }
}

/** The objects of a streamed store, in which a `get` is slow. */
export function sourceOfStream(store: StoreStream, codec: ValueCodec): Source {
  return {
    codec,
    date: Date.now(),
    get: (key) => store.cursor({ from: key, to: successor(key) }, false).next(),
    cursor: (range, reverse) => store.cursor(range, reverse),
  }
}

/** The definitions of all collections and queues, in any state, in the order of their names. */
export function definitionsIn(source: Source): Definition[] {
  return Array.from(versionsOf(source.cursor(rangeOf('definition'), false)), readDefinition)
}

/** A migration that has begun. */
export interface Migration {
  readonly name: string
  readonly done: boolean
}

/** A collection's migrations, in the order of their names. */
export function migrationsIn(source: Pick<Source, 'cursor'>, collection: string): Migration[] {
  const cursor = source.cursor(rangeOf('progress', collection, 'migration'), false)
  return Array.from(versionsOf(cursor), (version) => ({
    name: String(decodeTuple(keyOf(version.bytes, version.at).slice(1))?.at(-1)),
    done: readProgress(version).done,
  }))
}

function* versionsOf(cursor: Cursor): Generator<Version> {
  for (let version; (version = cursor.next()) !== undefined;) yield version
}

/** Returns the definition if the collection can be used, and otherwise throws. */
export function checkLive(name: string, saved: Definition | undefined, advice = ''): Definition {
  if (saved?.state === 'live') return saved
  const message =
    saved === undefined
      ? `The store has no collection ${quote(name)}. pactdb collections lists those it has.${advice}`
      : `${quote(name)} is being dropped. If that was cut short, its program finishes it when it next opens the collection.`
  throw new Failure(EXIT.notAStore, message)
}

/** A live collection or queue, as one source shows it. For a queue, each "record" is a whole job. */
export class SavedCollection {
  readonly definition: Definition
  readonly binding: Binding
  readonly layout: Layout
  readonly #source: Source

  constructor(source: Source, name: string) {
    asUsage(() => checkName(name, 'name of a collection'))
    this.definition = checkLive(name, definitionIn(source, name))
    this.binding = new Binding(this.definition, undefined)
    this.layout = this.binding.layout
    this.#source = source
  }

  /** The stored keys that a key argument names. A job has two, with its state first. */
  keysFor(argument: string): Key[] {
    const { records } = this.layout
    const keys = new KeyArguments(this.#source, records)
    if (!this.definition.isQueue) return [keys.key(argument)]
    const id = keys.parts(argument)
    return ['state', 'body'].map((part) => asUsage(() => records.keyFor([...id, part])))
  }

  /** The key of a stored record as users see it: one value, or an array of several. */
  shownKey(key: Key): unknown {
    const parts = this.layout.records.partsOf(key)
    return parts.length === 1 || this.definition.isQueue ? parts[0] : parts
  }

  /** The key of a record that `get` or `range` has given. */
  shownKeyOf(record: Fields): unknown {
    return this.definition.isQueue ? record.id : this.shownKey(this.layout.keyOf(record))
  }

  /** Reads the record with the keys that `keysFor` has given. */
  get(keys: readonly Key[]): Fields | undefined {
    const [record, body] = keys.map((key) => this.#read(key))
    return record && this.definition.isQueue ? joinJob(record, body) : record
  }

  /** Checks the flags, and then yields the records that they choose. */
  range(flags: RangeFlags & { index?: string }): Iterable<Fields> {
    const { index, reverse = false, limit = Infinity } = flags
    const path = this.#pathFor(index)
    const { prefix, subject } = path.tuples
    // A bound on a job has only its id, so that it cannot fall between the job's two records.
    const isById = this.definition.isQueue && index === undefined
    const bounded = isById ? new Tuples(prefix, ['id'], subject) : path.tuples
    const range = new KeyArguments(this.#source, bounded).range(flags)
    const records = recordsOf(new Walk(this.#source, path, { range, reverse }))
    if (!this.definition.isQueue) return firstOf(records, limit)
    return firstOf(isById ? joinJobs(records) : this.#withBodies(records), limit)
  }

  #read(key: Key): Fields | undefined {
    return liveRecord(this.#source, this.layout, this.#source.get(key)) as Fields | undefined
  }

  *#withBodies(states: Iterable<Fields>): Generator<Fields> {
    for (const state of states) {
      yield joinJob(state, this.#read(this.layout.records.keyFor([state.id, 'body'])))
    }
  }

  #pathFor(name: string | undefined): AccessPath {
    if (name === undefined) return new AccessPath(this.binding)
    const state = name === EXPIRY_INDEX ? undefined : indexNamed(this.definition, name)?.state
    if (state === 'readable') return new AccessPath(this.binding, this.layout.index(name))
    const { subject } = this.layout.records
    const message =
      state === 'write-only'
        ? `The index ${quote(name)} of ${subject} is not complete. Its program builds it when it opens the collection.`
        : `${subject} has no index ${quote(name)}. pactdb collections lists those it has.`
    throw new Failure(EXIT.notAStore, message)
  }
}

function* recordsOf(walk: Walk): Generator<Fields> {
  for (let record; (record = walk.next()) !== undefined;) yield record as Fields
}

function* firstOf<T>(items: Iterable<T>, limit: number): Generator<T> {
  if (limit === 0) return
  let left = limit
  for (const item of items) {
    yield item
    if (--left === 0) return
  }
}
