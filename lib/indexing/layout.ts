// Where a collection's records and entries lie: a definition, prepared for making keys quickly.
//
// A record's key and entries depend only on the definition and on the record as it is stored, which
// is as it decodes without users' types. So every writer, `verify` and `salvage` get the same ones.
// A value that cannot be a part of a key is refused, and is never left out of an index in silence.
import { types } from 'node:util'
import { MAX_ENTRIES, MAX_KEY_BYTES } from '../base/limits.js'
import {
  decodeTuple,
  describeIndex,
  describeKey,
  describeTuple,
  describeType,
  encodePart,
  encodeTuple,
  endOfPart,
  EXPIRY_INDEX,
  faultOf,
  flatLatin1,
  keyOf,
  kindOf,
  latin1Version,
  TOO_LONG,
  tupleRange,
  type Fault,
  type Key,
  type KeyRange,
  type Part,
  type Version,
} from '../engine/index.js'
import { codeOf, PactError, quote } from '../errors.js'
import type { Definition, IndexDefinition } from './definition.js'
import { entryPrefix, recordPrefix } from './keys.js'

/** The bounds of a query as a user gave them, not yet checked. */
export type Bounds = Partial<Record<'prefix' | 'gt' | 'gte' | 'lt' | 'lte' | 'startsWith', unknown>>

/** One entry that a record has in an index. */
export interface IndexEntry {
  readonly index: IndexLayout
  readonly key: Key
  /** True if the key holds only the values, so that no other record can have them. */
  readonly isUnique: boolean
}

const NULL_PART = encodeTuple([null])

/** Keys that consist of a prefix and a tuple of some fields: a collection's records, or an index. */
export class Tuples {
  /** What all of the keys begin with. */
  readonly prefix: Key
  readonly fields: readonly Field[]
  /** What an error calls the collection or the index. */
  readonly subject: string

  constructor(prefix: Key, paths: readonly string[], subject: string) {
    this.prefix = prefix
    this.fields = paths.map((path) => new Field(path))
    this.subject = subject
  }

  /** Checks a key or an index value that a user gave, and returns the key that it is stored under. */
  keyFor(given: unknown): Key {
    return this.prefix + this.#encode(given, 'key', this.fields.length)
  }

  /** Checks a user's bounds, and returns the range of the keys that meet them all. */
  range({ prefix, gt, gte, lt, lte, startsWith }: Bounds = {}): KeyRange {
    if (prefix !== undefined && !Array.isArray(prefix)) {
      throw new TypeError(
        `The prefix for ${this.subject} must be an array of whole leading parts, but is ` +
          `${describeType(prefix)}. To match the beginning of a string, use startsWith.`,
      )
    }
    const encode = (bound: unknown, name: string): string | undefined =>
      bound === undefined ? undefined : this.#encode(bound, name, 0)
    const bounds = {
      prefix: encode(prefix, 'prefix'),
      gt: encode(gt, 'bound gt'),
      gte: encode(gte, 'bound gte'),
      lt: encode(lt, 'bound lt'),
      lte: encode(lte, 'bound lte'),
      startsWith: encode(this.#checkStartsWith(startsWith, prefix), 'bound startsWith'),
    }
    const length = this.prefix.length + (bounds.prefix ?? '').length
    if (length + (bounds.startsWith ?? '').length > MAX_KEY_BYTES) {
      throw this.#badArgument('bound startsWith', TOO_LONG)
    }
    return tupleRange(this.prefix, bounds)
  }

  /** The values of the fields in one of these keys. */
  partsOf(key: Key): Part[] {
    const parts = decodeTuple(key.slice(this.prefix.length))
    if (parts === undefined || parts.length < this.fields.length) throw malformed(key)
    return parts.slice(0, this.fields.length)
  }

  /** Encodes a part, or an array of at least `fewest` parts. */
  #encode(given: unknown, name: string, fewest: number): string {
    const count = Array.isArray(given) ? given.length : 1
    if (count < fewest || count > this.fields.length) {
      const fields = this.fields.map(({ path }) => quote(path)).join(', ')
      const wanted = fewest === 0 ? 'at most one value for each' : 'one value for each'
      throw new TypeError(
        `The ${name} for ${this.subject} must have ${wanted} of its fields (${fields}), but has ${count}`,
      )
    }
    let tuple = ''
    for (let i = 0; i < count; i++) {
      const value: unknown = Array.isArray(given) ? given[i] : given
      const part = encodePart(value)
      if (part === undefined) {
        throw this.#badArgument(`${quote(this.fields[i].path)} in the ${name}`, faultOf(value))
      }
      tuple += part
    }
    if (this.prefix.length + tuple.length > MAX_KEY_BYTES) throw this.#badArgument(name, TOO_LONG)
    return tuple
  }

