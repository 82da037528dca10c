// Finds the key of a document, whose id may be in one of the wrappers of MongoDB's Extended JSON.
import { isRecord } from '../../../base/plain-objects.js'
import { quote } from '../../../errors.js'
import { describeType, InvalidInput } from '../../json/errors.js'
import type { JsonObject } from '../../json/parse.js'
import { toUntaggedJson } from '../../json/tagged.js'
import type { KeyValue } from '../records.js'
import { collectionAdvice, collectionIn, USE_OBJECT_FORMAT } from './format-advice.js'
import { mayHoldKey } from '../../key-file.js'

type EntryKey = KeyValue[0]

/** The field that holds a document's id in MongoDB and in NeDB. */
export const ID_FIELD = '_id'

/** The subtype of binary data that is a UUID in the standard byte order. */
const UUID_SUBTYPE = 4

/**
 * For each wrapper, a function that returns the key, or `undefined` if the wrapper is malformed. An
 * id gets the same key whether it was exported in the relaxed, the canonical or the legacy form.
 */
const WRAPPERS = new Map<string, (value: unknown, wrapper: JsonObject) => EntryKey | undefined>([
  ['$oid', asString],
  ['$numberInt', asString],
  ['$numberLong', asString],
  ['$numberDecimal', asString],
  ['$numberDouble', doubleKey],
  ['$uuid', (value) => asString(value)?.toLowerCase()],
  ['$binary', binaryKey],
  ['$date', dateKey],
  // NeDB writes a date with two dollar signs.
  ['$$date', dateKey],
])

/** Returns the key in a document's `field`, or throws an error that says why there is none. */
export function documentKey(document: JsonObject, field: string): EntryKey {
  const id = idOf(document, field)
  if (typeof id === 'string') return id
  if (typeof id === 'bigint' || Number.isSafeInteger(id)) return String(id)
  // `--key` is easily taken for `--key-file`, and an encryption key must never be printed.
  if (id === undefined && mayHoldKey(field)) {
    throw new InvalidInput(
      'The document lacks the field that --key names, and that name looks like an encryption key. ' +
        'Put such a key in a file, and name that with --key-file.',
    )
  }
  if (id === undefined) {
    const mayBeKeyed = Object.values(document).some(isRecord)
    throw new InvalidInput(
      `The document has no field ${quote(field)}. ${listFields(document)}` +
        (mayBeKeyed ? ` ${USE_OBJECT_FORMAT}` : '') +
        collectionAdvice(collectionIn(document), field),
    )
  }
  const key = isRecord(id) ? keyOfObject(id, field) : undefined
  if (key !== undefined) return key
  const found = typeof id === 'number' ? String(id) : describeType(id)
  throw new InvalidInput(
    `The key field ${quote(field)} is ${found}, and must be a string or a safe integer.` +
      adviceFor(id, field),
  )
}

/**
 * Given two documents with the same key, returns a sentence to say so if their ids differ, as 1 and
 * "1" do.
 */
export function describeCollision(one: unknown, other: unknown, field: string): string | undefined {
  const [first, second] = [one, other].map((document) => typeOfId(idOf(document, field)))
  if (first === undefined || second === undefined || first === second) return undefined
  return `The two documents have different ids, ${first} and ${second}, that give the same key.`
}

function typeOfId(id: unknown): string | undefined {
  if (typeof id === 'bigint') return 'a number'
  if (!isRecord(id)) return id === undefined ? undefined : describeType(id)
  const name = wrapperName(id)
  if (name === undefined) return 'an object'
  if (name.startsWith('$number')) return 'a number'
  return name === '$uuid' ? 'a $binary' : `a ${name}`
}

/** Returns the field of exactly this name, or else follows the name as a path such as `user.id`. */
function idOf(document: unknown, field: string): unknown {
  const memberOf = (part: unknown, name: string): unknown =>
    isRecord(part) && Object.hasOwn(part, name) ? part[name] : undefined
  const own = memberOf(document, field)
  return own === undefined ? field.split('.').reduce(memberOf, document) : own
}

function keyOfObject(id: JsonObject, field: string): EntryKey | undefined {
  const name = wrapperName(id)
  if (name !== undefined) return WRAPPERS.get(name)?.(id[name], id)
  // MongoDB allows a compound id. In any other field, an object is more likely a mistaken --key.
  return field === ID_FIELD ? toUntaggedJson(id) : undefined
}

function wrapperName(id: JsonObject): string | undefined {
  // The legacy form of $binary has its subtype in a second member.
  const names = Object.keys(id).filter((name) => name !== '$type')
  return names.length === 1 && WRAPPERS.has(names[0]) ? names[0] : undefined
}

function asString(value: unknown): string | undefined {
  return typeof value === 'string' ? value : undefined
}

function doubleKey(value: unknown): string | undefined {
  const number = typeof value === 'string' && value.trim() !== '' ? Number(value) : NaN
  return Number.isSafeInteger(number) ? String(number) : undefined
}

function binaryKey(value: unknown, { $type }: JsonObject): EntryKey | undefined {
  const { base64, subType } = isRecord(value) ? value : { base64: value, subType: $type }
  if (typeof base64 !== 'string' || typeof subType !== 'string') return undefined
  const bytes = Buffer.from(base64, 'base64')
  if (bytes.toString('base64') !== base64) return undefined
  if (parseInt(subType, 16) !== UUID_SUBTYPE || bytes.length !== 16) return bytes
  return bytes.toString('hex').replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-')
}

/** A time without a zone is refused, since its key would depend on the machine. */
function dateKey(value: unknown): string | undefined {
  const time = isRecord(value) ? Number(asString(value.$numberLong)) : value
  const hasZone = typeof time === 'string' && /^\d{4}-\d\d-\d\d[T ].*(Z|[+-]\d\d:?\d\d)$/.test(time)
  if (!hasZone && typeof time !== 'number') return undefined
  const date = new Date(time)
  return Number.isNaN(date.getTime()) ? undefined : date.toISOString()
}

function listFields(document: JsonObject): string {
  const names = Object.keys(document)
  if (names.length === 0) return 'It is empty.'
  const shown = names.slice(0, 8).map((name) => quote(name, 40))
  return `It has ${shown.join(', ')}${names.length > shown.length ? ' and more' : ''}.`
}

function adviceFor(id: unknown, field: string): string {
  if (Number.isInteger(id)) return ' For larger integers, pass --big-integers string.'
  if (!isRecord(id)) return ''
  const wrapper = wrapperName(id)
  if (wrapper !== undefined) return ` Its ${quote(wrapper)} does not hold a valid id.`
  const inner = Object.keys(id).at(0)
  return inner === undefined ? '' : ` Name a field within it, as in ${quote(`${field}.${inner}`)}.`
}
