import { types } from 'node:util'
import { isRecord } from '../../../base/guards.js'
import { quote } from '../../../errors.js'
import { describeType, JsonError } from '../../json/json-error.js'
import type { JsonObject } from '../../json/parse.js'
import { reviveTags, TAG } from '../../json/revive.js'
import type { Entry } from '../records.js'
import { collectionAdvice, collectionIn, refuseNedbMarks } from './other-databases.js'

const USE_KEY = 'To store each object whole, name the field that is its key with --key FIELD.'

/** A `{ key, value }` record, as export writes them. */
export function recordToEntry(record: JsonObject): Entry {
  const names = Object.keys(record)
  const other = names.find((name) => name !== 'key' && name !== 'value')
  if (other !== undefined) {
    throw new JsonError(
      `Expected only "key" and "value", but the object has ${quote(other)}. ${USE_KEY}` +
        collectionAdvice(collectionIn(record)),
    )
  }
  if (names.length < 2) {
    throw new JsonError(`The object has no "${'key' in record ? 'value' : 'key'}". ${USE_KEY}`)
  }
  const key = reviveTags(record.key)
  if (typeof key === 'string' || types.isUint8Array(key)) return [key, reviveTags(record.value)]
  throw new JsonError(
    `The key is ${describeType(key)}. It must be a string, or bytes as ` +
      `{"${TAG}":"Buffer","value":"BASE64"}.`,
  )
}

/** A document is foreign JSON, in which nothing is a tag. */
export function documentToEntry(document: JsonObject, field: string): Entry {
  refuseNedbMarks(document)
  const key = Object.hasOwn(document, field) ? document[field] : follow(document, field.split('.'))
  if (typeof key === 'string') return [key, document]
  if (typeof key === 'bigint' || Number.isSafeInteger(key)) return [String(key), document]
  if (key === undefined) {
    throw new JsonError(
      `The document has no field ${quote(field)}. ${listFields(document)}` +
        collectionAdvice(collectionIn(document), field),
    )
  }
  const found = typeof key === 'number' ? String(key) : describeType(key)
  throw new JsonError(
    `The key field ${quote(field)} is ${found}, and must be a string or a safe integer.` +
      adviceFor(key, field),
  )
}

function follow(document: JsonObject, path: string[]): unknown {
  return path.reduce<unknown>(
    (part, name) => (isRecord(part) && Object.hasOwn(part, name) ? part[name] : undefined),
    document,
  )
}

function listFields(document: JsonObject): string {
  const names = Object.keys(document)
  if (names.length === 0) return 'It is empty.'
  const shown = names.slice(0, 8).map((name) => quote(name, 40))
  return `It has ${shown.join(', ')}${names.length > shown.length ? ' and more' : ''}.`
}

function adviceFor(key: unknown, field: string): string {
  if (Number.isInteger(key)) return ' For larger integers, pass --big-integers string.'
  const inner = isRecord(key) ? Object.keys(key).at(0) : undefined
  return inner === undefined ? '' : ` Name a field within it, as in ${quote(`${field}.${inner}`)}.`
}