  #checkStartsWith(startsWith: unknown, prefix: unknown[] = []): unknown {
    if (startsWith === undefined) return undefined
    const subject = `The bound startsWith for ${this.subject}`
    if (typeof startsWith !== 'string') {
      throw new TypeError(`${subject} must be a string, but is ${describeType(startsWith)}`)
    }
    if (prefix.length < this.fields.length) return startsWith
    throw new TypeError(`${subject} applies to the field after the prefix, but there is none`)
  }

  #badArgument(name: string, { kind, what, advice }: Fault): Error {
    const message = `The ${name} for ${this.subject} is ${what}. ${advice}`
    if (kind === 'type') return new TypeError(message)
    return new PactError(kind === 'limit' ? 'PACT_LIMIT' : 'PACT_INVALID_KEY', message)
  }
}

/** A collection's records, and its indexes. */
export class Layout {
  readonly definition: Definition
  readonly records: Tuples
  /** The indexes that writers keep, which are all but those that are being dropped. */
  readonly indexes: readonly IndexLayout[]
  /** The index on the time of expiry, in ms from 1970, if the collection has one. */
  readonly expiry: IndexLayout | undefined

  constructor(definition: Definition) {
    const { name, key, indexes } = definition
    this.definition = definition
    this.records = new Tuples(recordPrefix(name), key, quote(name))
    this.indexes = indexes
      .filter(({ state }) => state !== 'dropping')
      .map((index) => new IndexLayout(name, this.records, index))
    this.expiry = this.index(EXPIRY_INDEX)
  }

  /** The index of this name, unless there is none or it is being dropped. */
  index(name: string): IndexLayout | undefined {
    return this.indexes.find(({ definition }) => definition.name === name)
  }

  /** The key that a record is stored under. Throws `PACT_INVALID_VALUE` or `PACT_LIMIT` if it has none. */
  keyOf(record: unknown): Key {
    const { prefix, fields, subject } = this.records
    if (!isPlainObject(record)) {
      const message = `A record of ${subject} must be a plain object, but is ${describeType(record)}.`
      throw new PactError('PACT_INVALID_VALUE', message)
    }
    let key = prefix
    for (const field of fields) {
      const value = field.read(record)
      const part = encodePart(value)
      if (part !== undefined && key.length + part.length <= MAX_KEY_BYTES) key += part
      else {
        const fault = part !== undefined ? TOO_LONG : value === undefined ? NO_KEY : faultIn(value)
        throw refusal(`A record of ${subject} has no key`, field, fault)
      }
    }
    return key
  }

  /** The entries that a record needs in all of `indexes`. Throws as `IndexLayout.entriesOf` does. */
  entriesOf(record: unknown, recordKey: Key): IndexEntry[] {
    const entries: IndexEntry[] = []
    for (const index of this.indexes) index.entriesOf(record, recordKey, entries)
    return entries
  }

  /**
   * The entries that a stored record may have. A record that is older than a write-only index may
   * not fit it, and so has no entry there. It must still be possible to replace or delete it.
   */
  oldEntriesOf(record: unknown, recordKey: Key): IndexEntry[] {
    const entries: IndexEntry[] = []
    for (const index of this.indexes) {
      try {
        index.entriesOf(record, recordKey, entries)
      } catch (error) {
        if (!isRefusal(error)) throw error
      }
    }
    return entries
  }

