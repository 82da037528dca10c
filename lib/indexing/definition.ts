// What the store keeps about a collection. A definition is data, so a writer can keep an index that
// its own code has never heard of. It is stored as MessagePack:
//
//     [format, key fields, expires or nil, is a queue, state, [[name, fields, unique, each, state]…]]
//
// There are only arrays in it, because a name that a user chose is not safe as the key of an object.
// A state is stored as its place in its list, so a store that is full has room for a change of state.
import * as msgpackr from 'msgpackr/pack'
import { MAX_INDEXES, MAX_KEY_FIELDS, MAX_NAME_BYTES } from '../base/limits.js'
import {
  describeKey,
  describeType,
  EXPIRY_INDEX,
  flatStart,
  flatVersion,
  keyOf,
  versionSize,
  type Version,
} from '../engine/index.js'
import { isExhaustion, messageOf, PactError, quote } from '../errors.js'
import { collectionOf, definitionKey } from './keys.js'

const FORMAT = 1

const COLLECTION_STATES = ['live', 'dropping'] as const
const INDEX_STATES = ['write-only', 'readable', 'dropping'] as const

/**
 * Writers keep a `'write-only'` index, but it lacks the records that its build has not reached. A
 * `'readable'` one is complete. Nobody keeps or reads one that is `'dropping'`.
 */
export type IndexState = (typeof INDEX_STATES)[number]

/** One index of a collection. */
export interface IndexDefinition {
  readonly name: string
  /** The paths of its fields, such as `'address.city'`. */
  readonly on: readonly string[]
  readonly unique: boolean
  /** True if a field that holds an array gives an entry for each element. */
  readonly each: boolean
  readonly state: IndexState
}

/** A collection, as the store keeps it. */
export interface Definition {
  readonly name: string
  /** The paths of the fields that make a record's key. */
  readonly key: readonly string[]
  /** The path of the field that says when a record expires. `indexes` then has `EXPIRY_INDEX`. */
  readonly expires: string | undefined
  readonly isQueue: boolean
  readonly state: (typeof COLLECTION_STATES)[number]
  readonly indexes: readonly IndexDefinition[]
}

/** Checks a user's options, and defines a collection whose only index is that for expiry, if any. */
export function defineCollection(
  name: unknown,
  options: { readonly key?: unknown; readonly expires?: unknown; readonly isQueue?: boolean },
): Definition {
  const expires =
    options.expires === undefined ? undefined : checkPath(options.expires, 'option expires')
  const expiry = { name: EXPIRY_INDEX, unique: false, each: false, state: 'readable' } as const
  return {
    name: checkName(name, 'name of a collection'),
    key: checkFields(options.key, 'option key'),
    expires,
    isQueue: options.isQueue ?? false,
    state: 'live',
    indexes: expires === undefined ? [] : [{ ...expiry, on: [expires] }],
  }
}

/** Checks a user's options, and defines an index. */
export function defineIndex(
  name: unknown,
  options: { readonly on?: unknown; readonly unique?: unknown; readonly each?: unknown },
  state: IndexState,
): IndexDefinition {
  const checked = checkName(name, 'name of an index')
  const ofIndex = `of the index ${quote(checked)}`
  return {
    name: checked,
    on: checkFields(options.on, `option on ${ofIndex}`),
    unique: checkFlag(options.unique, `option unique ${ofIndex}`),
    each: checkFlag(options.each, `option each ${ofIndex}`),
    state,
  }
}

/** Returns the definition with this index in place of the one of its name, or else added. */
export function withIndex(definition: Definition, index: IndexDefinition): Definition {
  const place = definition.indexes.findIndex(({ name }) => name === index.name)
  if (place >= 0) return { ...definition, indexes: definition.indexes.with(place, index) }
  if (definition.indexes.filter(({ name }) => name !== EXPIRY_INDEX).length >= MAX_INDEXES) {
    throw new PactError(
      'PACT_LIMIT',
      `The index ${quote(index.name)} would take ${quote(definition.name)} past the limit of ` +
        `${MAX_INDEXES} indexes. Remove one that is not needed, with dropIndex().`,
    )
  }
  return { ...definition, indexes: [...definition.indexes, index] }
}

/** Returns the definition without the index of this name. */
export function withoutIndex(definition: Definition, name: string): Definition {
  return { ...definition, indexes: definition.indexes.filter((index) => index.name !== name) }
}

/** True if two lists name the same fields in the same order. */
export function isSameFields(a: readonly string[], b: readonly string[]): boolean {
  return a.length === b.length && a.every((field, i) => field === b[i])
}

/** True if two indexes give the same entries, whatever their names and states. */
export function isSameIndex(a: IndexDefinition, b: IndexDefinition): boolean {
  return isSameFields(a.on, b.on) && a.unique === b.unique && a.each === b.each
}

/** Checks a name that a user gave. `what` is what an error calls it, as in "name of a migration". */
export function checkName(name: unknown, what: string): string {
  if (typeof name !== 'string') {
    throw new TypeError(`The ${what} must be a string, but is ${describeType(name)}`)
  }
  if (name === '') throw new TypeError(`The ${what} must not be empty`)
  // msgpackr would change either of these in silence.
  if (!name.isWellFormed() || name.startsWith('\ufeff')) {
    throw new TypeError(
      `The ${what} must not have a lone surrogate, or begin with a byte-order mark`,
    )
  }
  if (Buffer.byteLength(name) <= MAX_NAME_BYTES) return name
  throw new PactError(
    'PACT_LIMIT',
    `The ${what} is longer than the limit of ${MAX_NAME_BYTES} bytes. Use a shorter one.`,
  )
}

function checkPath(given: unknown, what: string): string {
  const path = checkName(given, what)
  if (!path.split('.').includes('')) return path
  throw new TypeError(`The ${what} must be a field or a path such as 'a.b', but is ${quote(path)}`)
}

function checkFields(given: unknown, what: string): string[] {
  if (typeof given === 'string') return [checkPath(given, what)]
  if (!Array.isArray(given) || given.length === 0) {
    const found = Array.isArray(given) ? 'empty' : describeType(given)
    throw new TypeError(`The ${what} must be a field or an array of fields, but is ${found}`)
  }
  if (given.length > MAX_KEY_FIELDS) {
    const message = `The ${what} has more than the limit of ${MAX_KEY_FIELDS} fields. Use fewer.`
    throw new PactError('PACT_LIMIT', message)
  }
  const fields = Array.from(given, (field) => checkPath(field, `field in the ${what}`))
  const repeated = fields.find((field, i) => fields.indexOf(field) !== i)
  if (repeated !== undefined) throw new TypeError(`The ${what} names ${quote(repeated)} twice`)
  return fields
}

function checkFlag(flag: unknown, what: string): boolean {
  if (flag === undefined || typeof flag === 'boolean') return flag ?? false
  throw new TypeError(`The ${what} must be a boolean, but is ${describeType(flag)}`)
}

// Unlike the main entry, this one never loads the optional native addon. Its own declarations do
// not resolve under `nodenext`.
const packr = new (msgpackr as typeof import('msgpackr')).Packr({ useRecords: false })

/** Encodes a definition, under its key. */
export function definitionVersion(definition: Definition): Version {
  const { name, key, expires, isQueue, state } = definition
  const indexes = definition.indexes.map((index) => {
    return [index.name, index.on, index.unique, index.each, INDEX_STATES.indexOf(index.state)]
  })
  const stateNumber = COLLECTION_STATES.indexOf(state)
  const bytes = packr.pack([FORMAT, key, expires ?? null, isQueue, stateNumber, indexes])
  return flatVersion(definitionKey(name), bytes)
}

/** Decodes a definition. Throws `PACT_FORMAT` if it is of a later format, or else `PACT_CORRUPT`. */
export function readDefinition(version: Version): Definition {
  const { bytes, at } = version
  const key = keyOf(bytes, at)
  let format: unknown
  try {
    const [name, start] = [collectionOf(key), flatStart(version)]
    if (name === undefined || key !== definitionKey(name)) throw new Error('its key is no name')
    if (start === undefined) throw new Error('it is not bytes')
    const fields = listOf(packr.unpack(bytes.subarray(start, at + versionSize(bytes, at))))
    format = fields[0]
    if (format === FORMAT) return parse(name, fields)
    if (typeof format !== 'number' || format < FORMAT) throw new Error('it names no format')
  } catch (cause) {
    if (isExhaustion(cause)) throw cause
    const message =
      `The ${describeKey(key)} passed its checksum, but cannot be decoded ` +
      `(${messageOf(cause)}). Restore the store from a backup, or use salvage().`
    throw new PactError('PACT_CORRUPT', message, { cause })
  }
  throw new PactError(
    'PACT_FORMAT',
    `The ${describeKey(key)} has format ${format}, and this version of pactdb knows ` +
      `only format ${FORMAT}. Upgrade pactdb.`,
  )
}

function parse(name: string, [, key, expires, isQueue, state, indexes]: unknown[]): Definition {
  let definition: Definition = {
    ...defineCollection(name, { key: listOf(key), expires: expires ?? undefined }),
    isQueue: checkFlag(isQueue, 'mark of a queue'),
    state: stateOf(COLLECTION_STATES, state),
  }
  const names = new Set<unknown>()
  for (const [name, on, unique, each, state] of listOf(indexes).map(listOf)) {
    if (names.has(name)) throw new Error('two indexes have one name')
    names.add(name)
    // The index for expiry follows from `expires`, and only its state can differ.
    const implied = definition.indexes.find((index) => index.name === name)
    const index = implied ?? defineIndex(name, { on: listOf(on), unique, each }, 'readable')
    definition = withIndex(definition, { ...index, state: stateOf(INDEX_STATES, state) })
  }
  if (names.size !== definition.indexes.length) throw new Error('it has no index for expiry')
  return definition
}

function listOf(value: unknown): unknown[] {
  if (Array.isArray(value)) return value
  throw new Error(`${describeType(value)} stands in place of an array`)
}

function stateOf<T>(states: readonly T[], number: unknown): T {
  const state = states.find((_, i) => i === number)
  if (state !== undefined) return state
  throw new Error('a state is unknown')
}