  /** When a stored record expires, in ms from 1970. That is `Infinity` if it never does. */
  expiryOf(record: unknown): number {
    const time = timeOf(this.expiry?.entries.fields[0].read(record))
    return typeof time === 'number' ? time : Infinity
  }
}

/** One index of a collection. */
export class IndexLayout {
  readonly definition: IndexDefinition
  readonly entries: Tuples
  readonly #records: Tuples

  constructor(collection: string, records: Tuples, definition: IndexDefinition) {
    const { name, on } = definition
    this.definition = definition
    this.entries = new Tuples(entryPrefix(collection, name), on, describeIndex(collection, name))
    this.#records = records
  }

  /**
   * Adds a record's entries to `into`, with no repeats, and returns that. If the record does not fit
   * the index, this adds nothing, and throws `PACT_INVALID_VALUE` or `PACT_LIMIT`.
   */
  entriesOf(record: unknown, recordKey: Key, into: IndexEntry[] = []): IndexEntry[] {
    if (this.definition.each) {
      into.push(...this.#entriesOfElements(record, recordKey))
      return into
    }
    let key = this.entries.prefix
    let isUnique = this.definition.unique
    let isLacking = false
    for (const field of this.entries.fields) {
      const value = this.#read(field, record, recordKey)
      if (value === undefined) isLacking = true
      else key += this.#encode(value, field, recordKey)
      if (value === null) isUnique = false
    }
    if (!isLacking) into.push(this.#entry(key, isUnique, recordKey))
    return into
  }

  /** An entry's value, as bytes: the record's key if the entry is unique, and else none. */
  bytesOf({ isUnique }: IndexEntry, recordKey: Key): string {
    return isUnique ? recordKey.slice(this.#records.prefix.length) : ''
  }

  /** Encodes one of a record's entries. */
  versionOf(entry: IndexEntry, recordKey: Key): Version {
    return latin1Version(entry.key, this.bytesOf(entry, recordKey))
  }

  /** The key of the record that a stored entry stands for. Throws `PACT_CORRUPT` if it is no entry. */
  recordKeyOf(version: Version): Key {
    const value = this.definition.unique ? flatLatin1(version) : ''
    if (value !== undefined && value !== '') return this.#records.prefix + value
    const key = keyOf(version.bytes, version.at)
    let at = this.entries.prefix.length
    for (let i = this.entries.fields.length; i > 0 && at >= 0; i--) at = endOfPart(key, at)
    if (at < 0 || at === key.length) throw malformed(key)
    return this.#records.prefix + key.slice(at)
  }

  /** Returns the value that the index has for a field, or `undefined` if it has none. */
  #read(field: Field, record: unknown, recordKey: Key): unknown {
    const value = field.read(record)
    if (this.definition.name !== EXPIRY_INDEX) return value
    if (value === undefined || value === null) return undefined
    const time = timeOf(value)
    if (typeof time === 'number' && !Number.isNaN(time)) return time
    const what =
      typeof time === 'number' || value instanceof Obstacle
        ? faultIn(value).what
        : describeType(value)
    const advice = 'Use a Date, a number of ms from 1970, or null for never.'
    throw this.#refusal(recordKey, field, { kind: 'value', what, advice })
  }

  /** There is an entry for each combination of elements. A value that is no array is one element. */
  #entriesOfElements(record: unknown, recordKey: Key): IndexEntry[] {
    let heads = [{ key: this.entries.prefix, isUnique: this.definition.unique }]
    for (const field of this.entries.fields) {
      const value = field.read(record)
      const elements = Array.isArray(value) ? value : value === undefined ? [] : [value]
      const parts = new Set<string>()
      for (const element of elements) {
        parts.add(this.#encode(element, field, recordKey, elements === value))
        if (parts.size * heads.length > MAX_ENTRIES) throw this.#refusal(recordKey, field, TOO_MANY)
      }
      heads = heads.flatMap(({ key, isUnique }) =>
        Array.from(parts, (part) => ({
          key: key + part,
          isUnique: isUnique && part !== NULL_PART,
        })),
      )
    }
    return heads.map(({ key, isUnique }) => this.#entry(key, isUnique, recordKey))
  }

  #encode(value: unknown, field: Field, recordKey: Key, isElement = false): string {
    const part = encodePart(value)
    if (part !== undefined) return part
    const fault = faultIn(value)
    if (isElement) {
      const what = `an array with an element that is ${fault.what}`
      throw this.#refusal(recordKey, field, { ...fault, what })
    }
    const advice = Array.isArray(value) ? 'To index its elements, use each: true.' : fault.advice
    throw this.#refusal(recordKey, field, { ...fault, advice })
  }

  #entry(values: Key, isUnique: boolean, recordKey: Key): IndexEntry {
    const key = isUnique ? values : values + recordKey.slice(this.#records.prefix.length)
    if (key.length <= MAX_KEY_BYTES) return { index: this, key, isUnique }
    const fields = this.entries.fields.map(({ path }) => quote(path)).join(' and ')
    throw new PactError(
      'PACT_LIMIT',
      `${this.#misfit(recordKey)}: its entry, which holds ${fields}${isUnique ? '' : ' and its key'}, ` +
        `is ${TOO_LONG.what}. ${TOO_LONG.advice}`,
    )
  }

  #refusal(recordKey: Key, field: Field, fault: Fault): PactError {
    return refusal(this.#misfit(recordKey), field, fault)
  }

  #misfit(recordKey: Key): string {
    const key = describeTuple(decodeTuple(recordKey.slice(this.#records.prefix.length)) ?? [])
    return `The record ${key} cannot go into ${this.entries.subject}`
  }
}

/** True for an error that says that a record has no key, or does not fit an index. */
export function isRefusal(error: unknown): error is PactError {
  return codeOf(error) === 'PACT_INVALID_VALUE' || codeOf(error) === 'PACT_LIMIT'
}

/** A field of a record, which may lie within other objects. */
class Field {
  readonly path: string
  readonly #steps: readonly string[]

  constructor(path: string) {
    this.path = path
    this.#steps = path.split('.')
  }

  /** Returns the field's value, `undefined` if the record lacks it, or an `Obstacle`. */
  read(record: unknown): unknown {
    let value = record
    for (const step of this.#steps) {
      if (typeof value !== 'object' || value === null) return undefined
      if (!isPlainObject(value)) return new Obstacle(value)
      value = Object.hasOwn(value, step) ? value[step] : undefined
    }
    return value
  }
}

/** An object on the way to a field that is not plain, such as an array, and so may hide the field. */
class Obstacle {
  readonly fault: Fault

  constructor(object: object) {
    const advice =
      'A path leads only through plain objects, so copy the value to a field of its own.'
    this.fault = { kind: 'type', what: `inside ${describeType(object)}`, advice }
  }
}

const NO_KEY: Fault = { kind: 'type', what: 'missing', advice: 'Give every record that field.' }

const TOO_MANY: Fault = {
  kind: 'limit',
  what: 'past the limit of 10,000 entries for one record in one index',
  advice: 'Keep the elements as records of another collection.',
}

function faultIn(value: unknown): Fault {
  return value instanceof Obstacle ? value.fault : faultOf(value)
}

function refusal(problem: string, { path }: Field, { kind, what, advice }: Fault): PactError {
  const code = kind === 'limit' ? 'PACT_LIMIT' : 'PACT_INVALID_VALUE'
  return new PactError(code, `${problem}: its field ${quote(path)} is ${what}. ${advice}`)
}

function malformed(key: Key): PactError {
  return new PactError(
    'PACT_CORRUPT',
    `The ${describeKey(key)} does not fit its collection's definition. Use salvage().`,
  )
}

function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false
  return Object.getPrototypeOf(value) === Object.prototype || kindOf(value) === 'object'
}

/** Turns a `Date` into its time, and leaves any other value as it is. */
function timeOf(value: unknown): unknown {
  return typeof value === 'object' && types.isDate(value) ? value.getTime() : value
}
